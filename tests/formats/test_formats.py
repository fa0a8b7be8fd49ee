"""The same runs, written in each format, give the same stores and predictions."""

import gzip
import pickle
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import rdata
import synthetic
import xarray as xr
import zarr
from synthetic import CRS, X, Y

import ppgasp_core as pp


def geotiff(path, bands, y, x, names=None, **profile):
    dy, dx = y[1] - y[0], x[1] - x[0]
    place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
    with rasterio.open(path, "w", "GTiff", len(x), len(y), len(bands), CRS, place, "float32", **profile) as file:
        file.write(bands[:, ::-1])
        if names:
            file.descriptions = names


def each_run(pattern, write):
    def writer(folder, runs):
        for run in runs:
            write(folder / pattern.format(run=int(run["run"])), run.drop_vars("run"))
        return {"files": pattern}

    return writer


def one_file(name, write, **keys):
    return lambda folder, runs: (write(folder / name, runs), {"stack": name, **keys})[1]


def esri(path, run):
    y, x = run.y.values, run.x.values
    head = f"NCOLS {len(x)}\nNROWS {len(y)}\nXLLCENTER {x[0]}\nYLLCENTER {y[0]}\nDX {x[1] - x[0]}\nDY {y[1] - y[0]}\n"
    path.write_text(head + synthetic.rows_text(run.values[::-1]))


def titan(run, **options):
    return synthetic.titan_text(run.values, run.y.values, run.x.values, **options)


def hdf5(path, runs):
    with h5py.File(path, "w") as file:
        file["results/height"], file["results/speed"] = runs.values, -runs.values


def flat(runs):
    return runs.values.reshape(len(runs), -1)


def mesh(path, runs):
    x, y = np.meshgrid(runs.x, runs.y)
    xr.Dataset(
        {"h": (("node", "run"), flat(runs).T), "x": ("node", x.ravel()), "y": ("node", y.ravel())}, {"run": runs.run}
    ).to_netcdf(path)


def table(runs):
    return pd.DataFrame(flat(runs), index=pd.Index(runs.run.values, name="run")).add_prefix("c")[::-1]


WRITERS = {
    "titan2d": each_run("h.{run:06d}", lambda path, run: path.write_text(titan(run, label="KineticEnergy"))),
    "gzipped": each_run("h{run}.gz", lambda path, run: path.write_bytes(gzip.compress(titan(run).encode(), 1))),
    "esri": each_run("h{run}.asc", esri),
    "geotiff": each_run(
        "h{run}.tif", lambda path, run: geotiff(path, run.values[None], run.y.values, run.x.values, nodata=0)
    ),
    "netcdf3": each_run("h{run}.nc", lambda path, run: run.to_netcdf(path, format="NETCDF3_CLASSIC")),
    "bands": one_file(
        "h.tif",
        lambda path, runs: geotiff(
            path, runs.values[::-1], runs.y.values, runs.x.values, [str(run) for run in runs.run.values[::-1]]
        ),
    ),
    "netcdf": one_file(
        "h.nc",
        lambda path, runs: (
            runs[::-1].transpose("y", "x", "run").to_netcdf(path, encoding={"height": {"_FillValue": 0}})
        ),
    ),
    "time": one_file(
        "h.nc", lambda path, runs: xr.concat([runs / 2, runs, runs * 0], "time").to_netcdf(path), reduce={"time": "max"}
    ),
    "mesh": one_file("h.nc", mesh),
    "hdf5": one_file("h.h5", hdf5, variable="results/height"),
    "zarr3": one_file("h.zarr", lambda path, runs: runs.to_zarr(path, consolidated=False)),
    "zarr2": one_file(
        "h.zarr", lambda path, runs: runs.to_zarr(path, zarr_format=2, encoding={"height": {"_FillValue": 0}})
    ),
    "zarr array": one_file("h.zarr", lambda path, runs: zarr.save_array(str(path), runs.values)),
    "npy": one_file("h.npy", lambda path, runs: np.save(path, runs.values)),
    "npz": one_file(
        "h.npz", lambda path, runs: np.savez(path, h=runs.values[::-1], run=runs.run[::-1], x=runs.x, y=runs.y)
    ),
    "table": one_file("h.csv", lambda path, runs: table(runs).to_csv(path)),
    "rds": one_file(
        "h.rds",
        lambda path, runs: rdata.write_rds(path, runs.values.astype(float).transpose(1, 2, 0), compression=None),
        run_dimension=-1,
    ),
    "rda": one_file(
        "h.RData",
        lambda path, runs: rdata.write_rda(
            path, {"h": flat(runs).astype(float), "other": np.ones(3)}, compression="gzip"
        ),
        variable="h",
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.slow
def test_colima_gives_the_same_predictions(colima, project, kind):
    x, y, x_test, _, _ = colima
    x, y = x[:20], y[:20, 70:110, 60:110]
    x.to_csv(project.folder / "train.csv", index=False)
    x_test[:3].to_csv(project.folder / "test.csv", index=False)
    model = {
        "transform": "sqrt",
        "ranges": {"log10_volume": 1.5, "direction": 120, "basal_friction": 8},
        "nugget": 0.005,
    }
    runs = {"files": None} | WRITERS[kind](project.folder, y)
    project.write(runs=runs, inputs=None, model=model, predict={"design": "test.csv", "variables": ["mean"]}).run(
        "predict"
    )
    found = project.open("predictions")["mean"]
    if "y" in found.dims and "y" in found.coords:
        found = found.sortby("y")
        np.testing.assert_allclose(found["y"], y["y"], atol=1e-6, rtol=0)
        np.testing.assert_allclose(found["x"], y["x"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(
        found.values.reshape(3, -1), flat(pp.fit(x, y, **model).predict(x_test[:3])["mean"]), atol=1e-4
    )


def test_titan2d_rows_start_in_the_south_and_the_mask_in_the_north(project):
    mask = np.ones((10, 14))
    mask[1, 2] = 0
    (project.folder / "mask.asc").write_text(synthetic.esri_text(mask))
    project.write(runs={"mask": "mask.asc"}, predict={"design": "test.csv"}).run("predict")
    runs, mean = project.open("runs"), project.open("predictions")["mean"]
    xr.testing.assert_allclose(runs["output"].drop_vars("spatial_ref"), synthetic.stack(project.train))
    assert (runs.attrs["crs"], runs.attrs["format_version"], runs["output"].attrs["units"]) == (CRS, 2, "m")
    np.testing.assert_array_equal(runs["inputs"].sel(input="angle"), project.train["angle"])
    assert mean.sel(y=Y[1], x=X[2]).isnull().all()
    assert mean[0].isnull().sum() == 1


def test_space_time_fields_keep_their_dimensions(project):
    runs = synthetic.stack(project.train)
    xr.concat([runs / 2, runs], pd.Index([10, 20], name="time")).transpose("run", "time", "x", "y").to_netcdf(
        project.folder / "h.nc"
    )
    project.write(runs={"files": None, "stack": "h.nc"}, hazard=synthetic.HAZARD, cluster={"tile_cells": 50}).run(
        "hazard"
    )
    maps = project.open("hazard")["probability"]
    assert maps.dims == ("years", "threshold", "time", "x", "y")
    with rasterio.open(project.out / "maps" / "probability_1y_above_1.5.tif") as tiff:
        np.testing.assert_array_equal(tiff.read(), maps[0, 1].transpose("time", "y", "x")[:, ::-1])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("kind", ["npy", "npz", "zarr"])
def test_nothing_is_unpickled(project, kind):
    sprung, path = project.folder / "sprung", project.folder / f"h.{kind}"
    trap = np.array([Trap(str(sprung))] * 24)
    if kind == "zarr":
        path.mkdir()
        (path / "0").write_bytes(pickle.dumps(trap))
        (path / ".zarray").write_text(
            '{"zarr_format": 2, "shape": [24], "chunks": [24], "dtype": "<f4", "order": "C", "fill_value": null, '
            '"compressor": null, "filters": [{"id": "pickle", "protocol": 5}]}'
        )
    else:
        {"npy": np.save, "npz": np.savez}[kind](path, trap)
    with pytest.raises(pp.InputError, match="can run code"):
        project.write(runs={"files": None, "stack": path.name}).run("ingest")
    assert not sprung.exists()


def test_a_missing_extra_is_named(project, monkeypatch):
    project.train.to_excel(project.folder / "train.xlsx", index=False)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(pp.InputError, match="'excel' extra"):
        project.write(runs={"design": "train.xlsx"}).run("ingest")
