"""A user's program with all that version 0.5.0 added. It runs in the folder of format-2-study.tar.xz."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import ppgasp_flows
import xarray as xr
from ppgasp_flows.cli import main
from scipy import stats

import ppgasp_core as pp


def ppgasp(line):
    assert main(line.split()) == 0, line


def study(name, text):
    Path(f"{name}.toml").write_text(f'workdir = "{name}.out"\ncluster.kind = "inline"\n{text}')
    return Path(f"{name}.out")


# Fitting and predicting.
x, new = pd.read_csv("design.csv"), pd.read_csv("new.csv").drop(columns="name")
y = xr.open_zarr("out/runs.zarr", consolidated=False)["output"].load()
inputs = {"height": {"low": 0.5, "high": 4, "scale": "log"}, "tide": {"scale": "linear"}, "law": ["rough", "smooth"]}
gappy = y.copy()
gappy[0] = np.nan
emulator = pp.fit(x, gappy, inputs=inputs, form="two_scales_and_size", floor=0, missing="skip", outliers="keep")
assert (emulator.summary["form"], emulator.summary["log_inputs"]) == ("two_scales_and_size", ["height"])
assert emulator.predict(new, thresholds=[0.5])["probability"].dims == ("threshold", "sample", "node")
assert emulator.validate(x, gappy, missing="skip", outliers="keep").scores["rmse"] < 0.1

numbers, few = x[["height", "tide"]].assign(law=(x["law"] == "rough") * 1.0), y.values[:, :4]
compact = {"solver": "compact", "likelihood": "solver", "prior": "uniform", "sparsity": 0.5, "trend": "linear"}
for model in (
    {"form": "product", "floor": "none", "smoothness": "estimate"},
    {"kernel": "truncated_power", "inner_exponent": 1.6, "outer_exponent": 3, **compact},
):
    assert pp.fit(numbers, few, transform="none", starts=1, **model).summary["form"] == "product"

# Hazard maps.
events = {
    "height": {"distribution": stats.expon(0.7, 1), "high": 3.5, "tail": "both"},
    "tide": stats.uniform(-0.2, 0.6),
    "law": {"distribution": "fixed", "value": "rough"},
}
catalogue = {"file": pd.DataFrame({"volume": [8, 12, 30, 90, 400]}), "years": 50, "input": "height"}
pareto = {"distribution": "log10_pareto", "shape": "catalogue", "low": 0.7, "high": 3.5}
homes = {"file": "homes.csv", "name": "address", "weight": "people", "crs": "EPSG:32613", "decimal": "."}
loaded = pp.load("out/model.zarr")
maps = loaded.hazard(
    rate=0.1,
    years=10,
    thresholds=[0.5],
    levels=[0.9],
    return_periods=[100],
    counting="calibrated",
    inputs=events,
    samples=256,
    sites={"School": {"x": 500_150, "y": 2_000_090}},
    regions={"Town": "town.geojson"},
    exposure={"homes": homes, "again": {"file": "out/exposure/homes.gpkg", "layer": "places"}, "plain": "homes.csv"},
    seed=1,
)
assert maps["return_level"].dims == ("return_period", "node")
assert {"level_lower", "level_upper", "site_probability", "region_probability", "exposure_expected"} < set(maps)
assert "place_probability" in maps
assert json.loads(maps.attrs["summary"])["samples"] == 256
sources = [
    {"name": "storm", "rate": "catalogue", "catalogue": catalogue, "inputs": events | {"height": pareto}},
    {"name": "slide", "rate": 0.02, "inputs": new, "load": pp.load("theirs/model.zarr")},
]
maps = loaded.hazard(years=10, thresholds=0.5, sources=sources, counting="median", samples=256)
assert list(maps["source_share"]["source"]) == ["storm", "slide"]

# Designs and calibration.
hazard = {"rate": 1, "years": 1, "thresholds": 1, "inputs": {"a": {"distribution": "uniform", "low": 0, "high": 1}}}
assert len(pp.design({"a": (0, 1)}, runs=8, hazard=hazard)) == 8
event = x.iloc[3]
measured = y[3, :27].to_dataframe("value").reset_index()[["node", "value"]].assign(tide=event["tide"])
known = {"noise_sd": 0.05, "fixed": {"law": event["law"]}, "observed": ["tide"], "steps": 50}
for keys in ({"method": "bayes", "priors": {"height": pareto}, "catalogue": catalogue}, {"method": "l2"}):
    found = pp.calibrate(loaded, measured, **known, **keys).summary["parameters"]
    assert "height" in found and "tide" not in found, found

# Terrain.
north, east = np.arange(40) * 10.0, np.arange(50) * 10.0
valley = xr.DataArray(0.3 * abs(north[:, None] - 200) + 0.05 * east, {"y": north + 1_999_900, "x": east + 499_900})
xr.Dataset({"height": valley, "other": -valley}).to_netcdf("dem.nc")
dem = "dem.nc --variable height --crs EPSG:32613 --nodata -1"
ppgasp(f"terrain warp {dem} --count 2 --shift 10 --spacing 50 --out terrains --seed 1 --error 0.1 --error-range 30")
assert Path("terrains/terrain-001.tif").exists()
ppgasp(f"terrain valleys {dem} --heights 5 10 --catchment 0.01 --out valleys.geojson")

# A study from a saved emulator.
measured.to_csv("measured.csv", index=False)
catalogue["file"].to_csv("catalogue.csv", index=False)
out = study(
    "saved",
    f"""
    model.load = "out/model.zarr"
    predict = {{ design = "new.csv", thresholds = [0.5], geotiffs = true }}
    report = {{ terrain = "mesh.nc:bed", valleys = "valleys.geojson" }}

    [validation]
    design = "design.csv"
    files = "runs/{{run}}.nc"
    variable = "level"
    select = {{ time = 0, layer = -1 }}
    ground = "mesh.nc:bed"
    crs = "EPSG:32613"

    [calibrate]
    measurements = "measured.csv"
    method = "bayes"
    observed = ["tide"]
    fixed.law = "{event["law"]}"
    priors.height = {{ distribution = "log10_pareto", shape = "catalogue", low = 0.7, high = 3.5 }}
    catalogue = {{ file = "catalogue.csv", years = 50, input = "height" }}
    noise_sd = 0.05
    steps = 50

    [hazard]
    years = 10
    thresholds = 0.5
    return_periods = [100]
    resolution = 20
    samples = 256
    exposure.homes = "homes.csv"

    [[hazard.sources]]
    name = "storm"
    rate = "catalogue"
    catalogue = {{ file = "catalogue.csv", years = 50, input = "height" }}
    inputs = {{ height = {{ distribution = "uniform", low = 0.7, high = 3 }}, tide = 0, law = "rough" }}

    [[hazard.sources]]
    name = "slide"
    rate = 0.02
    load = "theirs/model.zarr"
    inputs = {{ height = 3, tide = 0, law = {{ rough = 0.5, smooth = 0.5 }} }}
    """,
)
ppgasp("run saved.toml --direct")
for name in ("predictions/median_large.tif", "maps/return_level_100y.tif", "maps/mesh.nc", "exposure/homes.gpkg"):
    assert (out / name).exists(), name
ppgasp("predict saved.toml --at height=2 tide=0 law=rough --thresholds 0.2 1")
assert len(list(out.glob("scenarios/*/probability_above_0.2.tif"))) == 1

# Reading runs.
points = {"level": (("run", "point"), y.values + 2), "east": ("point", y["node_x"].values)}
xr.Dataset(points | {"north": ("point", y["node_y"].values)}).to_netcdf("points.nc")
reading = 'stack = "points.nc", variable = "level", coordinates = ["east", "north"], ground = 2, outliers = "keep"'
out = study("points", f'runs = {{ design = "design.csv", {reading} }}')
ppgasp("ingest points.toml")
np.testing.assert_allclose(xr.open_zarr(out / "runs.zarr", consolidated=False)["output"], y, atol=1e-6)

for name in ("study", "levels", "theirs"):
    ppgasp(f"check {name}.toml")

# Running the simulator.
Path("model").mkdir()
for name in ("simulate.py", "mesh.nc", "setup.template"):
    shutil.copy(name, "model")
study(
    "rounds",
    """
    runs = { design = "rounds.csv", files = "rounds/{run}.nc", variable = "level", select = { time = 0, layer = 1 } }
    inputs = { height = { low = 0.5, high = 4 }, tide = { low = -0.3, high = 0.5 } }
    design = { runs = 12, method = "hazard" }

    [simulator]
    command = ["python", "simulate.py", "{home}/mesh.nc", "setup.template", "{tide:.4f}"]
    templates = ["setup.template"]
    environment = { LAW = "rough", NOTE = "{output} {cores} {run} {row} {index}" }
    output = "flood.nc"
    time_limit = 600
    retries = 1
    cores = 1
    folder = "scratch"
    home = "model"
    until = 1e-6
    most_runs = 14
    batch = 2

    [hazard]
    rate = 0.1
    years = 10
    thresholds = 1.5
    samples = 256
    inputs = { height = { distribution = "uniform", low = 0.5, high = 4 }, tide = 0.1 }
    """,
)
ppgasp("design rounds.toml --method hazard")
ppgasp("simulate rounds.toml --direct --workdir elsewhere")
assert len(list(Path("rounds").glob("*.nc"))) == len(list(Path("scratch").glob("*/1.json"))) == 14

ppgasp("demo tsunami --direct --out tsunami")
assert Path("tsunami/report.html").exists()

# Calling a flow would start a server.
inspect.signature(ppgasp_flows.scenario_flow.fn).bind(study="study.toml", inputs={"height": 2}, thresholds=[1])
inspect.signature(ppgasp_flows.simulate_flow.fn).bind(study="study.toml")
assert {"scenario_flow", "simulate_flow"} <= set(ppgasp_flows.__all__)
