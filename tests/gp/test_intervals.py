"""Each step from the leave-one-out errors to the intervals, against its formula."""

from dataclasses import replace

import numpy as np
import pytest
import textbook

import ppgasp_core as pp
from ppgasp_core.emulator.scoring import calibrated_exceedance
from ppgasp_core.gp.fitting.cell_sample import CellSample
from ppgasp_core.gp.prediction import intervals

X, Y = textbook.smooth_runs(runs=40, cells=30)
RANGES, NEW = np.array([0.5, 0.7]), np.random.default_rng(1).random((6, 2))


@pytest.fixture(scope="module")
def model():
    return pp.fit(X, Y, ranges=RANGES, nugget=0.01)._model


def test_the_local_scale_averages_the_standardised_errors_nearby(model):
    q = textbook.projector(textbook.matern52(X, X, RANGES) + 0.01 * np.eye(40), np.ones((40, 1)))
    near, factor = textbook.matern52(NEW, X, RANGES / 2), textbook.kriging(X, Y, NEW, RANGES, 0.01)[1].diagonal() + 0.01
    expected = (factor / near.sum(axis=1))[:, None] * near @ ((q @ Y) ** 2 / q.diagonal()[:, None])
    np.testing.assert_allclose(model.cells(Y).latent_at(NEW)[1] ** 2, expected, rtol=0.02)


def test_missing_a_flow_counts_five_times_in_the_upper_bound():
    random = np.random.default_rng(0)
    wet = random.random((200, 400)) < 0.2
    errors = random.standard_normal(wet.shape) * np.where(wet, 3, 1)
    # Every prediction is the same, so all fall into one class.
    found = intervals._from_errors(1.0 * wet, 1.5 + errors, errors, np.ones(wet.shape), True)
    own = found.classes(np.full(1, 1.5), np.ones(1))[0]
    upper = np.quantile(errors, 0.95, weights=np.where(wet, 5, 1), method="inverted_cdf")
    assert found.multipliers(0.95)[own] == pytest.approx(upper, rel=0.02)
    assert found.multipliers(0.05)[own] == pytest.approx(np.quantile(errors, 0.05), rel=0.01)


def test_a_chosen_model_gets_the_wider_multipliers_times_its_allowance(model):
    plain, residuals = intervals.calibrate(model.solver, Y, Y, False).multipliers(0.9)[0], model.solver.residuals(Y)
    strict = np.quantile(np.abs(residuals) / np.sqrt(intervals.left_out_squares(model.solver, residuals, 0.5)), 0.8)
    assert abs(plain / strict - 1) > 0.01
    found = intervals.calibrate_strictly(model.solver, Y, Y, False, 1.2).multipliers(0.9)[0]
    assert found == pytest.approx(1.2 * max(plain, strict), rel=0.004)


def test_a_score_allows_for_each_fitted_parameter():
    (product, *_) = (row for row in pp.fit(X, Y[:, 0]).summary["candidates"] if row["form"] == "product")
    assert product["score"] == pytest.approx(product["leave_one_out_rmse"] * np.exp(3 / 40))


def test_flattery_widens_the_counting_too(model):
    sample, gaps = CellSample.of(Y, 0, 30, 0), np.array([0.5, 1, 1.5])
    usual, wider = (calibrated_exceedance(replace(model, flattery=by), sample) for by in (1, 2))
    at = np.zeros(1), np.ones(1)
    np.testing.assert_allclose(wider.chances(*at, 2 * gaps), usual.chances(*at, gaps), atol=0.01)


def test_an_average_over_draws_has_the_spread_between_them():
    x, y = X[:9], Y[:9, :1]
    emulator = pp.fit(x, y, estimator="metropolis", steps=100, draws=8, nugget=1e-6, intervals="student", floor="none")
    each = [textbook.kriging(x, y, NEW, member.parameters.ranges, 1e-6) for member in emulator._model.members]
    within = np.mean([np.outer(factor.diagonal() + 1e-6, variance) * 8 / 6 for _, factor, variance in each], axis=0)
    between = np.var([mean for mean, _, _ in each], axis=0)
    assert (between > 0.02 * within).any()
    np.testing.assert_allclose(emulator.predict(NEW)["variance"], within + between, rtol=1e-4)
