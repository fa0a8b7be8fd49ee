"""The estimated order of the Matérn kernel, on draws from scikit-learn's."""

import numpy as np
import pytest
import textbook
import xarray as xr
from scipy import optimize, stats
from sklearn.gaussian_process.kernels import Matern

import ppgasp_core as pp

MODEL = {"smoothness": "estimate", "transform": "none", "intervals": "student", "nugget": 1e-6, "starts": 1}


def process(order, seed, runs=24, cells=1, shared=0.0):
    """`shared` is the correlation between any two cells."""
    random = np.random.default_rng(seed)
    x = random.random((runs, 1))
    normal = np.sqrt(1 - shared) * random.normal(size=(runs, cells)) + np.sqrt(shared) * random.normal(size=(runs, 1))
    return x, np.linalg.cholesky(Matern(0.2, nu=order)(x) + 1e-6 * np.eye(runs)) @ normal


def test_the_interval_is_the_profile_likelihoods_and_is_saved(tmp_path):
    x, y = process(1.2, 0)
    emulator = pp.fit(x, y, **MODEL)
    found = emulator.summary["smoothness"]

    def profile(order):
        def loss(log_range):
            r = Matern(np.exp(log_range), nu=order)(x) + 1e-6 * np.eye(len(x))
            return -textbook.log_likelihood(r, np.ones((len(x), 1)), y)

        return -optimize.minimize_scalar(loss, bounds=(-4, 2)).fun

    top = profile(found["estimate"])
    assert top > max(profile(found["estimate"] * factor) for factor in (0.98, 1.02))
    for end in ("lower", "upper"):
        assert 2 * (top - profile(found[end])) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.1)
    new = x[:5] + 0.01
    fixed = pp.fit(x, y, **MODEL | {"kernel": "matern", "smoothness": found["estimate"]})
    emulator.save(tmp_path / "model.zarr")
    loaded = pp.load(tmp_path / "model.zarr")
    assert loaded.summary["smoothness"] == found
    for each in (emulator, loaded):
        xr.testing.assert_allclose(each.predict(new), fixed.predict(new))


def test_an_order_at_the_limit_says_so():
    x = np.linspace(0, 1, 12)
    found = pp.fit(x, np.sin(7 * x), **MODEL).summary["smoothness"]
    assert found["estimate"] == pytest.approx(10)
    assert "limit" in found["note"]


@pytest.mark.slow
@pytest.mark.parametrize(("order", "cells", "shared"), [(0.8, 1, 0), (2.0, 30, 0.7)])
def test_intervals_hold_their_level_over_seeds(order, cells, shared):
    found = [pp.fit(*process(order, seed, 24, cells, shared), **MODEL).summary["smoothness"] for seed in range(40)]
    lower, estimate, upper = (np.array([each[key] for each in found]) for key in ("lower", "estimate", "upper"))
    assert np.sum((lower <= order) & (order <= upper)) >= stats.binom.ppf(0.005, 40, 0.95)
    assert np.median(estimate) == pytest.approx(order, rel=0.15)
    # Nor do they hold by being wide.
    assert np.median(np.log(upper / lower)) < 1.5 * 2 * 1.96 * np.log(estimate).std()


@pytest.mark.parametrize(
    "model",
    [
        {"kernel": "gaussian"},
        {"solver": "compact"},
        {"form": "two_scales"},
        {"emulator": "per_cell"},
        {"inputs": {0: {"smoothness": 1}}},
    ],
    ids=str,
)
def test_it_is_refused_where_it_does_not_apply(model):
    with pytest.raises(pp.InputError, match=r'smoothness|form = "product"'):
        pp.fit(*process(1, 0), **MODEL, **model)
