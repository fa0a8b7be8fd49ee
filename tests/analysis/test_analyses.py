"""Design, suggested runs, sensitivity, calibration and the comparison of emulators."""

import functions
import numpy as np
import pandas as pd
import pytest
import synthetic
import textbook
import xarray as xr
from ppgasp_flows.cli import main
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import pdist
from synthetic import HAZARD, X, Y

import ppgasp_core as pp
from ppgasp_core.analysis.next_runs import map_stakes
from ppgasp_core.emulator import comparison
from ppgasp_core.gp.kernels.interface import Parameters
from ppgasp_core.gp.prediction.transforms import Transform
from ppgasp_core.gp.settings import InputSettings, ModelSettings
from ppgasp_core.gp.structure import Structure
from ppgasp_core.hazard.occurrence import Rate

PERIODIC = {"angle": {"period": 360}}


@pytest.fixture(scope="module")
def flows():
    train = synthetic.design(80)
    return pp.fit(train, synthetic.stack(train), inputs=PERIODIC, transform="sqrt")


def test_maximin_design_is_latin_and_spread():
    table = pp.design({"a": (0, 1), "b": (1e9, 2e9), "c": (-1, 0)}, 30)
    unit = (table[["a", "b", "c"]].to_numpy() - [0, 1e9, -1]) / [1, 1e9, 1]
    np.testing.assert_array_equal(np.sort((unit * 30).astype(int), axis=0).T, np.tile(np.arange(30), (3, 1)))
    assert pdist(unit).min() > 1.3 * max(pdist(functions.latin_hypercube(30, 3, seed)).min() for seed in range(200))


def test_design_command_writes_the_table_that_ingest_reads(project, capsys):
    project.write(inputs={"size": {"low": 1, "high": 3}})
    assert main(["design", str(project.study)]) == 2
    assert "exists already" in capsys.readouterr().err
    (project.folder / "train.csv").unlink()
    assert main(["design", str(project.study), "--runs", "16", "--method", "sobol"]) == 0
    project.run("ingest")
    inputs = project.open("runs")["inputs"].values
    np.testing.assert_array_equal(
        np.sort((inputs - [1, 0]) // [2 / 16, 360 / 16], axis=0).T, np.tile(np.arange(16), (2, 1))
    )


def test_sobol_indices_of_the_ishigami_function():
    x = functions.latin_hypercube(300, 3, 0)
    box = {column: {"low": 0, "high": 1} for column in range(3)}
    y = np.column_stack([functions.ishigami(x), 2 * functions.ishigami(x[:, [1, 0, 2]]), np.ones(300)])
    found = pp.sensitivity(pp.fit(x, y, inputs=box))
    first, total = np.array([0.3139, 0.4424, 0]), np.array([0.5576, 0.4424, 0.2437])
    np.testing.assert_allclose(found["first_order"].T[:2], [first, first[[1, 0, 2]]], atol=0.02)
    np.testing.assert_allclose(found["total"].T[:2], [total, total[[1, 0, 2]]], atol=0.02)
    np.testing.assert_allclose(found["variance"], [13.845, 4 * 13.845, 0], rtol=0.02)
    np.testing.assert_allclose(found["overall_first_order"], (first + 4 * first[[1, 0, 2]]) / 5, atol=0.02)


def test_suggestions_fill_the_hole_in_a_design():
    train = synthetic.design(80).query("not 100 < angle < 200")
    found = pp.suggest(
        pp.fit(train, synthetic.stack(train), inputs={"angle": {"period": 360, "low": 0, "high": 360}}), 3
    )
    assert found.runs["angle"].between(100, 200).all()
    assert found.learning_curve["rmse"].is_monotonic_decreasing


def test_suggestions_follow_the_hazard(flows):
    northward = HAZARD["inputs"] | {"angle": {"distribution": "von_mises", "mean": 90, "concentration": 30}}
    pool = synthetic.design(200, seed=3, first_id=500)
    found = pp.suggest(flows, 5, hazard=HAZARD | {"inputs": northward}, candidates=pool)
    assert found.runs["angle"].between(55, 125).all()
    np.testing.assert_array_equal(pool.set_index("run").loc[found.runs.index.astype(int)], found.runs)


def test_an_events_stake_is_its_weight_times_its_chance_of_moving_the_map(flows):
    events, weights = synthetic.design(40, seed=4), np.random.default_rng(0).dirichlet(np.ones(40))
    found = flows.predict(events, variables=["latent_mean", "latent_variance"])
    mean, sd = (each.reshape(40, -1) for each in (found["latent_mean"].values, found["latent_variance"].values ** 0.5))
    above = stats.norm.sf(1, mean, np.maximum(sd, 1e-300))
    expected = weights * (np.minimum(above, 1 - above) @ (6 * np.exp(-6 * weights @ above)))
    cells, x = flows._model.cells(flows._runs.values.reshape(80, -1)), events[["size", "angle"]].to_numpy()
    np.testing.assert_allclose(map_stakes(cells, x, weights, np.ones(1), [3], Rate(2)), expected, rtol=1e-6)


def test_the_oracle_is_as_good_as_a_search_of_the_textbook_formula():
    x, y = textbook.smooth_runs(runs=60)
    model = Structure(x[:25], {"a": InputSettings(), "b": InputSettings()}, ModelSettings(), 0)
    split = comparison._Split(model, y[:25], x[25:], y[25:], Transform("none", False), -1)

    def error(logs):
        return np.sqrt(
            np.mean((textbook.kriging(x[:25], y[:25], x[25:], np.exp(logs[:2]), np.exp(logs[2]))[0] - y[25:]) ** 2)
        )

    best = minimize(error, np.log([0.1, 2, 0.1]), method="Nelder-Mead")
    parameters, found = comparison.oracle(split, Parameters(np.array([0.1, 2]), 0.1))
    assert found == pytest.approx(error(np.log([*parameters.ranges, parameters.nugget])))
    assert found == pytest.approx(best.fun, rel=0.03)


def measured(field, count=30, noise=0.03, seed=0):
    random = np.random.default_rng(seed)
    rows, columns = np.unravel_index(random.choice(np.flatnonzero(field > 0.1), count, replace=False), field.shape)
    return pd.DataFrame({"x": X[columns], "y": Y[rows], "value": field[rows, columns] + random.normal(0, noise, count)})


def test_calibration_of_a_linear_model_is_the_normal_posterior():
    x, slopes = functions.latin_hypercube(30, 2, 0), np.array([[1.0, 2, -1, 0.5], [0.5, -1, 3, 1]])
    emulator = pp.fit(x, x @ slopes - 5, trend="linear", intervals="student")
    found = pp.calibrate(emulator, {"output": range(4), "value": [0.4, 0.6] @ slopes - 5}, noise_sd=0.1, steps=600)
    draws = found.posterior.to_dataframe()
    assert found.summary["converged"]
    np.testing.assert_allclose(draws.mean(), [0.4, 0.6], atol=0.004)
    np.testing.assert_allclose(draws.cov(), 0.01 * np.linalg.inv(slopes @ slopes.T), rtol=0.15)


def test_calibration_across_the_cut_of_a_direction(flows):
    found = pp.calibrate(flows, measured(synthetic.flow({"size": [2.2], "angle": [359.5]})[0]), steps=300).summary[
        "parameters"
    ]
    assert found["size"]["lower"] < 2.2 < found["size"]["upper"] < found["size"]["lower"] + 0.15
    assert (359.5 - found["angle"]["lower"]) % 360 < found["angle"]["upper"] - found["angle"]["lower"] < 10
    assert found["noise_sd"]["lower"] < 0.03 < found["noise_sd"]["upper"]


@pytest.mark.slow
def test_a_discrepancy_predicts_a_biased_field_better(flows):
    simulated = synthetic.flow({"size": [2.6], "angle": [100]})[0]
    real = simulated + 0.4 * np.sin((X - X[0]) / 50) * np.cos((Y[:, None] - Y[0]) / 90)
    wet, errors = (real > 0.1) & (simulated > 0.1), {}
    for kind in ("none", "gasp", "scaled_gasp"):
        found = pp.calibrate(flows, measured(np.where(wet, real, 0)), noise_sd=0.03, discrepancy=kind, steps=150)
        errors[kind] = np.sqrt(np.mean((found.field["field"].values - real)[wet] ** 2))
        assert any("standard deviations from the best fits" in text for text in found.summary["warnings"]) == (
            kind == "none"
        )
    assert max(errors["gasp"], errors["scaled_gasp"]) < errors["none"] / 2


@pytest.mark.slow
def test_the_analyses_as_stages(project):
    import arviz

    measured(synthetic.flow({"size": [2.2], "angle": [100]})[0]).to_csv(project.folder / "seen.csv", index=False)
    calibrated = {"size": {"distribution": "calibration"}, "angle": {"distribution": "calibration"}}
    project.write(
        inputs={"size": {"low": 1, "high": 3}},
        calibrate={"measurements": "seen.csv", "noise_sd": 0.03, "steps": 60},
        hazard=HAZARD | {"years": [1], "thresholds": [1], "levels": [], "inputs": calibrated, "counting": "median"},
        suggest={"runs": 3},
        compare={"cells": 6},
        cluster={"tile_cells": 70},
    )
    assert project.run("sensitivity").built == ["ingest", "fit", "sensitivity"]
    printed = str(project.run())
    assert all(words in printed for words in ("one for each cell", "oracle", "ICML", "R-hat", "Learning curve"))
    page = (project.out / "report.html").read_text()
    assert all(f"<h2>{title}" in page for title in ("Sensitivity", "Calibration", "Design", "Next runs", "Comparison"))

    emulator = pp.load(project.out / "model.zarr")
    boxed = pp.fit(
        project.train,
        synthetic.stack(project.train).assign_attrs(crs=synthetic.CRS),
        inputs=PERIODIC | {"size": {"low": 1, "high": 3}},
        transform="sqrt",
        starts=1,
    )
    xr.testing.assert_allclose(project.open("sensitivity")["total"], pp.sensitivity(boxed)["total"], atol=1e-5)
    assert arviz.from_netcdf(project.out / "calibration.nc").posterior["size"].median() == pytest.approx(2.2, abs=0.1)
    draws = pd.read_csv(project.out / "calibration.csv")
    expected = (emulator.predict(draws, variables="median")["median"] > 1).mean("sample")
    np.testing.assert_allclose(project.open("hazard")["event_probability"][0], expected, atol=2e-3)
    suggested = pd.read_csv(project.out / "suggested.csv")
    assert (list(suggested), suggested["run"].tolist()) == (["run", "size", "angle"], [24, 25, 26])
    ranges = project.json("compare")["tables"]["Ranges"]
    assert ranges["oracle"]["rmse"] < 0.98 * ranges["estimated"]["rmse"]
    assert project.run().built == []
