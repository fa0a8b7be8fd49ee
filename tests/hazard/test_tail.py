"""Rare events, learned distributions and Monte Carlo errors, with an emulator that is exact."""

import json

import numpy as np
import pandas as pd
import pytest
from functions import latin_hypercube
from scipy import stats

import ppgasp_core as pp

UNIT = latin_hypercube(30, 2, 0)
EXACT = {"transform": "none", "trend": "linear", "inputs": {"v": {"scale": "linear"}}}


def emulator_of(v, cells=2):
    """The first cell is v itself."""
    return pp.fit({"v": v, "f": UNIT[:, 1]}, v[:, None] + np.outer(UNIT[:, 1], np.arange(cells)), **EXACT)


@pytest.fixture(scope="module")
def exact():
    return emulator_of(2 + 8 * UNIT[:, 0])


def first_cell(emulator, v, **keys):
    return emulator.hazard(**{"years": 1} | keys, inputs={"v": v, "f": 0.5}).isel(output=0, years=0)


def test_more_events_are_drawn_when_rare_ones_count(exact):
    thresholds, levels, law = [7, 7.1, 7.3], np.array([0.6, 0.99]), stats.norm(5, 0.5)
    maps = first_cell(exact, law, rate=1e4, thresholds=thresholds, levels=levels)
    np.testing.assert_allclose(maps["probability"], -np.expm1(-1e4 * law.sf(thresholds)), rtol=0.05)
    np.testing.assert_allclose(maps["level"], law.isf(-np.log(levels) / 1e4), atol=0.02)


def test_too_few_samples_are_named_and_never_give_a_sure_zero(exact):
    law = stats.norm(5, 0.5)
    with pytest.warns(pp.StudyWarning, match="512 samples are too few for 1e.04 events"):
        maps = first_cell(exact, law, rate=1e4, thresholds=7.1, samples=512, sampling="plain")
    assert maps["probability"] == 0
    assert min(maps["probability_error"], maps["probability_upper"]) > -np.expm1(-1e4 * law.sf(7.1))
    with pytest.warns(pp.StudyWarning, match="Give the table more rows"):
        first_cell(exact, pd.DataFrame({"v": law.rvs(50, 0)}), rate=1e4, thresholds=7.1)


@pytest.mark.parametrize("cells", [2, 20], ids=["medians", "chances"])
@pytest.mark.parametrize("shape", [3, 1.5, 0.8])
def test_levels_under_a_heavy_tail(shape, cells):
    emulator, levels = emulator_of(np.geomspace(1, 1e4, 30), cells), np.array([0.5, 0.9, 0.99])
    maps = first_cell(emulator, stats.pareto(shape), rate=1, thresholds=10, levels=levels)
    np.testing.assert_allclose(maps["level"], (-np.log(levels)) ** (-1 / shape), rtol=0.04)


@pytest.mark.parametrize("cells", [2, 20], ids=["medians", "chances"])
def test_a_learned_shape_holds_for_all_the_events_of_a_period(cells):
    random = np.random.default_rng(0)
    volumes = 1e5 * (1 + random.pareto(1, 8))
    maps = first_cell(
        emulator_of(2 + 8 * UNIT[:, 0], cells),
        {"distribution": "log10_pareto", "shape": "catalogue", "low": 5},
        rate="catalogue",
        catalogue={"file": {"volume": volumes}, "years": 0.016},
        thresholds=[7, 8, 9],
        levels=[0.5, 0.8],
        uncertainty=False,
    )
    shape, rate = random.gamma(8, 1 / np.log(volumes / 1e5).sum(), 200_000), random.gamma(8.5, 1 / 0.016, 200_000)
    largest = 5 - np.log10(random.exponential(size=200_000) / rate) / shape
    np.testing.assert_allclose(maps["probability"], [np.mean(largest > each) for each in (7, 8, 9)], atol=0.006)
    np.testing.assert_allclose(maps["level"], np.quantile(largest, [0.5, 0.8]), atol=0.04)


@pytest.mark.parametrize(
    ("law", "raw"),
    [
        ({"distribution": "expon", "loc": 5, "scale": 0.6}, False),
        ({"distribution": "norm", "loc": 4, "scale": 1, "low": 5}, False),
        ({"distribution": "uniform", "low": 5, "high": 7}, False),
        ({"distribution": "pareto", "b": 0.64, "low": 1e5, "high": 1e8}, True),
    ],
    ids=str,
)
def test_the_catalogues_rate_counts_only_events_that_the_distribution_describes(exact, law, raw):
    volumes = 1e4 * (1 + np.random.default_rng(0).pareto(0.64, 200))
    emulator, catalogue = emulator_of(1e8 * UNIT[:, 0]) if raw else exact, {"file": {"volume": volumes}, "years": 100}
    with pytest.warns(pp.StudyWarning, match="v was taken for the volume"):
        guessed = first_cell(emulator, law, rate="catalogue", catalogue=catalogue, thresholds=7, samples=64)
    named = first_cell(emulator, law, rate="catalogue", catalogue=catalogue | {"input": "v"}, thresholds=7, samples=64)
    assert guessed.rate == named.rate == pytest.approx(((volumes > 1e5).sum() + 0.5) / 100)


def test_a_table_of_volumes_cuts_the_catalogue_on_request(exact):
    table, catalogue = pd.DataFrame({"v": [5, 6, 7]}), {"file": {"volume": [1e3, 1e4, 2e5, 3e6]}, "years": 10}
    with pytest.warns(pp.StudyWarning, match="2 of its 4 events lie below every v"):
        assert first_cell(exact, table, rate="catalogue", catalogue=catalogue, thresholds=7).rate == 0.45
    assert first_cell(exact, table, rate="catalogue", catalogue=catalogue | {"input": "v"}, thresholds=7).rate == 0.25


@pytest.mark.parametrize("cells", [2, 20], ids=["medians", "chances"])
def test_the_rates_error_is_in_the_low_and_high_cases(cells):
    keys = {"rate": "catalogue", "catalogue": {"file": {"year": range(6)}, "years": 10}, "thresholds": [1, 6]}
    emulator = pp.fit(
        {"v": (v := 2 + 8 * UNIT[:, 0]), "f": UNIT[:, 1]}, np.column_stack([*[v] * cells, 0 * v + 3]), **EXACT
    )
    maps = emulator.hazard(years=1, inputs={"v": stats.uniform(3, 5), "f": 0.5}, **keys).isel(output=[0, -1], years=0)
    rates, event = stats.gamma(6.5, scale=0.1), np.array([[1, 1], [0.4, 0]])
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        np.testing.assert_allclose(maps[f"probability_{name}"], -np.expm1(-rates.ppf(share) * event), atol=2e-3)
    np.testing.assert_allclose(maps["probability"], 1 - (1 + 0.1 * event) ** -6.5, atol=2e-3)


def test_the_monte_carlo_errors_are_the_spread_between_seeds(exact):
    keys = {"rate": 4, "thresholds": 5.5, "levels": 0.5, "samples": 1024, "sampling": "plain", "uncertainty": False}
    maps = [first_cell(exact, stats.norm(5, 0.5), seed=seed, **keys) for seed in range(40)]
    event = stats.norm.sf(1)
    for name in ("event_probability", "probability", "level"):
        stated = np.sqrt(np.mean([each[f"{name}_error"].item() ** 2 for each in maps]))
        assert stated == pytest.approx(np.std([each[name].item() for each in maps]), rel=0.3)
        if name == "event_probability":
            assert stated == pytest.approx(np.sqrt(event * (1 - event) / 1024), rel=0.1)
    assert json.loads(maps[0].summary)["largest_error"] >= maps[0]["probability_error"] > 0


def test_the_low_and_high_medians_are_those_of_predict_however_small_the_weights():
    def lobes(x):
        turns = np.radians(x["a"].to_numpy()[:, None] - 30 * np.arange(12))
        return np.maximum(x["v"].to_numpy()[:, None] * (1 + 0.5 * np.cos(turns)) - np.linspace(0, 4, 12), 0)

    x, events = (pd.DataFrame(latin_hypercube(n, 2, 0) * [3, 360] + [1, 0], columns=["v", "a"]) for n in (60, 1500))
    emulator = pp.fit(x, lobes(x), inputs={"a": {"period": 360}}, nugget=0, kernel="gaussian", transform="none")
    maps, found = (
        emulator.hazard(rate=1, years=1, thresholds=0.5, inputs=events, counting="median"),
        emulator.predict(events),
    )
    for name in ("lower", "upper"):
        np.testing.assert_allclose(maps[f"event_probability_{name}"][0], (found[name] > 0.5).mean("sample"), atol=2e-3)
