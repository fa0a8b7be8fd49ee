"""Faults in the runs give the right result or a precise message. Ensembles can grow."""

import re

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import synthetic
import zarr
from synthetic import HAZARD, X, Y, esri_text, stack, titan_text

from ppgasp_core import InputError, StudyWarning
from ppgasp_core.runs import sources


def refusal(project):
    with pytest.raises(InputError) as caught:
        project.run("ingest")
    assert not (project.out / "runs.zarr").exists()
    return str(caught.value)


def ingested(project, **runs):
    project.write(runs=runs).run("ingest")
    return project.open("runs")["output"]


def test_all_bad_runs_are_reported_at_once_and_can_be_skipped(project):
    project.file(0).write_text("")
    project.file(3).unlink()
    project.file(5).write_text(project.file(5).read_text()[:-40])
    project.file(6).write_text(project.file(6).read_text().replace("=\n", "=\n*****", 1))
    project.file(7).write_text(titan_text(np.where(project.values[7] > 1, np.inf, 0)))
    project.train.assign(size=project.train["size"].mask(project.train.run == 9)).to_csv(
        project.folder / "train.csv", index=False, na_rep="NA"
    )
    lines = refusal(project).splitlines()[1:]
    for line, words in zip(
        lines,
        [
            "0: .*empty",
            "3: .*no such file",
            "5: .*cut off",
            "6: .*row 1, column 1",
            "7: .*infinite",
            "9: .*line 11 .*size",
            "skip",
        ],
        strict=True,
    ):
        assert re.search(words, line), line
    with pytest.warns(StudyWarning, match="6 runs .* skipped"):
        output = ingested(project, missing="skip")
    good = sorted(set(range(24)) - {0, 3, 5, 6, 7, 9})
    assert output["run"].values.tolist() == good
    np.testing.assert_array_equal(output, project.values[good])
    np.testing.assert_array_equal(project.open("runs")["inputs"], project.train.loc[good, ["size", "angle"]])


def test_a_cut_off_classic_netcdf_is_not_read_as_zeros(project):
    stack(project.train).to_netcdf(path := project.folder / "h.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-60])
    assert "cut off" in refusal(project.write(runs={"files": None, "stack": "h.nc"}))


def test_stacks_without_ids_must_have_a_map_for_each_row(project):
    np.save(project.folder / "h.npy", project.values[[*range(24), 0]])
    message = refusal(project.write(runs={"files": None, "stack": "h.npy", "missing": "skip", "limit": 10}))
    assert "holds 25 runs" in message
    assert "has 24 rows" in message


def test_an_id_used_twice_in_a_stack(project):
    stack(project.train.replace({"run": {4: 5}})).to_netcdf(project.folder / "h.nc")
    assert "used twice or more: 5" in refusal(project.write(runs={"files": None, "stack": "h.nc"}))


def test_another_resolution_is_refused_or_resampled(project):
    fine_y, fine_x = np.repeat(Y, 2) + np.tile([-5, 5], 10), np.repeat(X, 2) + np.tile([-7.5, 7.5], 14)
    project.file(4).write_text(titan_text(np.kron(project.values[4], np.ones((2, 2))), fine_y, fine_x))
    message = refusal(project.write(runs={"missing": "skip"}))
    assert "run 4" in message
    assert "another resolution" in message
    np.testing.assert_allclose(ingested(project, resample="average"), project.values, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda values: titan_text(values, Y + 20), "y coordinates differ"),
        (lambda values: esri_text(values, "xllcenter 500000\nyllcenter 2000000"), "half a cell apart"),
        (lambda values: titan_text(values, label="KineticEnergy"), "holds kineticenergy"),
    ],
)
def test_a_run_on_other_cells_or_of_another_quantity(project, text, message):
    project.file(4).write_text(text(project.values[4]))
    assert message in refusal(project)


def test_headers_and_orientations_that_mean_the_same_cells(project):
    project.file(1).write_text(titan_text(project.values[1], Y * (1 + 1e-14), X * (1 - 1e-14)))
    project.file(2).write_text(esri_text(project.values[2]))
    project.file(3).write_text(esri_text(project.values[3], "xllcenter 500015\nyllcenter 2000010"))
    stack(project.train)[4, ::-1, ::-1].drop_vars("run").T.to_netcdf(project.file(4))
    project.file(5).write_text(esri_text(project.values[5], nodata=0))
    project.write(cluster={"tile_cells": 30}).run("ingest")
    np.testing.assert_array_equal(project.open("runs")["output"], project.values)


def test_nan_for_dry_in_some_runs(project):
    project.file(2).write_text(titan_text(np.where(project.values[2] > 0, project.values[2], np.nan)))
    assert "1 of 24 runs (2) have no-data" in refusal(project)
    np.testing.assert_array_equal(ingested(project, nodata="zero"), project.values)
    project.write(runs={"nodata": "mask"}, predict={"design": "test.csv"}).run("predict")
    np.testing.assert_array_equal(project.open("predictions")["mean"][0].isnull(), project.values[2] == 0)


@pytest.mark.parametrize("marker", [-9999, -1e15, -3.4028235e38])
def test_no_data_values_declared_and_undeclared(project, marker):
    project.values[:, 0, 0] = marker
    for run, values in enumerate(project.values):
        project.file(run).write_text(titan_text(values))
    assert "undeclared no-data value" in refusal(project)
    expected = np.where(project.values < 0, np.nan, project.values)
    np.testing.assert_array_equal(ingested(project, nodata_value=marker), expected)
    for run, values in enumerate(project.values):
        project.file(run).write_text(esri_text(values, nodata=f"{marker:g}"))
    np.testing.assert_array_equal(ingested(project), expected[:, ::-1])


def test_real_values_near_a_marker_are_kept(project):
    values = np.linspace(-9999, 12000, 24 * 5).reshape(24, 5)
    np.save(project.folder / "h.npy", values)
    np.testing.assert_array_equal(ingested(project, files=None, stack="h.npy"), values)


def test_impossible_sizes_are_refused_with_need_and_limit(project, monkeypatch):
    monkeypatch.setattr("ppgasp_core.files.free_space", lambda _: 100e9)
    for run in range(24):
        project.file(run).write_text("Nx=1000000: X={0, 1}\nNy=1000000: Y={0, 1}\nPileheight=\n0\n")
    assert "claims 1,000,000,000,000 cells, and the limit is" in refusal(project)
    with netCDF4.Dataset(project.folder / "h.nc", "w") as file:
        dims = [file.createDimension(name, size) for name, size in (("run", 24), ("y", 130_000), ("x", 130_000))]
        file.createVariable("h", "f8", dims, chunksizes=(1, 1000, 1000))
    project.write(runs={"files": None, "stack": "h.nc"}, predict={"design": "train.csv"}, hazard=HAZARD)
    assert re.search(r"needs up to .* TB of disk .* free", refusal(project))
    assert "the limit is 150 MB" in refusal(
        project.write(runs={"files": None, "stack": "h.nc"}, cluster={"memory": "150MB"})
    )


def test_a_file_pattern_evaluates_nothing(project):
    assert "no column 'run.__class__'" in refusal(project.write(runs={"files": "runs/{run.__class__}"}))


@pytest.fixture
def opened(monkeypatch):
    paths, real = [], sources.open_field
    monkeypatch.setattr(sources, "open_field", lambda path, request: paths.append(path[-3:]) or real(path, request))
    return paths


@pytest.mark.parametrize("rows", [4, 100])
def test_only_new_and_changed_runs_are_read(project, opened, monkeypatch, rows):
    monkeypatch.setattr("ppgasp_core.runs.ingest_plan.rows_per_chunk", lambda _: rows)
    project.run("fit")
    opened.clear()
    project.set_runs(27)
    project.values[5] += 1
    project.file(5).write_text(titan_text(project.values[5]))
    project.file(6).touch()
    assert project.run("ingest").built == ["ingest"]
    assert opened == ["005", "024", "025", "026"]
    np.testing.assert_array_equal(project.open("runs")["output"], project.values)
    assert len(project.open("model")["run"]) == 24
    assert project.run("fit").built == ["fit"]


def test_only_what_is_stale_is_redone(project):
    project.write(hazard=HAZARD).run("hazard")
    assert project.run("hazard").built == []
    assert project.write(hazard=HAZARD, cluster={"tile_cells": 20}).run("hazard").built == []
    assert project.write(hazard=HAZARD | {"thresholds": [1]}).run("hazard").built == ["hazard"]
    assert not list(project.out.glob("maps/*above_0.5*"))
    assert project.write(hazard=HAZARD, model={"trend": "linear"}).run("hazard").built == ["fit", "hazard"]
    assert project.run("fit", force=True).built == ["ingest", "fit"]


def test_held_out_runs_on_another_grid_are_refused(project):
    synthetic.stack(project.test).assign_coords(x=X + 300).to_netcdf(project.folder / "test.nc")
    with pytest.raises(InputError, match=r"\[validation\] cannot be read"):
        project.write_full().run("validate")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h.nc", "h.zarr", "h.tif"])
def test_a_run_larger_than_the_workers_memory(project, name):
    side, path = 10_500, project.folder / name
    corner = np.arange(6, dtype="float32").reshape(2, 3)
    if name == "h.tif":
        with rasterio.open(path, "w", "GTiff", side, side, 1, dtype="float32", tiled=True, sparse_ok=True) as file:
            file.write(corner, 1, window=((side - 2, side), (side - 3, side)))
    elif name == "h.zarr":
        zarr.create_array(str(path), shape=(side, side), chunks=(500, 500), dtype="float32")[-2:, -3:] = corner
    else:
        with netCDF4.Dataset(path, "w") as file:
            dims = [file.createDimension(dim, side) for dim in "yx"]
            file.createVariable("h", "f4", dims, chunksizes=(500, 500), fill_value=0)[-2:, -3:] = corner
    assert side * side * 4 > 400e6
    project.write(runs={"files": name, "limit": 1}, cluster={"kind": "local", "workers": 1, "memory": "400MB"}).run(
        "ingest"
    )
    stored = zarr.open_array(str(project.out / "runs.zarr/output"), mode="r")
    np.testing.assert_array_equal(stored[0, -3:, -3:], [[0, 0, 0], *corner])


def test_a_later_stage_that_cannot_fit_is_refused_too(project, monkeypatch):
    project.run("fit")
    monkeypatch.setattr("ppgasp_core.files.free_space", lambda _: 1e9)
    with pytest.raises(InputError, match="hazard 19.2 GB.* 1 GB free"):
        project.write(hazard=HAZARD | {"samples": 100_000_000}).run("hazard")


def test_a_table_with_named_outputs_can_be_validated_and_grow(project):
    def write(table, name):
        outputs = pd.DataFrame(synthetic.flow(table)[:, 6, 3:6], columns=["west", "middle", "east"])
        pd.concat([table, outputs], axis=1).to_csv(project.folder / name, index=False)

    write(project.test, "test.csv")
    hazard = HAZARD | {"sites": {"one": {"at": {"output": "middle"}}}}
    project.write(
        runs={"files": None, "stack": "train.csv"},
        validation={"design": "test.csv", "stack": "test.csv"},
        hazard=hazard,
    )
    for runs in (20, 24):
        write(project.train[:runs], "train.csv")
        project.run("validate")
    project.run("hazard")
    assert project.open("hazard")["output"].values.tolist() == ["west", "middle", "east"]
    assert project.json("hazard")["sites"]["one"]["cell"] == {"output": 1}
    assert project.json("validation")["variance_explained"] > 0.99
