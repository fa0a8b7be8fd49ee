"""A small analytic flow, and a study folder built from it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import ppgasp_core as pp

# Asymmetric in size, spacing and content, so that any flip or swap shows.
X = 500_000 + 30 * (np.arange(14) + 0.5)
Y = 2_000_000 + 20 * (np.arange(10) + 0.5)
CRS = "EPSG:32613"
HAZARD = {
    "rate": 2,
    "years": [1, 5],
    "thresholds": [0.5, 1.5],
    "levels": [0.6, 0.95],
    "samples": 1024,
    "inputs": {
        "size": {"distribution": "uniform", "low": 1.1, "high": 2.9},
        "angle": {"distribution": "uniform", "low": 0, "high": 360},
    },
}
COMMAND = [sys.executable, "-m", "ppgasp_flows"]


def design(runs, seed=0, first_id=0):
    unit = qmc.Halton(2, rng=seed).random(runs)
    columns = {"run": first_id + np.arange(runs), "size": 1 + 2 * unit[:, 0], "angle": 360 * unit[:, 1]}
    return pd.DataFrame(columns).round(4)


def flow(table, y=Y, x=X):
    size, angle = (np.asarray(table[name])[:, None, None] for name in ("size", "angle"))
    east, north = (x[None, None] - 500_150) / 100, (y[None, :, None] - 2_000_130) / 100
    distance = (east - 0.4 * np.cos(np.radians(angle))) ** 2 + (north - 0.4 * np.sin(np.radians(angle))) ** 2
    return np.round(np.maximum(size - distance, 0), 4).astype("float32")


def stack(table):
    coords = {"run": table["run"].to_numpy(), "y": Y, "x": X}
    return xr.DataArray(flow(table), coords, ("run", "y", "x"), "height", {"units": "m"})


def rows_text(values):
    return "".join(" ".join(f"{value:.9g}" for value in row) + "\n" for row in values)


def titan_text(values, y=Y, x=X, label="Pileheight"):
    def axis(name, centres):
        half = (centres[1] - centres[0]) / 2
        return f"N{name}={len(centres)}: {name.upper()}={{ {centres[0] - half}, {centres[-1] + half}}}\n"

    return f"{axis('x', x)}{axis('y', y)}{label}=\n{rows_text(values)}"


def esri_text(values, anchor="xllcorner 500000\nyllcorner 2000000", nodata=-9999):
    return f"ncols 14\nnrows 10\n{anchor}\ndx 30\ndy 20\nNODATA_value {nodata}\n{rows_text(values[::-1])}"


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items() if v is not None) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


class Project:
    """TITAN2D files, held-out runs and a study file in a folder. Tables given to `write` update the defaults."""

    def __init__(self, folder, runs=24):
        self.folder = Path(folder)
        self.study, self.out = self.folder / "study.toml", self.folder / "out"
        (self.folder / "runs").mkdir(parents=True)
        self.set_runs(runs)
        self.test = design(8, seed=1, first_id=1000)
        self.test.to_csv(self.folder / "test.csv", index=False)
        stack(self.test).to_netcdf(self.folder / "test.nc")
        self.write()

    def set_runs(self, runs):
        self.train = design(runs)
        self.values = flow(self.train)
        for run, values in enumerate(self.values):
            if not self.file(run).exists():
                self.file(run).write_text(titan_text(values))
        self.train.to_csv(self.folder / "train.tmp", index=False)
        (self.folder / "train.tmp").replace(self.folder / "train.csv")

    def file(self, run):
        return self.folder / "runs" / f"h.{run:03d}"

    def write(self, **tables):
        content = {
            "name": "test",
            "workdir": "out",
            "runs": {"design": "train.csv", "files": "runs/h.{run:03d}", "crs": CRS},
            "inputs": {"size": {}, "angle": {"period": 360}},
            "model": {"transform": "sqrt", "starts": 1},
            "cluster": {"kind": "inline"},
        }
        for name, table in tables.items():
            content[name] = content.get(name, {}) | table if isinstance(table, dict) else table
        lines = [f"{key} = {toml(value)}" for key, value in content.items() if value is not None]
        self.study.write_text("\n".join(lines) + "\n")
        return self

    def write_full(self, **tables):
        usual = {
            "validation": {"design": "test.csv", "stack": "test.nc", "wet": 0.1},
            "predict": {"design": "test.csv"},
        }
        return self.write(**usual | {"hazard": HAZARD} | tables)

    def run(self, stage=None, **options):
        return pp.run_study(self.study, stage, **options)

    def open(self, name, out=None):
        return xr.open_zarr((out or self.out) / f"{name}.zarr", consolidated=False, chunks=None).load()

    def json(self, name):
        return json.loads((self.out / f"{name}.json").read_text())

    def emulator(self, **settings):
        settings = {"transform": "sqrt", "starts": 1} | settings
        return pp.fit(
            self.train, stack(self.train).assign_attrs(crs=CRS), inputs={"angle": {"period": 360}}, **settings
        )

    def cli(self, command, *arguments, **options):
        return subprocess.run([*COMMAND, command, self.study, *arguments], capture_output=True, text=True, **options)


def assert_same_results(one, other, names=("predictions", "hazard")):
    for name in names:
        first, second = (xr.open_zarr(f"{out}/{name}.zarr", consolidated=False, chunks=None) for out in (one, other))
        xr.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-5)
