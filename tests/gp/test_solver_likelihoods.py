"""The large solvers' own likelihoods and the truncated power kernel, against dense matrices."""

import re

import numpy as np
import pytest
import synthetic
import textbook
import xarray as xr
from scipy import optimize

import ppgasp_core as pp
from ppgasp_core.gp.fitting.posterior_mode import batch_likelihood, posterior_of
from ppgasp_core.gp.kernels.interface import Parameters

X, Y = textbook.smooth_runs(40, 3)
OWN = {"likelihood": "solver", "transform": "none", "intervals": "student", "trend": "linear", "starts": 1}
COMPACT = {"solver": "compact", "kernel": "truncated_power", "inner_exponent": 5 / 3, "outer_exponent": 3}
KNOTS = {"solver": "predictive_process", "knots": 8, "knot_selection": "coverage"}
SOLVERS = pytest.mark.parametrize("model", [COMPACT | {"sparsity": 0.5}, KNOTS], ids=["compact", "knots"])


def between(a, b, structure, ranges):
    if structure.knots is None:
        return np.prod(np.maximum(1 - (np.abs(a[:, None] - b) / ranges) ** (5 / 3), 0) ** 3, axis=-1)
    knots = structure.x[structure.knots]
    left, middle, right = (textbook.matern52(each, knots, ranges) for each in (a, knots, b))
    return left @ np.linalg.solve(middle, right.T)


def matrices(structure, ranges, nugget):
    r = between(structure.x, structure.x, structure, ranges)
    np.fill_diagonal(r, 1 + nugget)
    return r, np.column_stack([np.ones(len(r)), structure.x - structure.x.mean(axis=0)])


def dense(structure, y, ranges, nugget):
    return textbook.log_likelihood(*matrices(structure, ranges, nugget), y)


@SOLVERS
def test_value_gradient_and_mode_are_the_dense_ones(model):
    emulator = pp.fit(X, Y, **OWN, **model, estimator="marginal_likelihood")
    structure, point = emulator._model.structure, np.log([1 / 0.3, 1 / 0.4, 0.02])

    def expected(logs):
        return dense(structure, Y, np.exp(-logs[:2]), np.exp(logs[2]))

    # A cell that the trend fits exactly does not count.
    likelihood = batch_likelihood(structure, np.column_stack([Y, X[:, 0]]), [np.arange(40)], 2)
    value, gradient = likelihood(Parameters(np.array([0.3, 0.4]), 0.02))
    assert value == pytest.approx(2 * expected(point), rel=1e-9)
    np.testing.assert_allclose(gradient, 2 * textbook.gradient(expected, point), rtol=2e-3)

    budget = {"type": "ineq", "fun": lambda v: min(structure.space.budget, 1e3) - np.sum(np.exp(-v[:2]) / np.ptp(X, 0))}
    best = optimize.minimize(lambda v: -expected(v) / 120, point, constraints=budget, tol=1e-10)
    ours = dense(structure, Y, np.array(list(emulator.ranges.values())), emulator.nugget)
    assert ours == pytest.approx(expected(best.x), abs=0.05)
    assert emulator.summary["likelihood"] == "solver"
    assert emulator.summary["converged"]


@pytest.mark.parametrize("estimator", ["posterior_mode", "metropolis"])
def test_the_uniform_priors_gradient(estimator):
    structure = pp.fit(X, Y, solver="compact", prior="uniform", ranges=0.3, nugget=0.1)._model.structure
    structure = structure.with_settings(ranges=None, nugget="estimate", estimator=estimator)
    prior = posterior_of(structure, lambda _: (0, np.zeros(3)), 1, [np.arange(40)])
    for point in (np.array([1.0, 2, -0.5]), np.array([-1.0, 0.5, 1])):
        np.testing.assert_allclose(prior.log_density(point)[1], textbook.gradient(prior.log_value, point), atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not converged")
@pytest.mark.parametrize("model", [COMPACT | {"prior": "uniform"}, KNOTS | {"knots": 5}], ids=["compact", "knots"])
def test_draws_follow_the_posterior_and_make_the_predictions(model, tmp_path):
    x, new = np.linspace(0, 1, 12)[:, None], np.array([[0.03], [0.41], [1.1]])
    y = np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.4, x.shape)
    prior = {} if "prior" in model else {"prior_a": 1, "prior_b": 2}
    emulator = pp.fit(x, y, **OWN, **model, **prior, nugget=0.2, estimator="metropolis", steps=500, draws=400)
    structure, drawn = emulator._model.structure, [each.parameters.ranges for each in emulator._model.members]

    # Both priors as densities of the range's logarithm.
    ranges = np.geomspace(1e-3, 1e2 if prior else 1, 600)
    t = 1 / (12 * ranges) + 0.2
    mass = np.exp([dense(structure, y, each, 0.2) for each in ranges])
    mass *= t * np.exp(-2 * t) / ranges if prior else ranges
    mean = np.average(np.log(ranges), weights=mass)
    sd = np.sqrt(np.average((np.log(ranges) - mean) ** 2, weights=mass))
    assert np.log(drawn).mean() == pytest.approx(mean, abs=0.2 * sd)
    assert np.log(drawn).std() == pytest.approx(sd, rel=0.25)

    means, variances = [], []
    for each in drawn:
        r, h = matrices(structure, each, 0.2)
        cross = np.column_stack([between(new, x, structure, each), np.ones(3), new - 0.5])
        weights = cross @ np.linalg.inv(np.block([[r, h], [h.T, np.zeros((2, 2))]]))
        means.append(weights[:, :12] @ y[:, 0])
        variances.append((1.2 - np.sum(weights * cross, axis=1)) * (y.T @ textbook.projector(r, h) @ y).item() / 8)
    result = emulator.predict(new)
    np.testing.assert_allclose(np.ravel(result["mean"]), np.mean(means, axis=0), rtol=1e-6)
    np.testing.assert_allclose(np.ravel(result["variance"]), np.mean(variances, 0) + np.var(means, 0), rtol=1e-6)
    emulator.save(tmp_path / "model.zarr")
    xr.testing.assert_allclose(pp.load(tmp_path / "model.zarr").predict(new), result, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppgasp_core.StudyWarning")
def test_a_study_predicts_with_the_draws(project):
    model = {"solver": "compact", "likelihood": "solver", "prior": "uniform", "trend": "constant", "starts": 1}
    model |= {"estimator": "metropolis", "steps": 100, "draws": 3, "transform": "sqrt"}
    runs = synthetic.stack(project.train)[:, 3:5, 7:9]
    runs.to_netcdf(project.folder / "h.nc")
    project.write(runs={"files": None, "stack": "h.nc"}, model=model, predict={"design": "test.csv"})
    project.run("predict")
    emulator = pp.fit(project.train, runs, inputs={"angle": {"period": 360}}, **model)
    assert len(emulator._model.members) == 3
    np.testing.assert_allclose(project.open("predictions")["upper"], emulator.predict(project.test)["upper"], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"likelihood": "solver"}, "needs solver"),
        ({"likelihood": "solver", "solver": "predictive_process", "modular": True}, "only the knots"),
        ({"likelihood": "solver", "solver": "compact", "prior": "reference"}, "dense matrices"),
        ({"likelihood": "solver", "solver": "compact", "estimator": "laplace"}, "metropolis"),
        ({"likelihood": "solver", "solver": "compact", "estimator": "profile_likelihood"}, "marginal_likelihood"),
        ({"prior": "uniform"}, "is for solver"),
    ],
)
def test_what_does_not_apply_is_refused(model, words):
    with pytest.raises(pp.InputError, match=words):
        pp.fit(X, Y, **model)


@pytest.mark.parametrize("inner", [1.1, 1.5, 5 / 3, 1.9])
def test_the_limit_of_the_exponents_is_where_eigenvalues_turn_negative(inner):
    model = {"kernel": "truncated_power", "inner_exponent": inner, "ranges": 0.5, "nugget": 0.1}
    with pytest.raises(pp.InputError, match="positive definite") as refusal:
        pp.fit(X, Y, **model, outer_exponent=1)
    limit = float(re.search(r"at least (\d+\.?\d*)", str(refusal.value))[1])
    pp.fit(X, Y, **model, outer_exponent=limit)
    # On a circle of 100 ranges, the matrix is circulant and its eigenvalues are one row's Fourier transform.
    t = np.minimum(np.abs(np.fft.fftfreq(20_000)) * 100, 1)
    lowest = [np.fft.rfft((1 - t**inner) ** outer).real.min() for outer in (limit - 0.02, limit)]
    assert lowest[0] < 0 < lowest[1]


def test_the_gradient_under_other_exponents():
    structure = pp.fit(X, Y, **COMPACT, ranges=0.5, nugget=0.1, trend="linear")._model.structure
    gradient = batch_likelihood(structure, Y, [np.arange(40)])(Parameters(np.array([0.3, 0.4]), 0.02))[1]
    expected = textbook.gradient(lambda v: dense(structure, Y, np.exp(-v[:2]), np.exp(v[2])), -np.log([0.3, 0.4, 50]))
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)
