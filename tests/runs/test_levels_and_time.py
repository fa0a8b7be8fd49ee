"""Water levels become depths, and time neither hides a short run nor passes for the runs."""

import numpy as np
import pytest
import xarray as xr
from synthetic import X, Y, esri_text, stack

from ppgasp_core import InputError, StudyWarning

GROUND = xr.DataArray(np.add.outer(np.arange(10) / 8, np.arange(14) / 16) - 30, {"y": Y, "x": X})


def levels(design, ground=GROUND):
    depth = stack(design)
    return (depth + ground).where(depth > 0).assign_attrs(units="m")


def series(runs):
    return xr.concat([runs.where(False), runs, runs - 0.5], xr.DataArray([0.0, 60, 120], dims="time", name="time"))


def ingested(project, **runs):
    project.write(runs={"files": None, "stack": "train.nc"} | runs).run("ingest")
    return project.open("runs")["output"]


def test_a_ground_variable_with_time_and_held_out_runs(project):
    for name, design in (("train", project.train), ("test", project.test)):
        xr.Dataset({"level": series(levels(design)), "bed": GROUND}).to_netcdf(project.folder / f"{name}.nc")
    runs = {"files": None, "stack": "train.nc", "ground": "bed", "reduce": {"time": "max"}}
    project.write(runs=runs, validation={"design": "test.csv", "stack": "test.nc"}).run("heldout")
    np.testing.assert_allclose(project.open("runs")["output"], project.values, atol=1e-5)
    np.testing.assert_allclose(project.open("heldout")["output"], stack(project.test), atol=1e-5)
    # Held-out runs under another name may be depths already.
    xr.Dataset({"depth": stack(project.test), "h": stack(project.test)}).to_netcdf(project.folder / "test.nc")
    heldout = {"design": "test.csv", "stack": "test.nc", "reduce": {}}
    project.write(runs=runs, validation=heldout | {"variable": "depth"}).run("heldout")
    np.testing.assert_array_equal(project.open("heldout")["output"], stack(project.test))
    with pytest.raises(InputError, match="validation.ground"):
        project.write(runs=runs, validation=heldout | {"variable": "h"}).run("heldout")
    with pytest.raises(InputError, match="a depth already"):
        project.write(runs=runs, validation=heldout | {"variable": "depth", "ground": 0}).run("heldout")


def test_a_ground_file_makes_ingest_stale(project):
    levels(project.train).to_netcdf(project.folder / "train.nc")
    path, wet = project.folder / "dem.asc", project.values > 0
    for lower in (0, 2):
        path.write_text(esri_text(GROUND.values - lower))
        np.testing.assert_allclose(ingested(project, ground=str(path)), project.values + lower * wet, atol=1e-5)
    feet = xr.Dataset({"z": (GROUND / 0.3048).assign_attrs(units="ft"), "rough": GROUND * 0})
    feet.transpose().to_netcdf(project.folder / "dem.nc")
    with pytest.raises(InputError, match='ground = "dem.nc:z"'):
        ingested(project, ground=str(project.folder / "dem.nc"))
    np.testing.assert_allclose(ingested(project, ground=f"{project.folder}/dem.nc:z"), project.values, atol=1e-5)
    path.write_text(esri_text(np.where(np.eye(10, 14), -9999, GROUND)))
    with pytest.warns(StudyWarning, match="10 cells have no ground"):
        assert ingested(project, ground=str(path), nodata="zero")[0].isnull().sum() == 10
    path.write_text(esri_text(np.where(np.eye(10, 14), -9999, GROUND), nodata=-1))
    with pytest.raises(InputError, match="-9999, which looks like no-data"):
        ingested(project, ground=str(path))


def test_zero_is_not_for_levels(project):
    levels(project.train, -30).to_netcdf(project.folder / "train.nc")
    with pytest.raises(InputError, match="runs.ground") as caught:
        ingested(project)
    assert "zero" not in str(caught.value).replace(str(project.folder), "")
    with pytest.raises(InputError, match="highest flood.*runs.ground"):
        ingested(project, nodata="zero")
    np.testing.assert_allclose(ingested(project, ground=-30), project.values, atol=1e-5)
    levels(project.train, 100).to_netcdf(project.folder / "train.nc")
    with pytest.warns(StudyWarning, match="runs.ground"):
        ingested(project, nodata="zero")


def test_a_run_that_stopped_early_is_named(project):
    runs = series(stack(project.train))
    for run in range(24):
        own = runs.isel(run=run, time=slice(2 if run == 5 else 3))
        own.assign_coords(time=own.time + 1000 * run).to_netcdf(project.folder / f"r{run}.nc")
    with pytest.warns(StudyWarning, match=r"\]: run 5 \(2 steps, 50% of the time\) stopped early"):
        ingested(project, stack=None, files="r{run}.nc", reduce={"time": "max"})
    runs.where((runs.run != 7) | (runs.time < 100)).to_netcdf(project.folder / "train.nc")
    with pytest.warns(StudyWarning, match="runs 7 have no data at the last step"):
        ingested(project, reduce={"time": "max"})


def test_time_is_not_taken_for_the_runs(project):
    runs = stack(project.train).drop_vars("run").rename(run="storm")
    (runs * xr.DataArray(np.arange(24), dims="time")).transpose("time", ...).to_netcdf(project.folder / "train.nc")
    np.testing.assert_array_equal(ingested(project)[:, 1], project.values)
    runs.rename(storm="time").to_netcdf(project.folder / "train.nc")
    with pytest.raises(InputError, match='run_dimension = "time"'):
        ingested(project)
    np.testing.assert_array_equal(ingested(project, run_dimension="time"), project.values)
