"""Draws, quantiles, parts of the field, and the interfaces for scikit-learn and notebooks."""

import numpy as np
import pandas as pd
import pytest
import synthetic
import textbook
import xarray as xr
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator

import ppgasp_core as pp
from ppgasp_core.emulator.tiles import run_array

NEW = np.array([[1.1, 0.5], [1.15, 0.55], [0.3, 1.2]])
FIXED = {"ranges": [0.4, 0.6], "nugget": 0.05, "intervals": "student"}


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("coherent", [False, True])
def test_draws_have_the_covariance_of_the_formula(noise, coherent, monkeypatch):
    monkeypatch.setattr(run_array, "SMALL_VALUES", 240)  # Two tiles.
    x, y = textbook.smooth_runs(cells=4)
    mean, factor, _ = textbook.kriging(x, y, NEW, np.array([0.4, 0.6]), 0.05)
    between = (
        y.T
        @ textbook.projector(textbook.matern52(x, x, np.array([0.4, 0.6])) + 0.05 * np.eye(30), np.ones((30, 1)))
        @ y
        / 27
    )
    expected = np.kron(factor + 0.05 * noise * np.eye(3), between if coherent else np.diag(between.diagonal()))
    draws = pp.fit(x, y, **FIXED).sample(NEW, 100_000, noise=noise, coherent=coherent).values.reshape(100_000, -1)
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((draws.mean(axis=0) - mean.ravel()) / sd, 0, atol=0.015)
    np.testing.assert_allclose((np.cov(draws.T) - expected) / sd / sd[:, None], 0, atol=0.02)


def test_draws_have_the_tails_of_a_student_t():
    x, y = textbook.smooth_runs(runs=7, cells=2)
    mean, factor, variance = textbook.kriging(x, y, NEW[:1], np.array([0.4, 0.6]), 0.05)
    draws = pp.fit(x, y, floor="none", **FIXED).sample(NEW[:1], 100_000).values[:, 0]
    found = np.quantile((draws - mean) / np.sqrt((factor[0, 0] + 0.05) * variance), [0.75, 0.995], axis=0)
    np.testing.assert_allclose(found.T, [stats.t.ppf([0.75, 0.995], 6)] * 2, rtol=0.05)


def test_quantiles_are_student_t():
    x, y = textbook.smooth_runs()
    mean, factor, variance = textbook.kriging(x, y, NEW, np.array([0.4, 0.6]), 0.05)
    expected = stats.t.ppf(
        np.array([0.01, 0.7])[:, None, None], 29, mean, np.sqrt(np.outer(factor.diagonal() + 0.05, variance))
    )
    np.testing.assert_allclose(pp.fit(x, y, **FIXED).predict(NEW, quantiles=[0.01, 0.7])["quantiles"], expected)


def test_with_too_few_values_to_calibrate_the_chances_are_student_t():
    x, y = textbook.smooth_runs(cells=4)
    mean, factor, variance = textbook.kriging(x, y, NEW, np.array([0.4, 0.6]), 0.05)
    scale, thresholds = np.sqrt(np.outer(factor.diagonal() + 0.05, variance)), mean[0, :3] + 0.05
    with pytest.warns(pp.StudyWarning, match="predictive distribution"):
        found = pp.fit(x, y, floor="none", **FIXED).predict(NEW, thresholds=thresholds)["probability"]
    np.testing.assert_allclose(found, stats.t.sf(thresholds[:, None, None], 29, mean, scale), atol=1e-4)


def test_the_chances_are_those_that_a_hazard_of_that_one_event_counts():
    train, thresholds = synthetic.design(24), [-1, 0, 0.1, 1.5]
    # More cells than are sampled, one that is not modelled, and one that stays at a threshold.
    y = synthetic.flow(train, np.linspace(*synthetic.Y[[0, -1]], 70), np.linspace(*synthetic.X[[0, -1]], 90))
    y[:, 0, 0], y[:, 0, 1] = np.nan, 0.1
    emulator = pp.fit(train, y, inputs={"angle": {"period": 360}}, form="product", transform="sqrt", starts=1, seed=5)
    event = {"size": 2.0, "angle": 200.0}
    fixed = {name: {"distribution": "fixed", "value": value} for name, value in event.items()}
    expected = emulator.hazard(rate=1, years=1, thresholds=thresholds, inputs=fixed, samples=64)["event_probability"]
    assert ((expected > 0.05) & (expected < 0.95)).sum() > 100
    found = emulator.predict(pd.DataFrame([event]), thresholds=thresholds)["probability"]
    np.testing.assert_allclose(found[:, 0], expected, atol=2e-4)


def test_parts_of_the_field(project):
    window = {"x": [500_100, 500_250], "y": [2_000_090, 2_000_150]}
    project.write(
        predict={"design": "test.csv", "window": window, "quantiles": [0.1, 0.9]}, cluster={"tile_cells": 10}
    ).run("predict")
    emulator, slices = project.emulator(), {dim: slice(*limits) for dim, limits in window.items()}
    everything = emulator.predict(project.test, quantiles=[0.1, 0.9])
    xr.testing.assert_allclose(emulator.sel(slices).predict(project.test, quantiles=[0.1, 0.9]), everything.sel(slices))
    xr.testing.assert_allclose(project.open("predictions").drop_dims("input"), everything.sel(slices), atol=1e-5)
    points = {"y": xr.DataArray([6, 0], dims="site"), "x": xr.DataArray([4, 13], dims="site")}
    xr.testing.assert_allclose(emulator.isel(points).predict(project.test)["upper"], everything["upper"].isel(points))
    np.testing.assert_allclose(emulator.isel(y=6, x=4).predict(project.test)["mean"], everything["mean"][:, 6, 4])


@pytest.mark.slow
def test_scikit_learns_estimator_checks():
    results = check_estimator(pp.PPGaSPRegressor(options={"starts": 1}), on_fail=None)
    assert len(results) > 40
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


def test_notebook_views():
    train = synthetic.design(30)
    emulator = pp.fit(pd.DataFrame({"<b>size": train["size"], "angle": train["angle"]}), synthetic.flow(train))
    assert "&lt;b&gt;size" in emulator._repr_html_()
    assert emulator.plot().axes[0].get_title() == "Predicted against true"
