import numpy as np
import pytest
import textbook

from ppgasp_core.gp.fitting.cell_sample import CellSample, merge_samples
from ppgasp_core.gp.fitting.likelihood import random_batches
from ppgasp_core.gp.fitting.posterior_mode import batch_likelihood, posterior_of
from ppgasp_core.gp.kernels.interface import Parameters
from ppgasp_core.gp.settings import InputSettings, ModelSettings
from ppgasp_core.gp.structure import Structure


def structure(x, period=None, folding="chord", **settings):
    return Structure(
        x, {"a": InputSettings(), "b": InputSettings(period=period, folding=folding)}, ModelSettings(**settings), 0
    )


@pytest.mark.parametrize(
    "kernel", ["matern_5_2", "matern_3_2", "pow_exp", "matern", "gaussian", "rational_quadratic", "spherical"]
)
@pytest.mark.parametrize("period", [None, 1.0])
@pytest.mark.parametrize(("trend", "batch"), [("zero", 30), ("constant", 11), ("linear", 30)])
def test_gradient_matches_finite_differences(kernel, period, trend, batch):
    x, y = textbook.smooth_runs()
    model = structure(x, period, kernel=kernel, trend=trend)
    assert_gradient(model, y, random_batches(30, batch, 0))


@pytest.mark.parametrize(
    "settings",
    [
        {"isotropic": True},
        {"folding": "images"},
        {"kernel": "matern", "smoothness": 0.8},
        {"estimator": "profile_likelihood", "trend": "linear"},
        {"prior": "reference_range"},
        {"prior": "jeffreys"},
    ],
)
def test_gradient_of_other_parts(settings):
    x, y = textbook.smooth_runs()
    assert_gradient(structure(x, 1.0, **settings), y, random_batches(30, 15, 0))


def assert_gradient(model, y, batches):
    posterior = posterior_of(model, batch_likelihood(model, y, batches), y.shape[1], batches)
    point = np.array([0.6, 1.1, -3.0])[-model.space.free.sum() :]
    expected = textbook.gradient(lambda vector: posterior.log_density(vector)[0], point)
    np.testing.assert_allclose(posterior.log_density(point)[1], expected, rtol=1e-6)


def test_icml_sums_batches_and_drops_cells_that_are_dry_in_one():
    x, y = textbook.smooth_runs()
    batches = random_batches(30, 13, 4)
    assert sorted(np.concatenate(batches)) == list(range(30))
    y[batches[0], 0] = 0
    ranges, expected = np.array([0.4, 0.7]), 0
    for rows, cells in zip(batches, (y[:, 1:], y), strict=True):
        r = textbook.matern52(x[rows], x[rows], ranges) + 0.01 * np.eye(len(rows))
        expected += textbook.log_likelihood(r, np.ones((len(rows), 1)), cells[rows])
    assert batch_likelihood(structure(x), y, batches)(Parameters(ranges, 0.01))[0] == pytest.approx(expected)


def test_cell_sample_does_not_depend_on_tiles():
    y = np.random.default_rng(0).random((3, 1000))
    y[:, ::3] = 0
    whole = CellSample.of(y, 0, 50, 7)
    merged = merge_samples([CellSample.of(y[:, start : start + 77], start, 50, 7) for start in range(0, 1000, 77)], 50)
    np.testing.assert_array_equal(merged.values, whole.values)
    assert merged.varying == 666
    assert not np.array_equal(CellSample.of(y, 0, 50, 8).values, whole.values)
