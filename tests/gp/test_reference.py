"""Agreement with RobustGaSP's stored results and with the published baselines."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppgasp_core as pp
from ppgasp_core.gp.fitting.likelihood import Batch

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "robustgasp_fixed.json").read_text())
ROBUSTGASP = {"transform": "log1p", "trend": ["log10_volume"], "intervals": "student", "likelihood": "full"}


@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_fixed_parameters(case):
    x, y, x_new = (np.array(REFERENCE[name]) for name in ("x", "y", "x_new"))
    emulator = pp.fit(
        x,
        y,
        inputs={column: {"kernel": kernel} for column, kernel in enumerate(case["kernels"])},
        trend=[0] if case["trend"] == "linear_x1" else case["trend"],
        ranges=case["ranges"],
        nugget=case["nugget"],
        intervals="student",
    )
    model, result = emulator._model, emulator.predict(x_new)
    found = {
        "log_marginal_likelihood": Batch(x, y, model.structure.correlation, model.structure.trend)(model.parameters)[0],
        "sigma2": model.solver.sum_of_squares(y) / model.solver.freedom,
        "mean": result["mean"],
        "sd": np.sqrt(result["variance"]),
        "lower95": result["lower"],
        "upper95": result["upper"],
        "sd_without_nugget": np.sqrt(emulator.predict(x_new, noise=False)["variance"]),
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, case[name], rtol=0, atol=1e-8, err_msg=name)


@pytest.fixture(scope="module")
def all_test_runs(shared_data):
    return pd.read_csv(shared_data / "colima/test.csv"), xr.load_dataarray(shared_data / "colima/test.nc")


@pytest.mark.parametrize(
    ("runs", "ranges", "rmse"), [(50, [1.0709, 76.61, 5.459], 0.1575), (200, [1.1055, 94.21, 6.481], 0.0682)]
)
def test_colima_mode(colima, all_test_runs, runs, ranges, rmse):
    x, y, _, _, mask = colima
    emulator = pp.fit(x[:runs], y[:runs], mask=mask, **ROBUSTGASP)
    np.testing.assert_allclose(list(emulator.ranges.values()), ranges, rtol=0.03)
    assert emulator.validate(*all_test_runs).scores["rmse"] == pytest.approx(rmse, rel=0.01)


def test_icml_is_nearly_as_accurate(colima):
    x, y, x_test, y_test, mask = colima
    full, icml = (pp.fit(x, y, mask=mask, **ROBUSTGASP | {"likelihood": kind}) for kind in ("full", "icml"))
    assert icml.summary["batches"] == 4
    assert icml.validate(x_test, y_test).scores["rmse"] < 1.03 * full.validate(x_test, y_test).scores["rmse"]


@pytest.mark.parametrize(("runs", "rmse", "score"), [(50, 0.118, 0.21), (200, 0.056, 0.098)])
def test_default_model_on_colima(colima, all_test_runs, runs, rmse, score):
    x, y, _, _, mask = colima
    emulator = pp.fit(x[:runs], y[:runs], mask=mask, trend=["log10_volume"], inputs={"direction": {"period": 360}})
    scores = emulator.validate(*all_test_runs, wet=0.1).scores
    assert scores["rmse"] <= rmse
    assert scores["interval_score"] <= score
    assert 0.93 <= scores["coverage_wet"] <= 0.97


@pytest.mark.slow
def test_default_model_on_boucholeurs(shared_data):
    parts = [shared_data / "boucholeurs" / part for part in ("train", "test")]
    train, test = ((pd.read_csv(f"{part}.csv"), xr.load_dataarray(f"{part}.nc")) for part in parts)
    scores = pp.fit(*train).validate(*test, wet=0.1).scores
    assert scores["rmse"] <= 0.1
    assert scores["interval_score"] <= 0.14
    assert scores["coverage_wet"] >= 0.86


def test_default_model_is_no_worse_on_signed_series(shared_data):
    x, y = (pd.read_csv(shared_data / "sicopolis" / f"{name}.csv") for name in ("inputs", "outputs"))
    ours, textbook = (
        pp.fit(x[:70], y[:70], **settings).validate(x[70:], y[70:]).scores
        for settings in ({}, {"transform": "none", "intervals": "student"})
    )
    assert ours["rmse"] <= 1.05 * textbook["rmse"]
    assert ours["interval_score"] <= 1.05 * textbook["interval_score"]


def test_calibrated_intervals_hold_at_any_level(colima, all_test_runs):
    x, y, _, _, mask = colima
    emulator = pp.fit(x, y, mask=mask, trend=["log10_volume"], inputs={"direction": {"period": 360}})
    for level in (0.5, 0.8, 0.99):
        coverage = emulator.validate(*all_test_runs, level=level, wet=0.1).scores["coverage_wet"]
        assert coverage == pytest.approx(level, abs=0.2 * (1 - level))
