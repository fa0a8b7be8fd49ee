"""Campaigns on local Dask workers, stopped in every way while a simulator is half done."""

import os
import signal
from contextlib import ExitStack

import pytest
from servers import alive, kill_family, prefect_environment, running, until
from simulated import Simulated
from synthetic import COMMAND

pytestmark = pytest.mark.slow
LOCAL = {"kind": "local", "workers": 1}


def simulating(made, log="log", prefect=False):
    command = [*COMMAND, "simulate", made.study, *["--direct"] * (not prefect)]
    return running(command, made.folder / log, start_new_session=True, env=prefect_environment(made.folder / "home"))


def await_gone(processes):
    until(lambda: not any(map(alive, processes)), 60)


def test_each_run_finishes_once_however_the_client_is_stopped(tmp_path):
    made = Simulated(tmp_path, runs=6, cluster=LOCAL)
    stops = {
        1: lambda client: os.killpg(client.pid, signal.SIGINT),
        2: lambda client: client.terminate(),
        3: lambda client: client.kill(),
        4: kill_family,
    }
    for run, stop in stops.items():
        made.behave({run: "hold"})
        with simulating(made, prefect=run == 1) as client:
            held = made.await_held(run)
            stop(client)
            assert client.wait(90) == (1 if run <= 2 else -signal.SIGKILL)
            if run <= 2:
                assert not any(map(alive, held))
                log = (tmp_path / "log").read_text()
                assert ("Stopped." in log, "Traceback" in log) == (True, False)
            await_gone(held)
        assert sorted(path.stem for path in made.file(0).parent.iterdir()) == [str(each) for each in range(run)]
    made.behave({})
    assert made.write().simulate().failed == []
    assert made.events("start") == list("0112233445")
    made.assert_each_finished_once()


def test_a_campaign_goes_on_without_its_worker_or_keeper_and_beside_other_commands(tmp_path):
    made = Simulated(tmp_path, runs=5, cluster=LOCAL, files={"missing": "skip"})
    made.behave({2: "hold", 3: "hold in one group", 4: "hold"})
    with ExitStack() as stack:
        first = stack.enter_context(simulating(made))
        held = made.await_held(2)
        second = stack.enter_context(simulating(made, "second"))
        until(lambda: "Waiting for another run" in (tmp_path / "second").read_text())
        assert made.write(files={"missing": "skip"}).run("ingest").summaries["ingest"]["runs"] == 2

        held[0].parent().parent().kill()
        await_gone(held)
        made.await_held(2, times=2)
        made.behave({3: "hold in one group", 4: "hold"})

        held = made.await_held(3)
        keeper, worker = held[0].parents()[:2]
        worker.suspend()
        keeper.kill()
        worker.kill()
        await_gone(held)
        made.behave({4: "hold"})

        # The simulator finishes, and the worker dies before it can move the output.
        keeper, worker = made.await_held(4)[0].parents()[:2]
        worker.suspend()
        made.behave({})
        await_gone([keeper])
        assert not made.file(4).exists()
        worker.kill()
        assert (first.wait(120), second.wait(120)) == (0, 0)
    assert made.events("start") == list("0122334")
    made.assert_each_finished_once()
