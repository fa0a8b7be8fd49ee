"""Each solver against the dense one, and the rival emulators against their definitions."""

import functions
import numpy as np
import pytest
import synthetic
import textbook
import xarray as xr
from scipy import optimize
from scipy.spatial.distance import cdist

import ppgasp_core as pp
from ppgasp_core.gp import settings
from ppgasp_core.gp.fitting.posterior_mode import batch_likelihood, posterior_of
from ppgasp_core.gp.kernels import functions as kernels
from ppgasp_core.gp.solvers import knots
from ppgasp_core.gp.trends.legendre import LegendreTrend, term_count

X, Y = textbook.smooth_runs(40, 4)
NEW = np.random.default_rng(1).random((9, 2)) * 1.2


@pytest.mark.parametrize("trend", ["zero", "linear"])
@pytest.mark.parametrize(
    ("kernel", "solver"),
    [
        ("matern_5_2", {"solver": "vecchia"}),
        ("matern_5_2", {"solver": "predictive_process", "knots": 40}),
        ("bohman", {"solver": "compact"}),
        ("truncated_power", {"solver": "compact"}),
    ],
)
def test_each_solver_equals_the_dense_one_in_its_limit(kernel, solver, trend):
    fixed = {
        "kernel": kernel,
        "trend": trend,
        "ranges": [0.4, 0.45],
        "nugget": 0.01,
        "intervals": "student",
        "inputs": {1: {"period": 1}},
    }
    dense, other = pp.fit(X, Y, **fixed), pp.fit(X, Y, **fixed, **solver, neighbours=40)
    xr.testing.assert_allclose(other.predict(NEW), dense.predict(NEW), atol=1e-7)
    for name in ("rmse", "interval_score"):
        assert other.validate().scores[name] == pytest.approx(dense.validate().scores[name])


def test_compact_kernels_are_positive_definite_and_as_printed():
    t = np.linspace(0, 3, 400)
    inside = t < 1
    np.testing.assert_allclose(
        kernels.Bohman().value(t), inside * ((1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi), atol=1e-15
    )
    for kernel in (kernels.Bohman(), kernels.TruncatedPower()):
        assert np.linalg.eigvalsh(kernel.value(np.abs(t - t[:, None]))).min() > -1e-12


@pytest.mark.parametrize("kernel", ["bohman", "truncated_power"])
def test_gradient_where_the_ranges_are_held_to_their_budget(kernel):
    structure = pp.fit(X, Y, solver="compact", kernel=kernel, sparsity=0.3, starts=1)._model.structure
    posterior = posterior_of(structure, batch_likelihood(structure, Y, [np.arange(40)]), 4, [np.arange(40)])
    point = np.array([0.1, 0.5, -3.0])
    assert not structure.space.allows(point)
    np.testing.assert_allclose(
        posterior.log_density(point)[1], textbook.gradient(posterior.log_value, point), rtol=1e-4
    )


@pytest.mark.parametrize("estimator", ["posterior_mode", "metropolis"])
def test_compact_fit_keeps_to_its_sparsity(estimator):
    x = functions.latin_hypercube(200, 3, 0)
    emulator = pp.fit(
        x, functions.ishigami(x), solver="compact", sparsity=0.1, estimator=estimator, steps=100, draws=4, starts=1
    )
    for model in (emulator._model, *emulator._model.members):
        correlated = (np.abs(x[:, None] - x) < model.parameters.ranges).all(axis=-1)
        assert 0.01 < (correlated.sum() - 200) / (200 * 199) <= 0.105
    tests = functions.latin_hypercube(300, 3, 1)
    assert emulator.validate(tests, functions.ishigami(tests)).scores["variance_explained"] > 0.7


def test_legendre_terms():
    nodes, weights = np.polynomial.legendre.leggauss(5)
    grid = np.stack(np.meshgrid(*[nodes] * 4), axis=-1).reshape(-1, 4)
    basis = LegendreTrend([0, 1, 2, 3], -np.ones(4), np.ones(4), 4, 2)(grid)
    assert basis.shape[1] == term_count(4, 4, 2) == 53
    gram = basis.T @ (basis * np.prod(np.meshgrid(*[weights] * 4), axis=0).reshape(-1, 1))
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)


def test_legendre_size_is_found():
    x = functions.latin_hypercube(300, 3, 0)
    y = x[:, 0] ** 2 * x[:, 1] - x[:, 2] + np.random.default_rng(0).normal(0, 0.003, 300)
    assert pp.fit(x, y, trend="legendre", starts=1).summary["trend_terms"] == term_count(3, 3, 2)


def test_both_knot_selections_beat_chance():
    x, random = np.random.default_rng(0).random((300, 2)), np.random.default_rng(1)
    correlation = pp.fit(X, Y, ranges=0.2, nugget=0)._model.structure.correlation

    def variance_left(rows):
        cross = textbook.matern52(x, x[rows], 0.2)
        return 1 - np.mean(np.sum(cross * np.linalg.solve(cross[rows], cross.T).T, axis=1))

    chance = [random.permutation(300)[:16] for _ in range(20)]
    assert variance_left(knots.by_variance(x, correlation, np.full(2, 0.2), 16, random)) < min(
        map(variance_left, chance)
    )
    assert cdist(x, x[knots.by_coverage(x, 16, random)]).min(axis=1).mean() < min(
        cdist(x, x[rows]).min(axis=1).mean() for rows in chance
    )


def test_the_modular_fit_takes_its_ranges_from_the_knots_alone():
    emulator = pp.fit(X, Y, solver="predictive_process", knots=20, estimator="marginal_likelihood")
    rows = emulator._model.structure.knots
    assert emulator.ranges == pytest.approx(pp.fit(X[rows], Y[rows], estimator="marginal_likelihood").ranges, rel=1e-3)


def test_separable_model_has_our_mean_and_its_own_likelihood():
    separable = pp.fit(X, Y, emulator="separable", estimator="marginal_likelihood", nugget=0.001)
    ours = pp.fit(X, Y, ranges=separable.ranges, nugget=0.001, intervals="student").predict(NEW)
    np.testing.assert_allclose(separable.predict(NEW)["mean"], ours["mean"])
    np.testing.assert_allclose(separable.predict(NEW)["variance"], ours["variance"] * (39 - 2) / (39 - 4 - 1))

    def loss(log_ranges):
        r, h = textbook.matern52(X, X, np.exp(log_ranges)) + 0.001 * np.eye(40), np.ones((40, 1))
        return (
            2 * (np.linalg.slogdet(r)[1] + np.log(np.linalg.inv(r).sum()))
            + 19.5 * np.linalg.slogdet(Y.T @ textbook.projector(r, h) @ Y)[1]
        )

    np.testing.assert_allclose(list(separable.ranges.values()), np.exp(optimize.minimize(loss, [0, 0]).x), rtol=1e-3)
    with pytest.raises(pp.InputError, match="at most 37 varying cells"):
        pp.fit(*textbook.smooth_runs(40, 50), emulator="separable")


def test_an_emulator_per_cell_is_each_cells_own():
    together = pp.fit(X, Y, emulator="per_cell").predict(NEW)
    for cell in range(4):
        alone = pp.fit(X, Y[:, cell], intervals="student").predict(NEW)
        np.testing.assert_allclose(together["upper"][:, cell], alone["upper"], atol=0.02)


def test_one_principal_component_is_the_emulator_of_its_scores():
    pattern = np.array([1.0, -2, 0.5])
    result = pp.fit(X, np.outer(Y[:, 0], pattern) + 1, emulator="principal_components").predict(NEW)
    alone = pp.fit(X, Y[:, 0], intervals="student").predict(NEW)
    np.testing.assert_allclose(result["mean"], np.outer(alone["mean"], pattern) + 1, atol=0.01)
    np.testing.assert_allclose(result["variance"], np.outer(alone["variance"], pattern**2), rtol=0.1)


def test_the_default_says_when_it_leaves_the_dense_solver(monkeypatch):
    assert pp.fit(X, Y).summary["solver"] == "dense"
    monkeypatch.setattr(settings, "MOST_DENSE_RUNS", 30)
    with pytest.warns(pp.StudyWarning, match="dense solver would take .* nearest-neighbour"):
        assert pp.fit(X, Y).summary["solver"] == "vecchia"


def test_vecchia_on_colima(colima):
    x, y, x_test, y_test, mask = colima
    usual = {"mask": mask, "transform": "sqrt", "trend": ["log10_volume"], "inputs": {"direction": {"period": 360}}}
    dense, vecchia = (
        pp.fit(x, y, solver=solver, **usual).validate(x_test, y_test, wet=0.1).scores for solver in ("dense", "vecchia")
    )
    assert vecchia["rmse"] < 1.1 * dense["rmse"]
    assert 0.93 < vecchia["coverage_wet"] < 0.975


@pytest.mark.parametrize(
    "model",
    [
        {"solver": "vecchia", "neighbours": 10},
        {"solver": "compact"},
        {"solver": "predictive_process", "knots": 12},
        {"emulator": "per_cell"},
        {"emulator": "principal_components"},
        {"emulator": "separable"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_stage_takes_every_emulator(project, model):
    runs = synthetic.stack(project.train)[:, 3:5, 7:9]
    runs.to_netcdf(project.folder / "h.nc")
    table = {"distribution": "table", "file": "test.csv"}
    hazard = synthetic.HAZARD | {"thresholds": [0.5], "inputs": {"size": table, "angle": table}}
    project.write(runs={"files": None, "stack": "h.nc"}, model=model, predict={"design": "test.csv"}, hazard=hazard)
    for stage in ("validate", "predict", "hazard"):
        project.run(stage)
    emulator = pp.fit(project.train, runs, inputs={"angle": {"period": 360}}, transform="sqrt", starts=1, **model)
    expected = emulator.predict(project.test)
    np.testing.assert_allclose(project.open("predictions")["upper"], expected["upper"], atol=1e-5)
    assert project.json("validation")["rmse"] == pytest.approx(emulator.validate().scores["rmse"])
    for name, variable in (("event_probability", "median"), ("event_probability_upper", "upper")):
        np.testing.assert_allclose(
            project.open("hazard")[name][0], (expected[variable] > 0.5).mean("sample"), atol=1e-6
        )
