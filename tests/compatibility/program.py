"""A user's program, written against version 0.1.0. It runs in the unpacked study's folder."""

import pandas as pd
import ppgasp_flows
import xarray as xr
from ppgasp_flows.cli import main

import ppgasp_core as pp

x, new = pd.read_csv("train.csv"), pd.read_csv("test.csv")
y = xr.open_zarr("out/runs.zarr", consolidated=False)["output"].load()
emulator = pp.fit(
    x,
    y,
    inputs={"angle": {"period": 360, "kernel": "matern_3_2"}},
    transform="sqrt",
    kernel="matern_5_2",
    trend=["size"],
    nugget="estimate",
    prior="jointly_robust",
    estimator="posterior_mode",
    likelihood="icml",
    batch_size=12,
    cells=100,
    intervals="calibrated",
    solver="dense",
    nodata="error",
    seed=1,
)
assert isinstance(emulator, pp.Emulator)
assert (list(emulator.ranges), emulator.transform, emulator.inert_inputs) == (["size", "angle"], "sqrt", [])
assert emulator.nugget > 0
assert emulator.summary["converged"]

prediction = emulator.predict(new, level=0.9, variables=["mean", "upper", "latent_mean"], quantiles=[0.5], noise=False)
assert prediction["quantiles"].dims == ("quantile", "sample", "y", "x")
assert emulator.validate(level=0.9, wet=0.1, thresholds=[1]).scores["coverage_wet"] > 0.7
assert emulator.isel(x=slice(0, 3)).sample(new, draws=2, noise=True, coherent=False, seed=1).shape == (2, 8, 10, 3)
assert emulator.sel(y=y["y"][5]).cell_parameters()["variance"].dims == ("x",)
emulator.save("saved.zarr")
assert pp.load("saved.zarr").ranges == emulator.ranges

assert list(pp.design({"a": (0, 1)}, runs=4, method="sobol", seed=1)) == ["run", "a"]
assert pp.sensitivity(emulator, samples=256, seed=1)["total"].dims == ("input", "y", "x")
assert len(pp.suggest(emulator, runs=2, candidates=new, seed=1).runs) == 2
measured = y[0, 5:7, 3:7].to_dataframe("value").reset_index()[["x", "y", "value"]]
calibrated = pp.calibrate(emulator, measured, noise_sd=0.1, discrepancy="gasp", fixed={"angle": 10}, steps=50, seed=1)
assert calibrated.posterior["size"].dims == ("chain", "draw")
assert pp.PPGaSPRegressor(output_transform="none").fit(x[["size"]], y[:, 6, 5]).predict(new[["size"]]).shape == (8,)

try:
    pp.fit(x, y[1:])
except pp.InputError:
    assert issubclass(pp.StudyWarning, Warning)
else:
    raise AssertionError("a run is missing")

assert "hazard" in pp.run_study("study.toml", "hazard", force=False, workdir="out").summaries
for arguments in (["check"], ["status", "--verify"], ["ingest"], ["predict", "--force", "--workdir", "other"]):
    assert main([arguments[0], "study.toml", *arguments[1:]]) == 0
stages = (
    "study",
    "ingest",
    "fit",
    "validate",
    "predict",
    "hazard",
    "report",
    "design",
    "suggest",
    "sensitivity",
    "calibrate",
    "compare",
)
assert {f"{stage}_flow" for stage in stages} <= set(ppgasp_flows.__all__)
