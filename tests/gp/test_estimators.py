"""Estimators, priors and kernels against published results, RobustGaSP's values and quadrature."""

import functions
import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import optimize
from sklearn.gaussian_process import kernels as reference_kernels

import ppgasp_core as pp
from ppgasp_core import chains
from ppgasp_core.gp.dimensions import Dimension
from ppgasp_core.gp.fitting import optimiser as search
from ppgasp_core.gp.fitting.likelihood import random_batches
from ppgasp_core.gp.fitting.posterior_mode import posterior_of
from ppgasp_core.gp.kernels import functions as kernels
from ppgasp_core.gp.kernels.interface import Parameters
from ppgasp_core.gp.kernels.product import FoldedAxis
from ppgasp_core.gp.settings import InputSettings, ModelSettings
from ppgasp_core.gp.structure import Structure

SINE_X = np.linspace(0, 1, 12)
SINE_Y = 3 * SINE_X * np.sin(5 * np.pi * SINE_X) + np.cos(7 * np.pi * SINE_X)
PLAIN = {"transform": "none", "intervals": "student"}


def test_sine_wave():
    emulator = pp.fit(SINE_X, SINE_Y, nugget=0)
    cell = emulator.cell_parameters()
    found = [emulator.ranges["x0"], cell["coefficients"].item(), cell["variance"].item()]
    np.testing.assert_allclose(found, [0.04072543, 0.1402334, 2.603344], rtol=5e-6)


@pytest.mark.parametrize(
    ("trend", "expected"), [("constant", [294.95, 0.9517, 1138.3]), (["foodC"], [279.60, 0.9533, 1120.6])]
)
def test_diamond(shared_data, trend, expected):
    """RobustGaSP has no floor at zero, so the outputs are shifted to be signed."""
    names = ("train_inputs", "train_outputs", "test_inputs", "test_outputs")
    x, y, x_test, y_test = (pd.read_csv(shared_data / "diamond" / f"{name}.csv") for name in names)
    scores = pp.fit(x, y - 1e5, trend=trend, **PLAIN).validate(x_test, y_test - 1e5).scores
    np.testing.assert_allclose([scores[key] for key in ("rmse", "coverage", "interval_length")], expected, rtol=0.01)


@pytest.mark.slow
def test_borehole_inert_inputs():
    found = 0
    for seed in range(10):
        x = functions.latin_hypercube(40, 8, seed)
        found += {"x1", "x2", "x4"} <= set(pp.fit(x, functions.borehole(x), nugget=0, **PLAIN).inert_inputs)
    assert found >= 9


@pytest.mark.parametrize(
    ("prior", "values"),
    [
        ("reference", [2.6902969976, 2.8580530930, 1.5010448147]),
        ("reference_range", [6.2902969976, 8.4580530930, 3.4010448147]),
    ],
)
def test_reference_prior_has_robustgasps_values(prior, values):
    """The values are RobustGaSP 0.6.8's log posterior less its log likelihood, under ref_xi and ref_gamma."""
    x = np.outer(np.arange(1, 13), [0.618034, 0.754878]) % 1
    structure = Structure(x, dict.fromkeys("ab", InputSettings()), ModelSettings(prior=prior), 0)
    density = posterior_of(structure, None, 1, [np.arange(12)]).prior
    points = np.exp([[0.1, 0.5, -3], [1, -0.4, -5], [-0.5, 0.9, -1.5]])
    ours = [density.value(Parameters(1 / point[:2], point[2])) for point in points]
    assert np.ptp(np.subtract(ours, values)) < 1e-7


# A realisation of the process itself, as in Lopes's own check of the Laplace approximations.
X = np.linspace(0, 1, 40)[:, None]
Y = np.linalg.cholesky(textbook.matern52(X, X, 0.08)) @ np.random.default_rng(0).normal(size=(40, 1))


def dense_log_density(log_inverse_range, kind):
    """In one dimension with no nugget, from the definitions."""

    def matrix(shift=0):
        return textbook.matern52(X, X, np.exp(-log_inverse_range - shift))

    r, h, slope = matrix(), np.ones((40, 1)), (matrix(1e-5) - matrix(-1e-5)) / 2e-5
    marginal, squares = textbook.log_likelihood(r, h, Y), (Y.T @ textbook.projector(r, h) @ Y).item()

    def information(inverse, freedom):
        w = slope @ inverse
        return np.log(freedom * np.trace(w @ w) - np.trace(w) ** 2) / 2

    jeffreys, profile = information(np.linalg.inv(r), 40), -np.linalg.slogdet(r)[1] / 2 - 20 * np.log(squares)
    t = np.exp(log_inverse_range) / 40
    return {
        "marginal_likelihood": marginal,
        "profile_likelihood": profile,
        "reference": marginal + information(textbook.projector(r, h), 39),
        "independent_jeffreys": marginal + jeffreys,
        "jeffreys": marginal + jeffreys + np.log(np.linalg.inv(r).sum()) / 2 - np.log(squares) / 2,
        "jointly_robust": marginal + 1.5 * np.log(t) - 4 * t,
    }[kind]


def settings_for(kind):
    return PLAIN | {"nugget": 0, "prior_a": 1.5, "prior_b": 4, "estimator" if "likelihood" in kind else "prior": kind}


@pytest.mark.parametrize(
    "kind",
    ["marginal_likelihood", "profile_likelihood", "reference", "independent_jeffreys", "jeffreys", "jointly_robust"],
)
def test_modes_match_dense_formulas(kind):
    best = optimize.minimize_scalar(lambda v: -dense_log_density(v, kind), bounds=(0, 4), method="bounded").x
    assert pp.fit(X, Y, **settings_for(kind)).ranges["x0"] == pytest.approx(np.exp(-best), rel=1e-3)


@pytest.mark.parametrize(
    ("estimator", "tolerance"), [("laplace", 0.05), ("tierney_kadane", 0.02), ("metropolis", 0.03)]
)
@pytest.mark.parametrize("prior", ["reference", "jointly_robust"])
@pytest.mark.slow
def test_posterior_means_match_quadrature(prior, estimator, tolerance):
    grid = np.linspace(0, 4.5, 150)
    logs = np.array([dense_log_density(v, prior) + v * (prior == "jointly_robust") for v in grid])
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    emulator = pp.fit(X, Y, **settings_for(prior), estimator=estimator, draws=400)
    assert 1 / emulator.ranges["x0"] == pytest.approx(weights @ np.exp(grid), rel=tolerance)
    if estimator == "metropolis":
        assert emulator.summary["range_uncertainty"]["converged"]
        each = [textbook.kriging(X, Y, np.array([[1.03]]), np.exp(-v), 0) for v in grid]
        means = np.array([mean.item() for mean, _, _ in each])
        variances = np.array([(factor * variance).item() * 39 / 37 for _, factor, variance in each])
        result = emulator.predict([1.03])
        assert result["mean"].item() == pytest.approx(weights @ means, abs=0.05 * np.sqrt(weights @ variances))
        assert result["variance"].item() == pytest.approx(
            weights @ (variances + means**2) - (weights @ means) ** 2, rel=0.12
        )


def test_metropolis_draws_are_stored(tmp_path):
    emulator = pp.fit(*textbook.smooth_runs(), estimator="metropolis", steps=100, draws=5)
    assert any("not independent" in note for note in emulator.summary["notes"])
    assert any("have not converged" in note for note in emulator.summary["notes"])
    emulator.save(tmp_path / "model.zarr")
    np.testing.assert_allclose(
        pp.load(tmp_path / "model.zarr").predict([1.2, 0.3])["upper"], emulator.predict([1.2, 0.3])["upper"]
    )


def test_chain_diagnostics_agree_with_arviz():
    import arviz
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(4, 2000, 2)), axis=1)
    draws[0, :, 1] += 2
    expected = arviz.convert_to_dataset(draws)
    np.testing.assert_allclose(chains.r_hat(draws), arviz.rhat(expected, method="z_scale")["x"], rtol=1e-6)
    np.testing.assert_allclose(chains.effective_size(draws), arviz.ess(expected)["x"], rtol=0.05)


def test_sandwich_errors_match_the_spread_of_estimates_though_cells_are_alike():
    logs, errors = [], []
    for seed in range(30):
        random = np.random.default_rng(seed)
        x = random.random((240, 1))
        y = np.empty(240)
        for rows in random_batches(240, 20, 0):
            y[rows] = np.linalg.cholesky(textbook.matern52(x[rows], x[rows], 0.2) + 0.01 * np.eye(20)) @ random.normal(
                size=20
            )
        emulator = pp.fit(
            x, np.outer(y, np.arange(1, 26)), nugget=0.01, likelihood="icml", batch_size=20, starts=1, **PLAIN
        )
        logs.append(np.log(emulator.ranges["x0"]))
        errors.append(emulator.summary["range_uncertainty"]["log_standard_errors"]["x0"])
    assert np.mean(errors) == pytest.approx(np.std(logs), rel=0.35)


def test_reference_prior_under_icml():
    x, y = textbook.smooth_runs(90, 20)
    full, icml = (pp.fit(x, y, prior="reference", likelihood=kind, batch_size=30) for kind in ("full", "icml"))
    assert icml.summary["converged"]
    assert icml.ranges == pytest.approx(full.ranges, rel=0.25)


def test_damped_sine_is_smooth_by_default_where_maximum_likelihood_spikes():
    x = np.linspace(0, 1, 9)
    y, between = functions.damped_sine(x), (x[1:] + x[:-1]) / 2
    spiky = pp.fit(x, y, kernel="pow_exp", nugget=0, estimator="profile_likelihood")
    assert spiky.cell_parameters()["coefficients"].item() == pytest.approx(0.197, abs=5e-4)
    assert np.ptp(spiky.predict(between)["mean"].values) < 0.01
    error = pp.fit(x, y).predict(between)["mean"].values - functions.damped_sine(between)
    assert np.linalg.norm(error) < 0.6 * np.linalg.norm(functions.damped_sine(between) - y.mean())


def test_starts_bounds_and_fixed_ranges():
    x, y = textbook.smooth_runs()
    free = pp.fit(x, y)
    assert pp.fit(x, y, ranges=free.ranges).nugget == pytest.approx(free.nugget, rel=1e-3)
    bounded = pp.fit(x, y, max_ranges={"x0": 0.2}, min_ranges={"x1": 30})
    assert bounded.ranges == pytest.approx({"x0": 0.2, "x1": 30})
    # From a plateau the search cannot move, which shows that it began there.
    assert pp.fit(SINE_X, SINE_Y, nugget=0, estimator="marginal_likelihood", start_ranges=0.002, starts=1).ranges[
        "x0"
    ] == pytest.approx(0.002)


def test_an_ill_conditioned_matrix_gets_a_reported_jitter():
    x = np.linspace(0, 1, 40)
    with pytest.warns(pp.StudyWarning, match="ill-conditioned; 1e-1"):
        emulator = pp.fit(x, np.sin(5 * x), kernel="gaussian", ranges=0.5, nugget=0)
    result = emulator.predict(np.linspace(0, 1, 79))
    assert (result["variance"] >= 0).all()
    np.testing.assert_allclose(result["mean"], np.sin(5 * np.linspace(0, 1, 79)), atol=1e-5)


def test_a_failed_search_says_so(monkeypatch):
    monkeypatch.setattr(
        search, "minimize", lambda *args, **named: optimize.minimize(*args, **named | {"options": {"maxiter": 1}})
    )
    with pytest.warns(pp.StudyWarning, match="did not converge"):
        assert not pp.fit(*textbook.smooth_runs()).summary["converged"]


def test_kernels_against_scikit_learn_and_by_hand():
    t = np.array([0, 0.01, 0.5, 1, 3])
    for order in (0.7, 2.5, 6):
        np.testing.assert_allclose(
            kernels.Matern(order).value(t), reference_kernels.Matern(1, nu=order)([[0]], t[:, None])[0]
        )
    np.testing.assert_allclose(
        kernels.RationalQuadratic(2).value(t), reference_kernels.RationalQuadratic(0.5, 2)([[0]], t[:, None])[0]
    )
    np.testing.assert_allclose(kernels.Spherical().value(t), [1, 0.9850005, 0.3125, 0, 0])
    # The images of an exponential kernel add up to a hyperbolic cosine.
    axis = FoldedAxis(kernels.PowerExponential(1), Dimension(4.0))
    np.testing.assert_allclose(axis.value(axis.distance(t, 8.0), 1.5), np.cosh((2 - t) / 1.5) / np.cosh(2 / 1.5))


def test_an_isotropic_model_does_not_mind_rotation():
    x, y = textbook.smooth_runs()
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    plain, turned = (pp.fit(each, y, isotropic=True, estimator="marginal_likelihood") for each in (x, x @ turn))
    assert turned.ranges == pytest.approx(plain.ranges, rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "spherical", "isotropic": True},
        {"isotropic": True, "inputs": {0: {"period": 1, "folding": "images"}}},
        {"kernel": "rational_quadratic", "inputs": {0: {"period": 1, "folding": "images"}}},
    ],
)
def test_what_is_not_positive_definite_is_refused(settings):
    with pytest.raises(pp.InputError, match="not positive definite"):
        pp.fit(*textbook.smooth_runs(inputs=4), **settings)


def test_own_trends(tmp_path):
    x, y = textbook.smooth_runs()

    def basis(points):
        return np.column_stack([np.ones(len(points)), points[:, 0], points[:, 0] ** 2 * points[:, 1]])

    own, named = pp.fit(x, y, trend=basis), pp.fit(x, y, trend=["x0", "x0^2 * x1"])
    own.save(tmp_path / "model.zarr")
    for emulator in (own, pp.load(tmp_path / "model.zarr", trend=basis)):
        np.testing.assert_allclose(emulator.predict(x + 1)["mean"], named.predict(x + 1)["mean"], atol=1e-4)
    for trend, message in ((None, "Pass that function again"), (lambda points: basis(points) + 1, "not the function")):
        with pytest.raises(pp.InputError, match=message):
            pp.load(tmp_path / "model.zarr", trend=trend)
