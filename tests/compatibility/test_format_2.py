import json
import os
import runpy
import sys
import tarfile
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ppgasp_flows.cli import main

import ppgasp_core as pp

HERE = Path(__file__).parent
SCENARIO = {"height": [3], "tide": [0.2], "law": ["smooth"]}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    with tarfile.open(HERE / "format-2-study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    # The simulator's `python` needs netCDF4.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def opened(path):
    return xr.open_zarr(path, consolidated=False, chunks=None).load()


def results_in(store):
    """In Python they come without the mesh and the inputs."""
    return {name: values for name, values in store.data_vars.items() if not name.startswith(("mesh", "inputs"))}


def assert_same_maps(now, then):
    # Levels come from histograms, so another rounding of a sum can move one by a bin or two.
    span = np.ptp(opened("out/runs.zarr")["output"].values, axis=0)
    for name, expected in results_in(then).items():
        if "level" in name:
            assert now[name].shape == expected.shape, name
            np.testing.assert_array_less(abs(now[name].values - expected.values) - 0.01 * span, 1e-5, err_msg=name)
        elif expected.dtype.kind == "f":
            np.testing.assert_allclose(now[name], expected, rtol=1e-4, atol=1e-5, err_msg=name)
        else:
            np.testing.assert_array_equal(now[name], expected, err_msg=name)


def test_the_stores_open_whole():
    stores = {str(path): opened(path) for path in Path().glob("**/*.zarr")}
    assert [store.attrs["format_version"] for store in stores.values()] == [2] * 11
    files = [xr.load_dataset(f"runs/{run}.nc") for run in pd.read_csv("design.csv")["run"]]
    levels = np.array([file["level"][0, 1] for file in files])
    np.testing.assert_array_equal(stores["levels/runs.zarr"]["output"], levels)
    np.testing.assert_allclose(stores["out/runs.zarr"]["output"], levels - files[0]["bed"].values, atol=1e-6)
    for study in ("study", "levels", "theirs"):
        assert main(["status", f"{study}.toml", "--verify"]) == 0


@pytest.mark.parametrize(
    ("workdir", "results"),
    [("out", "predictions.zarr"), ("levels", "predictions.zarr"), ("out", "scenarios/*/predictions.zarr")],
)
def test_the_stored_models_predict_as_they_did(workdir, results):
    then = opened(next(Path(workdir).glob(results)))
    x = SCENARIO if "scenarios" in results else pd.read_csv("new.csv")[list(SCENARIO)]
    now = pp.load(f"{workdir}/model.zarr").predict(x, thresholds=then["threshold"].values.tolist())
    for name in results_in(then):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("study", "workdir"), [("study", "out"), ("theirs", "theirs")])
def test_the_stored_models_give_the_stored_maps(study, workdir):
    keys = tomllib.loads(Path(f"{study}.toml").read_text())["hazard"]
    assert_same_maps(pp.load(f"{workdir}/model.zarr").hazard(**keys), opened(f"{workdir}/hazard.zarr"))


def test_the_stored_model_gives_the_stored_places():
    now = pp.load("out/model.zarr").hazard(**tomllib.loads(Path("study.toml").read_text())["hazard"])
    found, then = json.loads(now.attrs["summary"]), json.loads(Path("out/hazard.json").read_text())
    for kind, name in (("sites", "School"), ("regions", "Town")):
        np.testing.assert_allclose(found[kind][name]["probability"], then[kind][name]["probability"], 1e-4, 1e-5)
    homes = pd.read_csv("out/exposure/homes.csv")[["probability_10y_above_0.25", "probability_10y_above_1"]]
    np.testing.assert_allclose(now["place_probability"].sel(years=10).transpose("place", ...), homes, 1e-4, 1e-5)


def test_nothing_is_simulated_or_ingested_again(capsys):
    before = sorted(Path("design.simulations").rglob("[0-9]*")), Path("design.csv").read_bytes()
    assert main(["simulate", "study.toml", "--direct"]) == 0
    assert (sorted(Path("design.simulations").rglob("[0-9]*")), Path("design.csv").read_bytes()) == before
    assert "Warning" not in capsys.readouterr().err
    for study in ("study", "levels"):
        assert not pp.run_study(f"{study}.toml", "ingest").built


def test_the_simulators_records_still_tell_of_a_change():
    Path("setup.template").write_text('{"height": {{height}}, "new": 1}')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pp.run_study("study.toml", "ingest")
    assert any("setup.json" in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_stored_studies_run_to_the_end_and_a_saved_model_gives_its_maps_again():
    for study in ("study", "levels", "theirs"):
        assert "ingest" not in pp.run_study(f"{study}.toml").built
    pp.run_study("theirs.toml", "hazard", workdir="again")
    assert_same_maps(opened("again/hazard.zarr"), opened("theirs/hazard.zarr"))


@pytest.mark.slow
def test_the_program_runs():
    runpy.run_path(str(HERE / "program_0_5.py"))
