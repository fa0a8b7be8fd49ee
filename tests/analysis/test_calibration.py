"""Calibration's formulas against dense ones, and its intervals against known inputs."""

from dataclasses import replace

import functions
import numpy as np
import pytest
from calibration_coverage import PLACES, heap, waves
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

import ppgasp_core as pp
from ppgasp_core.analysis.calibration import Calibration, Measurements
from ppgasp_core.analysis.calibration_rehearsal import _slopes, _temperature, _Trial, _trials, rehearse
from ppgasp_core.gp.prediction.intervals import local_weights

UNIT = {column: {"low": 0, "high": 1} for column in range(2)}
CELLS = np.linspace(0, len(PLACES) - 1, 50).astype(int)


def fitted(simulator, runs, **settings):
    x = stats.qmc.LatinHypercube(2, rng=0).random(runs)
    return pp.fit(x, simulator(x), inputs=UNIT, **settings), simulator(x)


def problem_of(emulator, y, measured, discrepancy="none"):
    return Calibration(emulator._fitted.model.cells(y), measured, emulator._fitted.box, {}, discrepancy)


@pytest.fixture(scope="module")
def few_runs():
    return fitted(waves, 22)


@pytest.fixture(scope="module")
def linear():
    x, slopes = functions.latin_hypercube(30, 2, 0), np.random.default_rng(0).normal(size=(2, 60))
    return pp.fit(x, x @ slopes - 9, trend="linear", intervals="student"), slopes


def discrepancy_covariance(kind, places, measured, sd, length):
    """For the scaled GaSP, the process given zeros at the measurements with a noise of n/λ = 2 (Gu and Wang)."""

    def matern(one, other):
        t = np.sqrt(5) * cdist(one, other) / length
        return (1 + t + t**2 / 3) * np.exp(-t)

    plain, cross, among = matern(places, places), matern(places, measured), matern(measured, measured)
    taken = cross @ np.linalg.inv(among + 2 * np.eye(len(among))) @ cross.T
    return sd**2 * (plain - taken * (kind == "scaled_gasp"))


@pytest.mark.parametrize(("kind", "known_noise"), [("none", False), ("gasp", True), ("scaled_gasp", False)])
def test_density_misfit_and_field_are_the_dense_formulas(few_runs, kind, known_noise):
    (emulator, y), random, cells = few_runs, np.random.default_rng(0), CELLS[::6]
    solver, places = emulator._fitted.model.solver, random.random((len(PLACES), 2))
    values, sd = waves(np.array([[0.3, 0.8]]))[0, cells] + random.normal(0, 0.1, 9), random.uniform(0.01, 0.1, 9)
    problem = problem_of(emulator, y[:, cells], Measurements(values, sd if known_noise else None, places[cells]), kind)
    problem = replace(problem, unshared=0.1, temperature=3)
    points = np.column_stack([random.random((5, 2)), random.uniform(-3, 0.5, (5, len(problem.extra_names)))])
    errors = solver.residuals(y[:, cells]) * np.sqrt(solver.precision)[:, None]

    priors, likelihoods, misfits, fields = [], [], [], []
    for point in points:
        x, extras = point[None, :2], dict(zip(problem.extra_names, np.exp(point[2:]), strict=True))
        mean, variance = (emulator.predict(x)[name].values[0] for name in ("mean", "variance"))
        near = local_weights(solver, x, np.ones(1))[0]
        shared = sum(weight * np.outer(error, error) for weight, error in zip(near, errors, strict=True))
        scales = np.diag(np.sqrt(variance[cells] / np.diag(shared)))
        own = 0.9 * scales @ shared @ scales + 0.1 * np.diag(variance[cells])

        # Each prior is the density of a logarithm.
        prior = sum(stats.halfcauchy.logpdf(value) + np.log(value) for name, value in extras.items() if "sd" in name)
        bias = np.zeros((len(places), len(places)))
        if kind != "none":
            size, length = extras["discrepancy_sd"] * values.std(), extras["discrepancy_range"]
            bias = discrepancy_covariance(kind, places, places[cells], size, length)
            prior += stats.gamma.logpdf(9**-0.5 / length, 1.2) - np.log(length)
        noise = sd if known_noise else np.full(9, extras["noise_sd"] * values.std())
        rest, gap = bias[np.ix_(cells, cells)] + np.diag(noise**2), values - mean[cells]
        total = own + rest
        priors.append(prior)
        likelihoods.append(stats.multivariate_normal(cov=total).logpdf(gap))
        misfits.append(np.sqrt(gap @ np.linalg.inv(total) @ gap / 9))
        fields.append(mean + bias[:, cells] @ np.linalg.inv(total) @ gap)

    expected = np.array(priors) + np.array(likelihoods) / 3
    np.testing.assert_allclose(np.diff(problem.log_density(points)), np.diff(expected), rtol=1e-5)
    assert problem.misfit(points) == pytest.approx(misfits[expected.argmax()], rel=1e-5)
    found = problem.predictor(points).of(emulator._fitted.model.cells(y), places)
    np.testing.assert_allclose(found["field"], np.mean(fields, axis=0), atol=1e-5)


def test_the_temperature_is_that_at_which_simulated_intervals_hold():
    random, noise = np.random.default_rng(0), np.linspace(0.2, 0.6, 6)
    slopes, root, gaps = random.normal(size=(2, 6)), random.normal(0, 0.1, (6, 6)), random.normal(0, 0.8, (30, 6))
    misses, scores = [], []
    for gap in gaps:
        misses.append(_Trial.of(gap, slopes, root @ root.T, np.diag(1 / noise)).miss())
        seen = gap + random.normal(0, noise, (4000, 6))
        weighted = slopes @ np.linalg.inv(root @ root.T + np.diag(noise**2))
        posterior, truths = np.linalg.inv(weighted @ slopes.T + 12 * np.eye(2)), random.normal(0, 12**-0.5, (4000, 2))
        estimates = (seen + truths @ slopes) @ weighted.T @ posterior
        scores.append((estimates - truths) / np.sqrt(np.diag(posterior)))
    expected = (np.quantile(np.abs(np.vstack(scores)), 0.95, axis=0) / 1.96) ** 2
    np.testing.assert_allclose([_temperature(*miss) for miss in np.transpose(misses)], expected, rtol=0.03)


def test_slopes_are_by_shares_of_the_free_ranges():
    x, slopes = functions.latin_hypercube(20, 3, 0) * [1, 10, 100], np.arange(12.0).reshape(3, 4)
    emulator = pp.fit(x, x @ slopes - 1e3, trend="linear", intervals="student")
    problem = problem_of(emulator, x @ slopes - 1e3, Measurements(np.zeros(4), np.ones(4), PLACES[:4, None]))
    expected = (np.ptp(x, axis=0)[:, None] * slopes)[[0, 2]]
    np.testing.assert_allclose(_slopes(replace(problem, fixed={"x1": 5}), 7), expected, atol=1e-5)


def test_a_left_out_run_does_not_shape_its_own_error():
    emulator, y = fitted(waves, 12, intervals="student")
    odd = y[:, CELLS].copy()
    odd[3] += 100 * (-1) ** np.arange(50)
    problem = problem_of(emulator, odd, Measurements(odd[3], np.ones(50), PLACES[CELLS, None]))
    trial = next(_trials(problem, np.array([3]), np.eye(50)))[-1]
    # The other runs are smooth, so a zigzag lies outside the largest directions of their errors.
    assert np.linalg.norm(trial.gap[-2:]) < 0.2 * np.linalg.norm(trial.gap)


@pytest.mark.parametrize(("simulator", "runs", "widest"), [(waves, 22, 0.06), (heap, 25, 0.12)])
def test_intervals_hold_with_few_runs_and_precise_measurements(simulator, runs, widest):
    (emulator, y), random, cells = fitted(simulator, runs), np.random.default_rng(2), CELLS[::2]
    axis, held, widths = np.linspace(0.005, 0.995, 100), [], []
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    measured = Measurements(y[0, cells], np.full(25, 0.002), PLACES[cells, None])
    problem = rehearse(problem_of(emulator, y[:, cells], measured), np.array([[0.5, 0.5]])).problem
    # The covariance does not depend on the measurements, so one grid serves every truth.
    gaps, covariance = problem._gaps(grid)
    inverse, log_determinants = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    for truth in random.random((40, 2)):
        own = gaps - measured.values + simulator(truth[None])[0, cells] + random.normal(0, 0.002, 25)
        deviance = log_determinants + np.einsum("wi,wij,wj->w", own, inverse, own)
        mass = softmax(-deviance / (2 * problem.temperature)).reshape(100, 100)
        for value, margin in zip(truth, (mass.sum(axis=1), mass.sum(axis=0)), strict=True):
            low, high = np.interp([0.025, 0.975], np.append(0, margin.cumsum()), np.linspace(0, 1, 101))
            held.append(low < value < high)
            widths.append(high - low)
    assert np.mean(held) >= 0.9
    assert np.median(widths) < widest


def test_a_truth_far_from_the_runs_is_not_drawn_to_them(few_runs):
    truth = np.array([0.945, 0.904])
    values = waves(truth[None])[0, CELLS] + np.random.default_rng(1).normal(0, 0.002, 50)
    found = pp.calibrate(few_runs[0], {"output": CELLS, "value": values}, noise_sd=0.002, steps=150).posterior
    draws = found.to_dataframe()
    assert (np.abs(draws.median() - truth) < 3 * draws.std()).all()
    assert found.attrs["temperature"] > 2


def test_both_of_two_modes_are_kept():
    emulator, _ = fitted(lambda x: waves(np.column_stack([(2 * x[:, 0] - 1) ** 2 / 2, x[:, 1]])), 60, form="product")
    measured = {"output": CELLS[::5], "value": waves(np.array([[0.18, 0.5]]))[0, CELLS[::5]]}
    draws = pp.calibrate(emulator, measured, noise_sd=0.05, steps=200).posterior["x0"].values
    assert [np.mean(np.abs(draws - mode) < 0.05) for mode in (0.2, 0.8)] == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.parametrize("understated", [1, 1.7])
def test_understated_noise_draws_a_warning(linear, understated):
    emulator, slopes = linear
    noise = stats.zscore(np.random.default_rng(1).normal(size=60)) * 0.1 * understated
    measured = {"output": range(60), "value": [0.4, 0.6] @ slopes - 9 + noise}
    found = pp.calibrate(emulator, measured, noise_sd=0.1, steps=50)
    assert found.summary["misfit"] == pytest.approx(understated, rel=0.05)
    assert any("from the best fits" in text for text in found.summary["warnings"]) == (understated > 1)
    assert found.posterior.attrs["temperature"] == pytest.approx(1, abs=1e-3)


def test_a_fixed_input_gives_the_conditional_posterior(linear):
    emulator, slopes = linear
    measured = {"output": range(5), "value": [0.4, 0.6] @ slopes[:, :5] - 9, "sd": np.linspace(0.02, 0.1, 5)}
    draws = pp.calibrate(emulator, measured, fixed={"x0": 0.45}, steps=200).posterior["x1"].values
    first, second = slopes[:, :5] / measured["sd"]
    assert draws.mean() == pytest.approx(0.6 - 0.05 * first @ second / (second @ second), abs=0.1 * draws.std())
    assert draws.std() == pytest.approx((second @ second) ** -0.5, rel=0.1)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_cell_that_never_varies_tells_nothing(solver):
    emulator, _ = fitted(lambda x: np.column_stack([np.ones(len(x)), waves(x)[:, :3]]), 30, solver=solver)
    draws = pp.calibrate(emulator, {"output": [0], "value": [1.0]}, noise_sd=0.1, steps=150).posterior.to_dataframe()
    np.testing.assert_allclose(draws.std(), 12**-0.5, rtol=0.1)
