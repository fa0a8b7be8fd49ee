"""Priors, observed inputs and L2 calibration, against closed forms and quadrature."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import synthetic
from calibration_coverage import PLACES, fitted, plume
from scipy import stats

import ppgasp_core as pp
from ppgasp_core.analysis.calibration import Measurements
from ppgasp_core.analysis.calibration_events import EventCalibration
from ppgasp_core.analysis.calibration_rehearsal import left_out

CELLS = np.arange(20)
SLOPES = np.array([np.ones(20), np.linspace(0, 2, 20), np.cos(CELLS / 2)])
RANGES = {"volume": (4, 8), "friction": (5, 25), "depth": (0, 1)}


@pytest.fixture(scope="module")
def linear():
    """An emulator without error."""
    unit = stats.qmc.LatinHypercube(3, rng=0).random(30)
    x = pd.DataFrame(np.vstack([unit, np.zeros(3), np.ones(3)]) * [4, 20, 1] + [4, 5, 0], columns=list(RANGES))
    return pp.fit(x, x.to_numpy() @ SLOPES - 99, trend="linear", intervals="student", form="product", starts=1)


def measured(truth, count=20):
    return {"output": CELLS[:count], "value": (truth @ SLOPES - 99)[:count]}


def assert_moments(draws, values, weights):
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


def test_a_normal_prior_and_events_give_the_conjugate_posterior(linear):
    volumes = np.tile([5.0, 7.5, 6.0, 5.0], 5)
    table = {"output": CELLS, "volume": volumes, "value": volumes + [12, 0.5] @ SLOPES[1:] - 99}
    priors = {"friction": stats.norm(14, 0.5), "depth": 0.5}
    found = pp.calibrate(linear, table, noise_sd=2, priors=priors, observed=["volume"], steps=150)
    told = SLOPES[1] @ SLOPES[1] / 4
    mean, sd = (12 * told + 14 * 4) / (told + 4), (told + 4) ** -0.5
    assert_moments(found.posterior["friction"], np.array([mean - sd, mean + sd]), None)
    assert "volume" not in found.posterior
    assert found.summary["observed"] == {"volume": [5, 7.5, 6]}
    np.testing.assert_allclose(found.field["field"], [5, mean, 0.5] @ SLOPES - 99, atol=0.4)
    assert found.field.attrs["observed_volume"] == 5


@pytest.mark.slow
def test_a_friction_law_on_a_pareto_volume_gives_the_posterior_of_quadrature(linear):
    priors = {
        "friction": {"distribution": "friction_law", "given": "volume", "intercept": 0, "slope": -0.1, "sd": 0.03},
        "volume": {"distribution": "log10_pareto", "shape": 0.5, "low": 5},
    }
    table = measured(np.array([7, 12, 0.5]), 6)
    found = pp.calibrate(linear, table, noise_sd=2, priors=priors, fixed={"depth": 0.5}, steps=400)
    volume, log_tangent = np.meshgrid(np.linspace(5, 8, 300), np.linspace(-1, -0.35, 300))
    friction = np.degrees(np.arctan(10**log_tangent))
    gaps = np.stack([volume - 7, friction - 12], axis=-1) @ SLOPES[:2, :6]
    prior = 10 ** (-0.5 * volume) * stats.norm.pdf(log_tangent, -0.1 * volume, 0.03)
    for name, values in (("volume", volume), ("friction", friction)):
        assert_moments(found.posterior[name], values, prior * np.exp(-np.sum(gaps**2, axis=-1) / 8))
    assert any("range of volume (4 to 8)" in text for text in found.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [3, 0.1])
def test_a_table_is_reweighted_by_the_likelihood(linear, noise):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"volume": random.uniform(4, 8, 300), "weight": random.random(300) ** 3})
    rows["friction"] = 2 * rows["volume"] + random.normal(0, 0.5, 300)
    table = measured(np.array([6, 12, 0.5]), 8)
    found = pp.calibrate(linear, table, noise_sd=noise, priors=rows, fixed={"depth": 0.5}, steps=400)
    assert found.posterior.to_dataframe().merge(rows).shape[0] == found.posterior["volume"].size
    assert any("of the table's rows" in text for text in found.summary["warnings"]) == (noise < 1)
    if noise > 1:
        gaps = (rows[["volume", "friction"]].to_numpy() - [6, 12]) @ SLOPES[:2, :8] / noise
        weights = rows["weight"] * np.exp(-np.sum(gaps**2, axis=1) / 2)
        assert_moments(found.posterior["friction"], rows["friction"], weights)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "concentration"), [(170, 0.5), (10, 20)])
def test_a_direction_and_a_choice_give_the_posterior_of_quadrature(mean, concentration):
    def simulator(angle, wet):
        return np.stack([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0.4 * wet], axis=-1) - 9

    x = pd.DataFrame({"angle": np.arange(40) * 9.0, "soil": ["dry", "wet"] * 20})
    emulator = pp.fit(x, simulator(x["angle"], x["soil"] == "wet"), inputs={"angle": {"period": 360}}, starts=1)
    priors = {
        "angle": {"distribution": "von_mises", "mean": mean, "concentration": concentration},
        "soil": {"dry": 0.8, "wet": 0.2},
    }
    values = simulator(-10, 1)
    found = pp.calibrate(emulator, {"output": range(3), "value": values}, noise_sd=0.3, priors=priors, steps=400)
    angle, wet = np.meshgrid(np.arange(-180.0, 180), [0, 1])
    mass = np.exp(concentration * np.cos(np.radians(angle - mean))) * np.where(wet, 0.2, 0.8)
    mass *= stats.norm.pdf(simulator(angle, wet), values, 0.3).prod(axis=-1)
    draws = found.posterior["angle"]
    assert_moments(draws - 360 * (draws.mean() > 180), angle, mass)
    assert found.summary["categories"]["soil"]["wet"] == pytest.approx(mass[1].sum() / mass.sum(), abs=0.06)


@pytest.mark.slow
def test_a_posterior_against_the_cut_of_a_prior_is_not_silent(linear):
    options = {"priors": {"volume": stats.norm(6, 0.55)}, "fixed": {"friction": 12, "depth": 0.5}, "steps": 50}
    found = pp.calibrate(linear, measured(np.array([8.1, 12, 0.5])), noise_sd=0.3, **options)
    assert found.posterior["volume"].max() <= 8 + 1e-6
    assert any("lies against that edge" in text for text in found.summary["warnings"])


@pytest.mark.slow
def test_an_event_beyond_the_runs_and_an_unused_column_draw_warnings(linear):
    table = measured(np.array([6, 12, 0.5]), 2) | {"volume": [6, 9], "Depth": [0.1, 0.2]}
    warnings = " ".join(pp.calibrate(linear, table, noise_sd=3, observed=["volume"], steps=50).summary["warnings"])
    assert "beyond the runs in volume" in warnings
    assert "column for depth, which was ignored" in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"volume": stats.norm(1e6, 1e5)}}, r"100% of the prior lies beyond the range of volume \(4 to 8\)"),
        ({"priors": {"volum": stats.norm()}}, "calibrate.priors: 'volum' is not an input"),
        ({"priors": {"volume": {"distribution": "nrm"}}}, "calibrate.priors.volume: there is no distribution"),
        ({"priors": {"volume": {"distribution": "log10_pareto", "shape": "catalogue", "low": 5}}}, "goes together"),
        ({"priors": {"volume": stats.norm(6)}, "method": "l2"}, "takes no priors"),
        ({"observed": ["volume"], "fixed": {"volume": 5}}, "named twice"),
        ({"observed": ["depth"]}, "no column 'depth'"),
        ({"observed": ["volume"], "fixed": {"friction": 9, "depth": 0}}, "fixed or observed"),
        (
            {
                "observed": ["volume"],
                "priors": {
                    "friction": {"distribution": "friction_law", "given": "volume", "intercept": 0, "slope": 0, "sd": 1}
                },
            },
            "the events share one",
        ),
    ],
)
def test_mistakes_are_named(linear, options, message):
    with pytest.raises(pp.InputError, match=message):
        pp.calibrate(linear, measured(np.array([6, 12, 0.5])) | {"volume": [6] * 20}, **options)


@pytest.fixture(scope="module")
def three_events():
    """Two of them all but the same, each measured at the same four cells."""
    emulator, cells = fitted(plume, 3, 25), np.tile([50, 60, 70, 80], 3)
    model = emulator._fitted.model
    values = Measurements(plume(np.full((1, 3), 0.4))[0, cells], np.full(12, 0.01), PLACES[cells, None])
    events = {"observed": [0], "events": np.array([[0.4], [0.4001], [0.7]]), "event_of": np.repeat(range(3), 4)}
    y = plume(model.structure.x)[:, cells]
    return emulator, EventCalibration(model.cells(y), values, emulator._fitted.box, {"x0": 0.4}, "gasp", **events)


def test_like_events_repeat_the_emulators_error(three_events):
    (emulator, problem), point = three_events, np.array([[0.3, 0.6]])
    (mean,), (covariance,) = problem.emulated(point)
    expected = emulator.predict(np.array([[centre, 0.3, 0.6] for centre in (0.4, 0.4001, 0.7)]))
    np.testing.assert_allclose(mean, expected["mean"].values[:, 50:81:10].ravel(), rtol=1e-5)
    np.testing.assert_allclose(covariance.diagonal(), expected["variance"].values[:, 50:81:10].ravel(), rtol=1e-4)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert correlation[:4, 4:8].diagonal().min() > 0.9
    assert np.abs(correlation[:4, 8:]).max() < 0.7
    assert np.linalg.eigvalsh(correlation).min() > -1e-9


def test_the_discrepancy_varies_with_place_and_event(three_events):
    def matern(values, length):
        t = np.sqrt(5) * np.abs(values[:, None] - values) / length
        return (1 + t + t**2 / 3) * np.exp(-t)

    problem, point = three_events[1], np.array([[0.3, 0.6, 0, np.log(0.2), np.log(0.5)]])
    places, centres = problem.measured.positions, np.repeat([0.4, 0.4001, 0.7], 4)
    bias = problem.measured.values.var() * matern(places[:, 0], 0.2) * matern(centres, 0.5)
    np.testing.assert_allclose(problem.noise_and_discrepancy(point)[0], bias + 1e-4 * np.eye(12), atol=1e-9)
    gaps, covariance = problem._gaps(point)
    found = problem.predictor(point).of(problem.cells, places)["discrepancy"]
    np.testing.assert_allclose(found[:4], bias[:4] @ np.linalg.solve(covariance[0], gaps[0]), atol=1e-8)


def test_each_event_is_rehearsed_by_its_own_run(three_events):
    problem, runs = three_events[1], [3, 3, 11]
    ((gap, slopes, covariance),) = left_out(problem, np.array([runs]))
    for event, run in enumerate(runs):
        own = slice(4 * event, 4 * event + 4)
        ((gaps, all_slopes, alone),) = left_out(replace(problem, event_of=np.zeros(12, int)), np.array([[run]]))
        np.testing.assert_allclose(gap[own], gaps[own], atol=1e-9)
        np.testing.assert_allclose(slopes[:, own], all_slopes[:, own], atol=1e-9)
        np.testing.assert_allclose(covariance(0.1)[own, own], alone(0.1)[own, own], atol=1e-9)
    np.testing.assert_allclose(covariance(0.1)[:4, 4:8], covariance(0.1)[:4, :4], atol=1e-9)


def test_l2_gives_the_projection_of_reality_and_its_standard_errors(linear):
    real = [6, 12, 0.5] @ SLOPES - 99 + 0.5 * np.linspace(-1, 1, 20) ** 2
    found = pp.calibrate(linear, {"output": CELLS, "value": real}, noise_sd=0.02, method="l2", steps=100)
    closest, errors = np.linalg.lstsq(SLOPES.T, real + 99)[0], 0.02 * np.diag(np.linalg.inv(SLOPES @ SLOPES.T)) ** 0.5
    for name, value, error in zip(RANGES, closest, errors, strict=True):
        assert_moments(found.posterior[name], np.array([value - error, value + error]), None)
    np.testing.assert_allclose(found.field["field"], real, atol=0.04)


@pytest.mark.slow
def test_l2_finds_the_minimiser_where_no_input_fits_reality():
    def error(theta):
        return np.sqrt(theta**2 - theta + 1) * (np.sin(theta * places) + np.cos(theta * places))

    places, theta, grid = np.linspace(0, 2 * np.pi, 51), np.linspace(-1, 1, 40)[:, None], np.linspace(-1, 1, 8001)
    real, errors = np.exp(places / 10) * np.sin(places), error(grid[:, None])
    noises = np.random.default_rng(0).normal(0, 0.1, (400, 51))
    noises[0] *= 0.1 / noises[0].std()
    minimisers = grid[np.argmin(np.sum(errors**2, axis=1) + 2 * noises @ errors.T, axis=1)]
    table = {"output": range(51), "value": real + noises[0]}
    found = pp.calibrate(pp.fit(theta, real - error(theta), starts=1), table, method="l2", steps=100).posterior
    assert float(found["x0"].mean()) == pytest.approx(minimisers[0], abs=0.3 * minimisers.std())
    assert float(found["x0"].std()) == pytest.approx(minimisers.std(), rel=0.2)
    assert float(found["noise_sd"].median()) == pytest.approx(0.1, rel=0.15)


@pytest.mark.slow
def test_l2_intervals_are_wide_for_inputs_that_cannot_be_told_apart(linear):
    table = {"output": [10] * 4, "value": [([6, 12, 0.5] @ SLOPES - 99)[10]] * 4}
    found = pp.calibrate(linear, table, noise_sd=0.01, method="l2", fixed={"depth": 0.5}, steps=50).summary
    assert found["parameters"]["volume"]["upper"] - found["parameters"]["volume"]["lower"] > 3


@pytest.mark.slow
def test_a_study_with_events_and_a_table_as_its_prior(tmp_path, monkeypatch):
    project = synthetic.Project(tmp_path / "study", runs=40)
    fields = synthetic.flow({"size": [1.5, 2.5], "angle": [100, 100]})
    rows = [
        {"x": synthetic.X[column], "y": synthetic.Y[row], "size": size, "value": field[row, column]}
        for size, field in zip((1.5, 2.5), fields, strict=True)
        for row, column in ((4, 3), (8, 4), (7, 6), (6, 2))
    ]
    pd.DataFrame(rows).to_csv(project.folder / "seen.csv", index=False)
    pd.DataFrame({"angle": np.linspace(40, 200, 500)}).to_csv(project.folder / "prior.csv", index=False)
    priors = {"angle": {"distribution": "table", "file": "prior.csv"}}
    calibrate = {"measurements": "seen.csv", "noise_sd": 0.05, "steps": 60, "observed": ["size"], "priors": priors}
    inputs = synthetic.HAZARD["inputs"] | {"angle": {"distribution": "calibration"}}
    monkeypatch.chdir(tmp_path)
    project.write(calibrate=calibrate, hazard=synthetic.HAZARD | {"inputs": inputs}).run()
    draws = pd.read_csv(project.out / "calibration.csv")
    assert list(draws) == ["angle"]
    assert draws["angle"].median() == pytest.approx(100, abs=5)
    np.testing.assert_allclose(project.open("calibration")["field"], fields[0], atol=0.15)
    assert project.open("calibration").attrs["observed_size"] == 1.5
    assert "size is observed, so it has no posterior" in (project.out / "report.html").read_text()
    assert "prior.csv" in json.dumps(project.json("manifest")["inputs"])

    pd.DataFrame({"angle": np.linspace(110, 200, 400)}).to_csv(project.folder / "prior.csv", index=False)
    project.run("calibrate")
    assert pd.read_csv(project.out / "calibration.csv")["angle"].min() >= 110

    inputs["size"] = {"distribution": "calibration"}
    with pytest.raises(pp.InputError, match="hazard.inputs.size: calibrate.observed names it, so it has no posterior"):
        project.write(calibrate=calibrate, hazard=synthetic.HAZARD | {"inputs": inputs}).run()
