"""Calibrated counting, and the check of the map, against simulators that can be run directly."""

import json

import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy import stats
from synthetic import HAZARD, Project, X, Y

import ppgasp_core as pp
from ppgasp_core.hazard.exceedance import Exceedance

DISTANCES = np.linspace(0, 6, 60)
UNIFORM = {"distribution": "uniform", "low": 0.01, "high": 0.99}
TABLE = {"distribution": "table", "file": "events.csv", "weights": "w"}


def runout(x, random):
    """A flow whose reach has noise, as from an input that was left out."""
    reach = (1 + 2 * x[:, :1]) * np.exp(0.15 * random.standard_normal((len(x), 1)))
    return np.maximum(reach - DISTANCES * (0.6 + 0.4 * x[:, 1:]), 0)


def lobes(x, random=None):
    """Without noise, but with more turns than a few dozen runs can follow."""
    cells = np.random.default_rng(7).random((3, 400))
    wiggle = 0.25 * np.sin(14 * (cells[0] * x[:, :1] + cells[1] * x[:, 1:]) + 20 * cells[0])
    return np.maximum(2 * x[:, :1] + 0.3 * x[:, 1:] + wiggle - 1.8 * cells[2], 0)


class Toy:
    def __init__(self, folder, simulator, runs):
        self.project, self.simulator, self.random = Project(folder), simulator, np.random.default_rng(0)
        x = stats.qmc.LatinHypercube(2, rng=0).random(runs)
        pd.DataFrame(x, columns=["a", "b"]).to_csv(folder / "x.csv", index=False)
        np.save(folder / "y.npy", simulator(x, self.random))

    def run(self, stage="hazard", model=None, validation=None, **hazard):
        usual = {"rate": 10, "years": [1], "thresholds": [0.5], "inputs": {"a": UNIFORM, "b": UNIFORM}}
        self.project.write(
            runs={"design": "x.csv", "files": None, "stack": "y.npy", "crs": None},
            inputs={"size": None, "angle": None, "a": {}, "b": {}},
            model=model or {},
            validation=validation,
            hazard=usual | hazard,
        )
        return self.project.run(stage)

    def maps(self, **settings):
        self.run(**settings)
        return self.project.open("hazard").isel(years=0)

    def counted(self, threshold):
        return 1 - np.exp(-10 * (np.load(self.project.folder / "y.npy") > threshold).mean(axis=0))

    def truth(self, threshold=0.5):
        x = 0.01 + 0.98 * stats.qmc.Sobol(2, rng=1).random(1 << 15)
        return 1 - np.exp(-10 * (self.simulator(x, self.random) > threshold).mean(axis=0))


def map_error(ours, true):
    ours = np.ravel(ours)
    return np.abs(ours - true)[(true > 0) | (ours > 0.01)].mean()


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return Toy(tmp_path_factory.mktemp("noisy"), runout, 300)


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    return Toy(tmp_path_factory.mktemp("rough"), lobes, 40)


def test_the_table_recovers_a_known_law_though_dry_values_hide_its_lower_part():
    random = np.random.default_rng(0)
    mean, scale = random.uniform(-0.5, 1.5, 400_000), random.uniform(0.05, 0.4, 400_000)
    truth = np.maximum(mean + scale * stats.skewnorm.rvs(4, size=len(mean), random_state=random), 0)
    thresholds = np.array([0, 0.3, 1.2])
    found = Exceedance.calibrate(truth, mean, scale, True).chances(mean, scale, thresholds)
    assert np.abs(found - stats.skewnorm.sf((thresholds[:, None] - mean) / scale, 4)).mean(axis=1).max() < 0.004


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_noise_is_part_of_the_map(noisy, threshold):
    true = noisy.truth(threshold)
    ours, medians = (
        noisy.maps(thresholds=[threshold], counting=way)["probability"] for way in ("calibrated", "median")
    )
    assert map_error(ours, true) < map_error(medians, true) / 2
    # The far cells are reached by a few lucky runs, so no method does much better than counting those.
    assert map_error(ours, true) < 2 * map_error(noisy.counted(threshold), true)


@pytest.mark.parametrize(
    "model",
    [
        {"solver": "vecchia"},
        {"solver": "compact"},
        {"solver": "predictive_process", "knots": 30},
        {"emulator": "principal_components", "components": 4},
        {"intervals": "student"},
    ],
    ids=str,
)
def test_every_solver_is_calibrated(noisy, model):
    true = noisy.truth()
    assert map_error(noisy.maps(model=model, samples=2048)["probability"], true) < 0.03
    assert noisy.project.json("hazard")["counting"] == "calibrated"


def test_an_imperfect_emulators_map_is_near_the_simulators_and_says_how_near(rough):
    true = rough.truth(1)
    maps = rough.maps(thresholds=[1]).isel(threshold=0)
    error, compared = map_error(maps["probability"], true), (true > 0) | (maps["probability"].values > 0.01)
    assert error < map_error(rough.counted(1), true) / 2
    low, high = (maps[f"probability_{side}"].values[compared] for side in ("lower", "upper"))
    assert np.mean((low - 1e-3 <= true[compared]) & (true[compared] <= high + 1e-3)) > 0.9
    # An exact 95% interval of a normal error is 4.9 mean errors wide.
    assert np.mean(high - low) < 8 * error
    result = rough.run("validate", thresholds=[1])
    for estimate in (rough.project.json(name)["maps"][0]["error"] for name in ("validation", "hazard")):
        assert error / 2 < estimate < 2 * error
    assert "estimated map error" in str(result)


@pytest.mark.parametrize("events", [60, None], ids=["table", "sampled"])
def test_levels_agree_with_the_probabilities(noisy, events):
    table = pd.DataFrame(np.random.default_rng(3).random((events or 1, 3)), columns=["a", "b", "w"])
    table.to_csv(noisy.project.folder / "events.csv", index=False)
    settings = {"levels": [0.5, 0.95]} | ({"inputs": {"a": TABLE, "b": TABLE}} if events else {})
    cells = [0, 12, 24, 36]
    levels = noisy.maps(**settings)["level"].values[:, cells]
    chances = noisy.maps(thresholds=levels.ravel().tolist(), **settings)["probability"].values
    np.testing.assert_allclose(chances[np.arange(8), cells * 2], np.repeat([0.5, 0.05], 4), rtol=0.04)


def test_with_the_held_out_runs_as_events_the_check_is_the_maps_true_error(rough):
    events = pd.DataFrame(np.random.default_rng(4).random((80, 3)), columns=["a", "b", "w"])
    events.to_csv(rough.project.folder / "events.csv", index=False)
    np.save(rough.project.folder / "held.npy", y := lobes(events.to_numpy()[:, :2]))
    settings = {"inputs": {"a": TABLE, "b": TABLE}, "validation": {"design": "events.csv", "stack": "held.npy"}}
    ours = rough.maps(thresholds=[1], **settings)["probability"].values[0]
    (found,) = rough.run("validate", thresholds=[1], **settings).summaries["validate"]["scores"]["maps"]
    true = 1 - np.exp(-10 * np.average(y > 1, 0, events["w"]))
    expected = {
        "error": map_error(ours, true),
        "bias": (ours - true)[(true > 0) | (ours > 0.01)].mean(),
        "missed": np.mean(ours[true >= 0.1] < 0.1),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert found["reliability"][-1]["cells"] == (ours > 0.9).sum()


def test_sites_are_their_cells_and_a_region_is_its_likeliest_cell_in_each_event(project):
    events = synthetic.design(1, seed=5).assign(size=1.8, angle=300, w=1)
    events.to_csv(project.folder / "events.csv", index=False)
    town = np.zeros((10, 14))
    town[:2, 7:12] = 1
    (project.folder / "town.asc").write_text(synthetic.esri_text(town))
    edge = float(synthetic.flow(events)[0][town > 0].max())
    places = {"sites": {"a": {"x": X[7], "y": Y[1]}}, "regions": {"town": "town.asc"}}
    hazard = HAZARD | places | {"thresholds": [edge, -1, 9], "inputs": {"size": TABLE, "angle": TABLE}}
    project.write(hazard=hazard, cluster={"tile_cells": 14}).run("hazard")
    maps, result = project.open("hazard")["event_probability"].values, project.json("hazard")
    likeliest = maps[:, town > 0].max(axis=1)
    assert 0.02 < likeliest[0] < 0.98
    np.testing.assert_allclose(likeliest[1:], [1, 0], atol=1e-4)
    np.testing.assert_allclose(result["regions"]["town"]["event_probability"], likeliest, atol=1e-5)
    site = result["sites"]["a"]
    assert (np.diff(site["event_probability"]) <= 1e-7).all()
    assert site["event_probability"][site["thresholds"].index(edge)] == pytest.approx(maps[0, 1, 7], abs=1e-4)


def test_with_too_few_runs_medians_are_counted_and_it_is_said(tmp_path):
    toy = Toy(tmp_path, lobes, 15)
    with pytest.warns(pp.StudyWarning, match="Too few runs or cells to calibrate the counting"):
        ours = toy.maps(samples=256)
    assert toy.project.json("hazard")["counting"] == "median"
    np.testing.assert_array_equal(ours["probability"], toy.maps(samples=256, counting="median")["probability"])


def test_hazard_alone_warns_of_a_worthless_emulator_and_a_whole_study_warns_once(tmp_path):
    toy = Toy(tmp_path, lambda x, random: random.random((len(x), 30)), 24)
    for stage in ("hazard", "report"):
        with pytest.warns(pp.StudyWarning) as seen:
            toy.run(stage, samples=256)
        assert sum("This emulator is poor" in str(warning.message) for warning in seen) == 1


def test_a_manifest_from_before_calibrated_counting_is_reproduced(rough, tmp_path):
    from ppgasp_flows.cli import main

    rough.run(model={"form": "product"}, counting="median", samples=256)
    manifest = rough.project.json("manifest")
    del manifest["study"]["hazard"]["counting"], manifest["study"]["model"]["form"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert main(["reproduce", str(tmp_path / "manifest.json"), "--out", str(tmp_path / "again")]) == 0
