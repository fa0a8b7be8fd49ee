"""A separate TLS scheduler, whose workers die, pause or differ."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
from distributed import Status, get_worker
from servers import LOOPBACK, free_port, running, until
from synthetic import HAZARD, assert_same_results

from ppgasp_core import InputError
from ppgasp_core.cluster.dask_pool import DaskPool
from ppgasp_core.cluster.settings import ClusterSettings
from ppgasp_core.cluster.start import open_pool
from ppgasp_core.errors import ClusterError

pytestmark = pytest.mark.slow
DASK = [sys.executable, "-m", "dask"]
MODEL = {"likelihood": "icml", "batch_size": 8}
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}
QUIET = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]


def assert_like_a_plain_run(project, out):
    project.write_full(model=MODEL, hazard=ONE_MAP)
    for stage in ("predict", "hazard"):
        project.run(stage, workdir=project.folder / "plain")
    assert_same_results(out, project.folder / "plain")


@pytest.fixture
def tls_scheduler(project, monkeypatch):
    """The study's [cluster], and a function that starts a worker."""
    # Some tasks are this file's own.
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[1:3])), prepend=os.pathsep)
    authority, folder, address = trustme.CA(), project.folder, f"tls://{LOOPBACK}:{(port := free_port())}"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
    tls = ["--tls-ca-file", folder / "ca.pem", "--tls-cert", folder / "own.pem", "--protocol", "tls", *QUIET]
    with ExitStack() as stack:
        stack.enter_context(running([*DASK, "scheduler", "--port", port, *tls], folder / "scheduler.log"))
        until(lambda: "Scheduler at" in (folder / "scheduler.log").read_text())

        def start_worker(*arguments, **options):
            log = folder / f"worker-{time.monotonic_ns()}.log"
            worker = stack.enter_context(
                running([*DASK, "worker", address, "--no-nanny", "--nthreads", 1, *tls, *arguments], log, **options)
            )
            until(lambda: "Registered to" in log.read_text())
            return worker

        yield (
            {"kind": None, "address": address, "wait_seconds": 120, "tls": {"ca_file": "ca.pem", "cert": "own.pem"}},
            start_worker,
        )


def test_workers_killed_during_estimation_and_prediction(project, tls_scheduler, monkeypatch):
    cluster, start_worker = tls_scheduler
    workers, calls, submit = [start_worker(), start_worker()], [], DaskPool.submit

    def submit_and_kill(pool, function, *arguments, **place):
        future = submit(pool, function, *arguments, **place)
        calls.append(function.__name__)
        if (calls[-1], calls.count(calls[-1])) == ("evaluate_batches", 5):
            workers[0].kill()
        if (calls[-1], calls.count(calls[-1])) == ("predict_tile", 12):
            # The only holder of the model dies, and its successor joins after the broadcast.
            workers[1].kill()
            start_worker()
        return future

    monkeypatch.setattr(DaskPool, "submit", submit_and_kill)
    project.write_full(model=MODEL, hazard=ONE_MAP, cluster=cluster | {"tile_cells": 7, "spread_estimation": True})
    for stage in ("predict", "hazard"):
        project.run(stage)
    assert [worker.wait(5) for worker in workers] == [-9, -9]
    assert_like_a_plain_run(project, project.out)


def test_no_worker_and_another_version_give_messages(project, tls_scheduler):
    cluster, start_worker = tls_scheduler
    result = project.write(cluster=cluster | {"wait_seconds": 3}).cli("fit", timeout=120)
    assert result.returncode == 1
    assert "No worker has been running for 3 s" in result.stderr
    (project.folder / "site/ppgasp-9.9.dist-info").mkdir(parents=True)
    (project.folder / "site/ppgasp-9.9.dist-info/METADATA").write_text(
        "Metadata-Version: 2.1\nName: ppgasp\nVersion: 9.9\n"
    )
    start_worker(cwd=project.folder, env=os.environ | {"PYTHONPATH": str(project.folder / "site")})
    with pytest.raises(InputError, match="another version: ppgasp 9.9"):
        project.write(cluster=cluster).run("fit")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_workdir_that_workers_cannot_see(project, tls_scheduler, monkeypatch):
    cluster, start_worker = tls_scheduler
    start_worker()
    monkeypatch.chdir(project.folder)
    # Each process has its own folder under this name, as machines without a shared disk do.
    with pytest.raises(InputError, match="cannot see the workdir"):
        project.write(cluster=cluster, workdir="/proc/self/cwd/unshared").run("fit")


def meet(folder, me, count):
    """Ends only when `count` tasks run at once."""
    (folder / str(me)).touch()
    until(lambda: len(list(folder.iterdir())) >= count, 60)


@pytest.fixture
def joined(project, tls_scheduler):
    """Functions that open a pool on the scheduler, and start a worker."""
    cluster, start_worker = tls_scheduler
    tls = {name: str(project.folder / path) for name, path in cluster["tls"].items()}
    return (
        lambda **more: open_pool(ClusterSettings(address=cluster["address"], tls=tls, **more), str(project.folder), ""),
        # With no monitor of its memory, a worker stays paused or running as the test sets it.
        lambda *more: start_worker("--memory-limit", 0, *more),
    )


def test_a_joined_pool_knows_its_threads_from_the_start(joined, tmp_path):
    join, start_worker = joined
    start_worker("--nthreads", 6)
    (folder := tmp_path / "met").mkdir()
    with join() as pool:
        assert pool.size == 6
        assert len(list(pool.map(lambda me: meet(folder, me, 6), range(6)))) == 6


def pause_own_worker(flag):
    """As Dask does when a task takes too much memory. The task then goes on until the flag is set."""
    worker = get_worker()
    worker.loop.add_callback(setattr, worker, "status", Status.paused)
    until(flag.exists, 60)
    return worker.address


def within(seconds, call):
    """A hang fails the test, and does not hold up the rest."""
    executor = ThreadPoolExecutor(1)
    try:
        return executor.submit(call).result(seconds)
    finally:
        executor.shutdown(wait=False)


def test_paused_workers_finish_their_task_and_then_count_as_absent(joined, tmp_path):
    join, start_worker = joined
    start_worker()
    with join(wait_seconds=2) as pool:
        threading.Timer(6, (tmp_path / "flag").touch).start()
        pool.gather([pool.submit(pause_own_worker, tmp_path / "flag")])
        with pytest.raises(ClusterError, match="paused 1 of them for lack of memory.*--memory-limit"):
            within(60, lambda: pool.gather([pool.submit(abs, -1)]))


def test_a_task_that_waits_on_a_paused_worker_moves_to_a_running_one(joined, tmp_path):
    join, start_worker = joined
    start_worker()
    with join() as pool:
        first = pool.submit(lambda: until((tmp_path / "queued").exists, 60) and pause_own_worker(tmp_path / "queued"))
        second = pool.submit(lambda: get_worker().address)
        until(lambda: sum(map(len, pool.client.processing().values())) == 2, 60)
        (tmp_path / "queued").touch()
        (paused,) = pool.gather([first])
        start_worker()
        assert within(60, lambda: pool.gather([second])) != [paused]
