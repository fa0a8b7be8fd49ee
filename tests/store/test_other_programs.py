"""Stores and returned Datasets, as NetCDF, rioxarray and GDAL see them."""

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401 (registers the accessor)
import synthetic
import xarray as xr
from synthetic import CRS, HAZARD, Project, X, Y

import ppgasp_core as pp

STORES = ["runs", "heldout", "model", "validation", "predictions", "hazard", "sensitivity"]
BOUNDS = (500_000, 2_000_000, 500_420, 2_000_200)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("study")).write_full(sensitivity={"samples": 64})
    for stage in ("validate", "predict", "hazard", "sensitivity"):
        project.run(stage)
    return project


def assert_placed_and_portable(dataset, path):
    fields = [name for name, array in dataset.data_vars.items() if {"x", "y"} <= set(array.dims)]
    assert {dataset[name].rio.crs.to_epsg() for name in fields} == {32613}
    assert dataset["spatial_ref"].attrs["grid_mapping_name"] == "transverse_mercator"
    dataset.to_netcdf(path)
    xr.testing.assert_equal(xr.load_dataset(path), dataset)
    with rasterio.open(f"netcdf:{path}:{fields[0]}") as opened:
        assert opened.crs.to_epsg() == 32613
        np.testing.assert_allclose(opened.bounds, BOUNDS)
        expected = dataset[fields[0]].values.reshape(-1, 10, 14)[0, 3, 7]
        assert next(opened.sample([(X[7], Y[3])]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", STORES)
@pytest.mark.slow
def test_stores(study, name, tmp_path):
    assert_placed_and_portable(study.open(name), tmp_path / "copy.nc")


def test_returned_datasets(study, tmp_path):
    runs = synthetic.stack(study.train).rio.write_crs(CRS)
    emulator = pp.fit(study.train, runs, inputs={"angle": {"period": 360}}, transform="sqrt")
    results = [
        emulator.predict(study.test, quantiles=[0.9]),
        emulator.hazard(**HAZARD, sites={"a": {"x": X[7], "y": Y[3]}}),
        emulator.validate().data,
        emulator.cell_parameters(),
        emulator.sample(study.test, 2).to_dataset(),
        emulator.isel(x=slice(None)).predict(study.test),
        pp.sensitivity(emulator, samples=64),
    ]
    for number, dataset in enumerate(results):
        assert_placed_and_portable(dataset, tmp_path / f"{number}.nc")


def test_a_store_can_be_the_runs_of_another_study(study, project):
    project.write(runs={"files": None, "stack": str(study.out / "runs.zarr"), "variable": "output", "crs": None})
    project.run("ingest")
    xr.testing.assert_equal(project.open("runs"), study.open("runs"))


def test_attributes_that_netcdf_cannot_hold(project, tmp_path):
    runs = synthetic.stack(project.train)
    runs["x"].attrs = {"regular": True, "source": {"survey": 2020}, "note": None, "range": [1, 2.5]}
    runs.to_dataset().to_zarr(project.folder / "h.zarr", consolidated=False)
    project.write(runs={"files": None, "stack": "h.zarr"}).run("fit")
    for name in ("runs", "model"):
        assert_placed_and_portable(project.open(name), tmp_path / f"{name}.nc")
    assert project.open("runs")["x"].attrs["source"] == '{"survey": 2020}'
