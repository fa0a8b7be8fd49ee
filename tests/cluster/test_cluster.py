"""Workers give the in-memory result, however the work is cut."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import Project, assert_same_results, stack

from ppgasp_core.cluster.dask_pool import DaskPool
from ppgasp_core.cluster.settings import ClusterSettings
from ppgasp_core.cluster.start import open_pool
from ppgasp_core.study import session

ICML = {"likelihood": "icml", "batch_size": 8}


@pytest.fixture(scope="module")
def two_processes():
    with open_pool(ClusterSettings(workers=2), "", "") as pool:
        yield pool


@contextmanager
def using(pool):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(session, "open_pool", contextmanager(lambda *_: (yield pool)))
        yield


@pytest.mark.parametrize("cells", [2000, "all"])
def test_two_processes_give_the_in_memory_result(project, two_processes, cells):
    project.write_full(model=ICML | {"cells": cells}, cluster={"tile_cells": 30, "spread_estimation": True})
    from distributed import get_task_stream

    with using(two_processes), get_task_stream(two_processes.client) as stream:
        project.run("predict")
        project.run("validate")
    assert len({task["worker"] for task in stream.data if task["key"].startswith("evaluate_batches")}) == 2
    emulator = project.emulator(**ICML)
    expected, stored = emulator.predict(project.test), project.open("predictions")
    for name in expected.data_vars:
        np.testing.assert_allclose(stored[name], expected[name], rtol=1e-4, atol=1e-5)
    assert project.json("model")["ranges"] == pytest.approx(emulator.ranges, rel=1e-4)
    scores = emulator.validate(project.test, stack(project.test), wet=0.1).scores
    assert project.json("validation")["interval_score"] == pytest.approx(scores["interval_score"], rel=1e-4)


def test_no_field_reaches_the_client(tmp_path, two_processes, monkeypatch):
    import pickle

    project, sizes, fetch = Project(tmp_path, runs=100).write_full(), [], DaskPool._result
    project.run("ingest")
    monkeypatch.setattr(
        DaskPool, "_result", lambda *args: sizes.append(len(pickle.dumps(found := fetch(*args)))) or found
    )
    with using(two_processes):
        project.run("predict")
    assert 0 < max(sizes) < project.values.nbytes / 20


@pytest.fixture(scope="module")
def plain_result(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("plain")).write_full(model=ICML | {"cells": 40})
    for stage in ("predict", "hazard"):
        project.run(stage)
    return project


@settings(max_examples=4)
@given(tile_cells=st.integers(12, 140), workers=st.sampled_from([1, 2]), spread=st.booleans())
@pytest.mark.slow
def test_tiles_and_workers_change_nothing(plain_result, two_processes, tmp_path_factory, tile_cells, workers, spread):
    project = Project(tmp_path_factory.mktemp("cut"))
    project.write_full(model=ICML | {"cells": 40}, cluster={"tile_cells": tile_cells, "spread_estimation": spread})
    with using(two_processes if workers == 2 else session.InlinePool()):
        for stage in ("predict", "hazard"):
            project.run(stage)
    assert_same_results(project.out, plain_result.out)


def test_every_port_is_on_loopback(two_processes):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
    assert listening == {"127.0.0.1"}


@pytest.mark.slow
def test_a_script_needs_no_main_guard(project):
    project.write(cluster={"kind": "local", "workers": 1})
    script = project.folder / "script.py"
    script.write_text(
        "import sys, ppgasp_core as pp\nprint('once')\npp.run_study('study.toml', 'fit')\nassert "
        "'prefect' not in sys.modules"
    )
    result = subprocess.run([sys.executable, script], cwd=project.folder, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (0, "once\n"), result.stderr
    xr.testing.assert_equal(project.open("model")["output"], project.open("runs")["output"])
