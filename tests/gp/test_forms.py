"""The forms with two scales, against textbook formulas and refits, and the choice among forms."""

import tracemalloc

import numpy as np
import pytest
import textbook
from scipy.stats import qmc

import ppgasp_core as pp
from ppgasp_core.gp.fitting.cell_sample import CellSample
from ppgasp_core.gp.fitting.likelihood import random_batches
from ppgasp_core.gp.fitting.posterior_mode import batch_likelihood, sample_posterior
from ppgasp_core.gp.kernels.interface import Parameters
from ppgasp_core.gp.prediction.intervals import left_out_squares, local_weights
from ppgasp_core.gp.prediction.model import Model
from ppgasp_core.gp.prediction.transforms import Transform
from ppgasp_core.gp.settings import InputSettings, ModelSettings
from ppgasp_core.gp.solver_choice import dense_solver
from ppgasp_core.gp.solvers.dense import DenseSolver
from ppgasp_core.gp.solvers.sized import run_sizes
from ppgasp_core.gp.structure import Structure

GROUND = np.linspace(0, 3, 60)
SIZED = "two_scales_and_size"


def coast(x):
    """Depths that follow x0 + x1/2, with a ripple from x2."""
    level = np.exp(x[:, :1] + x[:, 1:2] / 2) - 0.8
    return np.maximum(level + 0.03 * np.sin(3 * x[:, 2:] + 5 * GROUND) - GROUND, 0)


X, NEW = qmc.LatinHypercube(3, rng=0).random(48), np.random.default_rng(1).random((300, 3))
Y = coast(X)


def structure(form, period=None):
    inputs = {"a": InputSettings(), "b": InputSettings(), "c": InputSettings(period=period)}
    made = Structure(X, inputs, ModelSettings(form=form), 0)
    return made.with_size(run_sizes(Y), Parameters(np.array([0.6, 0.9, 2]), 1e-11)) if form == SIZED else made


def some_parameters(model):
    start = model.space.vector(model.two_scales.start())
    return model.space.parameters(start + 0.4 * np.random.default_rng(2).standard_normal(len(start)))


@pytest.fixture(scope="module")
def emulator():
    return pp.fit(X, Y)


def test_the_weighted_likelihood_is_the_textbook_one_of_two_sheared_scales():
    model = structure("two_scales")
    parameters, spans, shear = some_parameters(model), np.ptp(X, axis=0), np.eye(3)
    shear[shear == 0] = parameters.shape[4:]
    gaps, share = (X[:, None] - X[None]) / spans @ shear.T, 1 / (1 + np.exp(-parameters.shape[3]))
    long = 5**0.5 * np.linalg.norm(gaps * spans / parameters.ranges, axis=-1)
    short = 3**0.5 * np.linalg.norm(gaps * np.exp(parameters.shape[:3]), axis=-1)
    r = (1 - share) * (1 + long + long**2 / 3) * np.exp(-long) + share * (1 + short) * np.exp(-short)
    np.testing.assert_allclose(model.correlation.between(X, X, parameters), r, atol=1e-12)
    r += parameters.nugget * np.eye(48)
    expected = sum(cell.std() * textbook.log_likelihood(r, np.ones((48, 1)), cell[:, None]) for cell in Y.T[::9])
    assert batch_likelihood(model, Y[:, ::9], [np.arange(48)])(parameters)[0] == pytest.approx(expected)


@pytest.mark.parametrize("form", ["two_scales", SIZED])
@pytest.mark.parametrize(("period", "batch"), [(None, 48), (1.0, 16)])
def test_gradient_matches_finite_differences(form, period, batch):
    model = structure(form, period)
    sample, batches = CellSample.of(Y, 0, 20, 0), random_batches(48, batch, 0)
    posterior = sample_posterior(model, sample, Transform("sqrt", True), batches)
    point = model.space.vector(some_parameters(model))
    expected = textbook.gradient(lambda vector: posterior.log_density(vector)[0], point)
    np.testing.assert_allclose(posterior.log_density(point)[1], expected, rtol=1e-5, atol=1e-5)


def test_leaving_a_run_out_leaves_its_size_out_too():
    model = structure(SIZED)
    parameters = some_parameters(model)
    solver = dense_solver(model, parameters)
    for run in (0, 17, int(run_sizes(Y).argmax())):
        others = np.delete(np.arange(48), run)
        refit = dense_solver(model.of_runs(others), parameters)
        weights, factor = refit.weights(X[run : run + 1])
        miss = Y[run] - weights[0] @ Y[others]
        # The size's variance is estimated anew, which moves the result a little.
        np.testing.assert_allclose(solver.residuals(Y)[run], miss, atol=0.02 * np.abs(miss).max())
        assert 1 / solver.precision[run] == pytest.approx(factor[0] + parameters.nugget, rel=0.25)


def test_the_sizes_own_error_is_added_by_the_delta_method():
    model = structure(SIZED)
    solver = dense_solver(model, parameters := some_parameters(model))
    known = model.size.appended(NEW[:5])
    moved = model.correlation.between(known[:1], known[:1] + np.array([0, 0, 0, 1e-4]), parameters).item()
    size_variance = textbook.kriging(X, run_sizes(Y)[:, None], NEW[:5], np.array([0.6, 0.9, 2]), 1e-11)
    added = 2 * (1 - moved) / 1e-8 * size_variance[1].diagonal() * size_variance[2]
    np.testing.assert_allclose(solver.weights(NEW[:5])[1] - DenseSolver.weights(solver, known)[1], added, rtol=0.01)


def test_a_left_out_runs_scale_comes_from_errors_made_without_it():
    model = structure("two_scales")
    parameters = some_parameters(model)
    solver = dense_solver(model, parameters)
    found, near = (
        left_out_squares(solver, solver.residuals(Y), 0.3),
        local_weights(solver, None, 1 / solver.precision, 0.3),
    )
    for run in (0, 17):
        others = np.delete(np.arange(48), run)
        refit = dense_solver(model.of_runs(others), parameters)
        expected = near[run, others] @ (refit.residuals(Y[others]) ** 2 * refit.precision[:, None])
        np.testing.assert_allclose(found[run], expected, rtol=1e-6, atol=1e-12)


def test_the_default_finds_and_names_the_combination_that_matters(emulator):
    summary, product = emulator.summary, pp.fit(X, Y, form="product")
    ours, theirs = (each.validate(NEW, coast(NEW)).scores["rmse"] for each in (emulator, product))
    assert (summary["form"], list(emulator.ranges)) == (SIZED, ["x0", "x1", "x2"])
    assert ours < 0.6 * theirs
    assert summary["combinations"][0]["weights"] == pytest.approx({"x0": 1, "x1": 0.5}, abs=0.03)
    assert "changes most along x0 + 0.5" in " ".join(summary["explanation"])
    assert {row["form"] for row in summary["candidates"]} == {"product", "two_scales", SIZED}


@pytest.mark.parametrize(
    "key",
    [
        {"kernel": "matern_5_2"},
        {"estimator": "posterior_mode"},
        {"prior": "jointly_robust"},
        {"solver": "auto"},
        {"emulator": "parallel_partial"},
        {"max_ranges": 1e9},
        {"inputs": {0: {"kernel": "matern_5_2"}}},
    ],
)
def test_naming_a_part_of_the_papers_model_asks_for_it(key):
    ours, product = pp.fit(X, Y, starts=1, **key), pp.fit(X, Y, starts=1, form="product")
    assert ours.summary["form"] == "product"
    np.testing.assert_array_equal(ours.predict(NEW)["upper"], product.predict(NEW)["upper"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"form": "two_scales", "kernel": "gaussian"}, 'kernel is for form = "product"'),
        ({"form": "two_scales", "inputs": {0: {"kernel": "gaussian"}}}, "its own kernel"),
        ({"form": SIZED, "nugget": 0}, "estimated nugget"),
    ],
)
def test_a_form_that_cannot_be_had_is_refused(settings, message):
    with pytest.raises(pp.InputError, match=message):
        pp.fit(X, Y, starts=1, **settings)


def test_a_zero_nugget_still_interpolates():
    emulator = pp.fit(X, Y, nugget=0)
    assert emulator.summary["form"] == "two_scales"
    np.testing.assert_allclose(emulator.predict(X)["median"], Y, atol=1e-6)


def test_a_sized_model_is_saved_whole(emulator, tmp_path):
    emulator.save(tmp_path / "model.zarr")
    loaded = pp.load(tmp_path / "model.zarr")
    np.testing.assert_allclose(loaded.predict(NEW)["upper"], emulator.predict(NEW)["upper"], atol=1e-7)
    assert loaded.validate().scores["interval_score"] == pytest.approx(emulator.validate().scores["interval_score"])


def test_the_analyses_work_with_a_size(emulator):
    def variance_from(column):
        changed = np.where(np.arange(3) == column, NEW[::-1], NEW)
        return (
            np.mean((np.sqrt(coast(NEW)) - np.sqrt(coast(changed))) ** 2) / 2 / np.sqrt(coast(NEW)).var(axis=0).mean()
        )

    np.testing.assert_allclose(pp.sensitivity(emulator)["overall_total"], list(map(variance_from, range(3))), atol=0.1)
    draws, predicted = emulator.sample(NEW[:3], 4000)[..., 0], emulator.predict(NEW[:3]).isel(output=0)
    np.testing.assert_allclose(draws.var("draw"), predicted["variance"], rtol=0.15)
    curve = pp.suggest(emulator, 2).learning_curve["rmse"]
    assert curve[12] > 2 * curve[48]


def test_the_regressor_has_the_same_default(emulator):
    np.testing.assert_allclose(pp.PPGaSPRegressor().fit(X, Y).predict(NEW), emulator.predict(NEW)["mean"])


def test_the_sizes_of_many_events_take_no_matrix_of_events_by_runs():
    x = np.random.default_rng(0).random((60, 2))
    y = np.maximum(3 * x[:, :1] - np.linspace(0, 2, 200) * (0.5 + x[:, 1:]), 0)
    emulator, peaks = pp.fit(x, y, form="two_scales_and_size"), []
    uniform = {"distribution": "uniform", "low": 0.1, "high": 0.9}
    asked = {"rate": 1, "years": 1, "thresholds": 1, "inputs": {"x0": uniform, "x1": uniform}}
    real = Model.nearest_runs

    def measured(model, runs, events):
        tracemalloc.start()
        found = real(model, runs, events)
        peaks.append((len(events), tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Model, "nearest_runs", measured)
        emulator.hazard(**asked, samples=65_536)
    events, peak = max(peaks)
    assert events == 65_536 and peak < 8 * events * len(x) / 2
