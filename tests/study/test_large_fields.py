"""What keeps a large field cheap: few objects and tasks, constant cells computed once, and inputs read once."""

import itertools
import re
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import rasterio
import synthetic
import xarray as xr
import zarr
from synthetic import HAZARD, assert_same_results

from ppgasp_core import files, geometry
from ppgasp_core.emulator import prediction
from ppgasp_core.emulator.maps import counting, stream
from ppgasp_core.emulator.tiles import stored_tile
from ppgasp_core.errors import InputError, StudyWarning
from ppgasp_core.geometry import Tiling
from ppgasp_core.progress import Progress
from ppgasp_core.runs import ingest_plan, sources
from ppgasp_core.store import cuts
from ppgasp_core.store.signature import difference
from ppgasp_core.study.preflight import check_study
from ppgasp_core.study.session import Session
from ppgasp_core.study.stages import ingest
from ppgasp_core.study.study_file import load_study

SIDE = 31_623


class Planned(Exception):
    pass


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
@pytest.mark.parametrize("runs", [200, 512])
@pytest.mark.parametrize("windowed", [True, False], ids=["on disk", "downloaded whole"])
def test_the_plan_for_a_billion_cells(project, monkeypatch, runs, windowed):
    with rasterio.open(
        project.folder / "h.tif", "w", "GTiff", SIDE, SIDE, 1, dtype="float32", tiled=True, sparse_ok=True
    ):
        pass
    for run in (*range(runs), *project.test["run"]):
        (project.folder / f"{run}.tif").hardlink_to(project.folder / "h.tif")
    synthetic.design(runs).to_csv(project.folder / "train.csv", index=False)
    project.write_full(
        runs={"files": "{run}.tif"}, validation={"design": "test.csv", "files": "{run}.tif"}, sensitivity={}
    )
    real = sources.open_field

    @contextmanager
    def open_field(*arguments):
        with real(*arguments) as field:
            yield replace(field, windowed=windowed)

    def resumed(pool, progress, draft, step, label, function, parts, job):
        raise Planned(parts, zarr.open_array(draft.out("runs.zarr/output")))

    monkeypatch.setattr(sources, "open_field", open_field)
    monkeypatch.setattr(ingest, "resumed", resumed)
    monkeypatch.setattr(files, "free_space", lambda _: 1e15)
    (line,) = (line for line in check_study(Session(load_study(project.study), Progress())) if line.startswith("plan"))
    objects, tasks = (int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", line))
    with pytest.raises(Planned) as planned:
        project.run("ingest")
    parts, output = planned.value.args
    shards = np.prod(np.ceil(np.divide(output.shape, output.shards)))
    assert 2 * shards < objects < 50_000
    assert len(parts) <= shards <= tasks < 50_000
    assert sum(len(part.tiles) * len(block.runs) for part in parts for block in part.blocks) == runs * len(
        Tiling.for_runs((SIDE, SIDE), runs)
    )


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_a_large_field_that_fits_the_disk_only_if_mostly_dry_gets_a_warning(project, monkeypatch):
    for run in range(24):
        rasterio.open(
            project.folder / f"{run}.tif", "w", "GTiff", 10_000, 10_000, 1, dtype="float32", sparse_ok=True
        ).close()
    study = load_study(project.write(runs={"files": "{run}.tif"}).study)
    # 24 runs and 8 maps of validation, of 0.4 GB each.
    monkeypatch.setattr(files, "free_space", lambda _: 1.28e9)
    with pytest.warns(StudyWarning, match="up to 12.8 GB.*under 10% of the cells"):
        check_study(Session(study, Progress()))
    monkeypatch.setattr(files, "free_space", lambda _: 0.6e9)
    with pytest.raises(InputError, match="up to 12.8 GB.*Free some"):
        check_study(Session(study, Progress()))


def wide_stack(table):
    """The flows in the middle of a dry plain, with a lake of constant depth and unequal cells."""
    y, x = 2_000_000 + 20 * np.arange(-15, 30.0), 500_000 + np.cumsum(20 + np.arange(30.0)) - 400
    values = synthetic.flow(table, y, x)
    values[:, -6:] = 2
    return xr.DataArray(values, {"run": table["run"].to_numpy(), "y": y, "x": x}, ("run", "y", "x"), "height")


def flat(node, path=""):
    if isinstance(node, dict | list):
        entries = node.items() if isinstance(node, dict) else enumerate(node)
        return {key: value for name, entry in entries for key, value in flat(entry, f"{path}/{name}").items()}
    return {path: node} if isinstance(node, int | float) else {}


def test_grouped_tiles_and_constant_cells_change_no_result(project, monkeypatch):
    runs, heldout = wide_stack(project.train), wide_stack(project.test)
    heldout[3, 4, 2] = heldout[1, -1, 5] = 0.7
    runs.to_netcdf(project.folder / "h.nc")
    heldout.to_netcdf(project.folder / "test.nc")
    xr.ones_like(runs[0]).where(runs.y > runs.y[2], 0).drop_vars("run").to_netcdf(project.folder / "mask.nc")
    wide = {"size": {"distribution": "uniform", "low": 1.1, "high": 3.6}}
    project.write_full(
        runs={"files": None, "stack": "h.nc", "mask": "mask.nc"},
        hazard=HAZARD | {"years": [1], "inputs": HAZARD["inputs"] | wide, "contours": []},
        predict={"design": "test.csv", "quantiles": [0.9]},
        sensitivity={"samples": 64},
        cluster={"tile_cells": 90},
    )
    stages, widths, predict_tile = ("validate", "predict", "hazard", "sensitivity"), [], prediction.predict_tile
    plain = {stage: project.run(stage, workdir=project.folder / "plain").summaries[stage] for stage in stages}
    monkeypatch.setattr(stored_tile, "_FEWEST_PLAIN_CELLS", 1)
    monkeypatch.setattr(geometry, "MOST_GROUPS", 2)
    monkeypatch.setattr(cuts, "MOST_RUN_SHARDS", 2)
    monkeypatch.setattr(
        prediction, "predict_tile", lambda tile, *rest: widths.append(tile.y.shape[1]) or predict_tile(tile, *rest)
    )
    for stage in stages:
        found = project.run(stage).summaries[stage]
        signatures, expected = found.pop("signatures"), plain[stage].pop("signatures")
        assert max(difference(signatures[name], expected[name]) for name in expected) < 1e-5
        assert flat(found) == pytest.approx(flat(plain[stage]), rel=1e-4, abs=1e-9)
    assert sum(widths) < 0.4 * runs[0].size
    assert project.open("hazard")["probability_upper"][0, 0, 4].min() > 0, "a dry cell's results are not all 0"
    assert len([path for path in project.out.glob("hazard.zarr/level/c/**/*") if path.is_file()]) == 2
    assert_same_results(project.out, project.folder / "plain", ["validation", "predictions", "hazard", "sensitivity"])


def write_runs(folder, kind, values):
    """The study's [runs], and the shape of the blocks in a file."""
    y, x = np.arange(values.shape[1]) * 10.0, np.arange(values.shape[2]) * 10.0
    stack = xr.DataArray(values, {"run": np.arange(len(values)), "y": y, "x": x}, ("run", "y", "x"), "h")
    if kind == "geotiff":
        for run, own in enumerate(values):
            # The first run sets the order of the rows, so the others are read from the bottom up.
            place = rasterio.Affine(10, 0, -5, 0, -10, y[-1] + 5) if run else rasterio.Affine(10, 0, -5, 0, 10, -5)
            tiles = {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "deflate", "transform": place}
            with rasterio.open(
                folder / f"{run}.tif", "w", "GTiff", len(x), len(y), 1, dtype="float32", **tiles
            ) as file:
                file.write(own[::-1] if run else own, 1)
        return {"files": "{run}.tif"}, (32, 16)
    if kind == "time steps":
        for run, own in enumerate(values):
            with netCDF4.Dataset(folder / f"{run}.nc", "w") as file:
                dims = [file.createDimension(*each) for each in zip(("time", "y", "x"), (4, *own.shape), strict=True)]
                file.createVariable("h", "f4", dims, zlib=True, chunksizes=(2, 25, 20))[:] = [
                    own / 2,
                    own,
                    0 * own,
                    own / 3,
                ]
        return {"files": "{run}.nc", "reduce": {"time": "max"}}, (2, 25, 20)
    order = np.random.default_rng(0).permutation(len(values)) if kind == "shuffled stack" else slice(None)
    stack[order].to_zarr(folder / "h.zarr", consolidated=False, encoding={"h": {"chunks": (5, 25, 20)}})
    return {"files": None, "stack": "h.zarr"}, (5, 25, 20)


@pytest.mark.parametrize("kind", ["geotiff", "time steps", "stack", "shuffled stack"])
def test_ingest_decodes_no_block_more_than_twice(project, monkeypatch, kind):
    project.set_runs(12)
    values = np.random.default_rng(0).random((12, 150, 40), "float32")
    (runs, block), decoded, real = write_runs(project.folder, kind, values), Counter(), sources.open_field

    @contextmanager
    def open_field(path, request):
        def read(window):
            spans = (range(part.start // step, -(-part.stop // step)) for part, step in zip(window, block, strict=True))
            decoded.update((path, *place) for place in itertools.product(*spans))
            return field.read(window)

        with real(path, request) as field:
            yield replace(field, read=read)

    monkeypatch.setattr(sources, "open_field", open_field)
    monkeypatch.setattr(ingest, "working_values", lambda _: 7 * 40)
    monkeypatch.setattr(ingest_plan, "rows_per_chunk", lambda _: 3)
    monkeypatch.setattr(cuts, "MOST_RUN_SHARDS", 100)
    project.write(runs=runs, cluster={"tile_cells": 20}).run("ingest")
    np.testing.assert_array_equal(project.open("runs")["output"], values)
    assert max(decoded.values()) <= 2


@pytest.mark.parametrize("room", [1 << 27, 0])
def test_event_blocks_are_read_once_if_they_fit(project, monkeypatch, room):
    read, real = Counter(), files.read_bytes
    monkeypatch.setattr(files, "read_bytes", lambda path: read.update([path] * ("/events/" in path)) or real(path))
    monkeypatch.setattr(counting, "CELLS_AT_ONCE", 30)
    monkeypatch.setattr(stream, "KEPT_EVENT_BYTES", room)
    project.write(hazard=HAZARD | {"levels": [], "contours": []}, cluster={"tile_cells": 70}).run("hazard")
    assert min(read.values()) > 2 if not room else set(read.values()) == {1}
