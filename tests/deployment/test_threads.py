"""A joined cluster whose worker has several threads, as `dask worker` has by default."""

import os
import sys
import time

import numpy as np
import pytest
import synthetic
import xarray as xr
from distributed import Client
from servers import LOOPBACK, free_port, running, until

from ppgasp_core.formats.field import Request
from ppgasp_core.formats.readers import open_field

pytestmark = pytest.mark.slow
DASK = [sys.executable, "-m", "dask"]
QUIET = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("threads"), f"tcp://{LOOPBACK}:{(port := free_port())}"
    with (
        running([*DASK, "scheduler", "--port", port, *QUIET], folder / "scheduler.log"),
        running([*DASK, "worker", address, "--no-nanny", "--nthreads", 4, *QUIET], folder / "worker.log") as worker,
    ):
        until(lambda: "Registered to" in (folder / "worker.log").read_text())
        yield {"kind": None, "address": address, "wait_seconds": 10, "tile_cells": 70}, worker


@pytest.mark.xdist_group("threads")
@pytest.mark.parametrize("stacked", [False, True])
def test_netcdf_is_read_by_several_threads(project, cluster, stacked):
    settings, worker = cluster
    # Many attributes and variables make an opening long, and text labels take their own way through HDF5.
    clutter = {f"other_{at}": ("x", synthetic.X, {f"note_{key}": "text" for key in range(8)}) for at in range(4)}
    runs = synthetic.stack(project.train).assign_coords(run=project.train["run"].astype(str).to_numpy(object))
    runs, packed = xr.Dataset({"height": runs} | clutter), {"height": {"zlib": True}}
    if stacked:
        runs.to_netcdf(project.folder / "h.nc", encoding=packed)
    for run in range(0 if stacked else 24):
        runs.isel(run=run).to_netcdf(project.folder / f"h{run}.nc", encoding=packed)
    source = {"files": None, "stack": "h.nc"} if stacked else {"files": "h{run}.nc"}
    project.write(runs=source | {"variable": "height"}, cluster=settings)
    folder = str(project.folder)

    def keep_reading(thread):
        """So small a study is one task. These are what a larger one would have beside it."""
        rounds = 0
        while rounds < 10 or not os.path.exists(f"{folder}/stop"):
            with open_field(f"{folder}/h{'' if stacked else thread}.nc", Request("height", stacked)) as field:
                time.sleep(0.03 * thread)
                field.values()
            rounds += 1

    with Client(settings["address"], set_as_default=False) as client:
        others = client.map(keep_reading, range(3))
        try:
            project.run("ingest")
        finally:
            (project.folder / "stop").touch()
            assert worker.poll() is None
        for other in others:
            other.result(60)
    np.testing.assert_array_equal(project.open("runs")["output"], project.values)
