"""Events, cells and places that the runs do not cover, and mistakes in the study: each is named, and only then."""

import json
import warnings

import numpy as np
import pytest
import synthetic
import toy_studies
from functions import latin_hypercube
from ppgasp_flows.cli import main
from rasterio.warp import transform
from scipy import stats
from synthetic import CRS, HAZARD, X, Y

import ppgasp_core as pp

DISTANCES = np.linspace(0, 10, 41)
UNIT = latin_hypercube(60, 2, 1)


def runout(x):
    return np.maximum(1 + 2 * x[:, :1] - DISTANCES * (0.3 + 0.2 * x[:, 1:]), 0)


def mapped(emulator, first, second=None, **keys):
    """The maps and the warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        inputs = {"x0": first, "x1": second or stats.uniform()}
        maps = emulator.hazard(**{"rate": 10, "years": 1, "thresholds": 0.5, "samples": 2048} | keys, inputs=inputs)
    return maps.squeeze(), " ".join(str(each.message) for each in seen)


@pytest.fixture(scope="module")
def flows():
    return pp.fit(UNIT, runout(UNIT))


def test_the_sliver_about_a_design_is_measured_but_no_alarm(flows):
    maps, said = mapped(flows, stats.uniform())
    assert said == ""
    assert 0 < json.loads(maps.summary)["outside"]["probability"] < 0.05
    assert maps["probability_upper"][-1] == maps["outside_share"][-1] == 0


@pytest.mark.parametrize("counting", ["calibrated", "median"])
def test_the_high_case_owns_up_to_events_larger_than_any_run(flows, counting):
    law = stats.truncexpon(6, scale=0.35)
    maps, said = mapped(flows, law, counting=counting)
    assert "the high case takes" in said
    events = np.column_stack([law.ppf((unit := stats.qmc.Sobol(2, rng=0).random(1 << 14))[:, 0]), unit[:, 1]])
    above = runout(events) > 0.5
    true = -np.expm1(-10 * above.mean(axis=0))
    assert (true - maps["probability"] > 0.03).any()
    assert (true < maps["probability_upper"] + 0.01).all()
    assert maps["probability_upper"][-1] == pytest.approx(-np.expm1(-10 * law.sf(UNIT[:, 0].max() + 0.04)), abs=0.01)
    assert (maps["probability_lower"] < -np.expm1(-10 * np.mean(above & (events[:, :1] < 1.1), axis=0)) + 0.02).all()
    share = above[events[:, 0] > UNIT[:, 0].max()].sum(axis=0) / np.maximum(above.sum(axis=0), 1)
    assert (share < maps["outside_share"] + 0.05).all()
    assert maps["outside_share"][0] == pytest.approx(share[0], abs=0.03)


def test_events_smaller_than_any_run_are_named_but_do_not_fill_the_high_case(flows):
    maps, said = mapped(flows, stats.uniform(-0.4, 1))
    assert "x0 4" in said
    assert maps["probability_upper"][-1] == 0


def test_extrapolated_levels_stay_sane():
    y = 0.05 + runout(UNIT)
    maps, said = mapped(pp.fit(UNIT, y, transform="log", trend="linear"), stats.uniform(0, 5), levels=0.95)
    assert 11 <= maps["level"].max() < 5 * 11
    assert "Levels are cut" in said


def test_an_empty_corner_of_a_correlated_design_is_not_covered():
    x = np.column_stack([UNIT[:, 0], 0.8 * UNIT[:, 0] + 0.2 * UNIT[:, 1]])
    emulator = pp.fit(x, runout(x))
    assert emulator.predict([[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]])["outside_design"].values.tolist() == [1, 0, 1]
    maps, said = mapped(emulator, stats.uniform(0.7, 0.2), stats.uniform(0.1, 0.2))
    assert "100% in empty parts of the design" in said
    assert (maps["outside_share"] == 1).all()
    with pytest.raises(pp.InputError, match="refuse.*empty parts"):
        mapped(emulator, 0.8, 0.2, outside="refuse")


def test_cells_that_no_run_reached_are_named_where_events_would():
    def fine(x):
        return np.maximum(1 + 2 * x[:, :1] - np.linspace(0, 10, 400) * (0.3 + 0.2 * x[:, 1:]), 0)

    emulator, law = pp.fit(UNIT, fine(UNIT)), stats.uniform()
    maps, said = mapped(emulator, law, thresholds=0.01, rate=50)
    true = -np.expm1(-50 * (fine(latin_hypercube(5000, 2, 0)) > 0.01).mean(axis=0))
    assert np.mean((true > 0.05) & (maps["probability_upper"] == 0)) > 0.01
    assert "no run reached" in said
    assert mapped(emulator, law, thresholds=0.01, rate=0.2)[1] == ""


def test_a_few_cells_that_follow_another_input_are_scored_on_their_own():
    random = np.random.default_rng(0)
    y = random.uniform(0.5, 2, 3000) * (1.5 + np.sin(3 * UNIT[:, :1] + random.uniform(0, 3, 3000)))
    y[:, 700] = 2 + np.sin(9 * UNIT[:, 1])
    emulator = pp.fit(UNIT, y, form="product", cells=50)
    with pytest.warns(pp.StudyWarning, match="good overall, but poor in 1 cell"):
        rmse = emulator.validate().data["rmse"].values
    maps, said = mapped(
        emulator,
        stats.uniform(),
        sites={name: {"at": {"output": at}} for name, at in (("town", 700), ("farm", 3))},
        samples=256,
    )
    assert "sites.town: the emulator is poor here" in said
    assert "farm" not in said
    explained = json.loads(maps.summary)["sites"]["town"]["variance_explained"]
    assert explained == pytest.approx(1 - rmse[700] ** 2 / y[:, 700].var())


def box(project, west, east):
    corners = [west, east, east, west, west], [2_000_025, 2_000_025, 2_000_175, 2_000_175, 2_000_025]
    ring = np.column_stack(transform(CRS, "EPSG:4326", *corners)).tolist()
    (project.folder / "town.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return {"regions": {"town": "town.geojson"}}


def with_size(**law):
    return lambda project: {"inputs": HAZARD["inputs"] | {"size": law}}


MISTAKES = {
    "100% of events lie outside": with_size(distribution="uniform", low=10, high=1000),
    "only 0.16 of this norm": with_size(distribution="norm", low=1, high=3),
    "angle: its values all lie within": lambda project: {
        "inputs": HAZARD["inputs"] | {"angle": {"distribution": "uniform", "low": 0, "high": 6.28}}
    },
    "no run reaches 50; the largest value is 2.9": lambda project: {"thresholds": [0.5, 50]},
    "town: only 25.0% of it is modelled": lambda project: box(project, 499_700, 500_100),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_found_by_check_and_by_the_stage(project, capsys, words):
    project.write(hazard=HAZARD | {"samples": 256} | MISTAKES[words](project), model={"form": "product"})
    assert main(["check", str(project.study)]) == 0
    assert words in " ".join("".join(capsys.readouterr()).split())
    with pytest.warns(pp.StudyWarning, match=words):
        project.run("hazard")


def test_check_knows_the_mask_and_a_distribution_without_its_place(project, capsys):
    mask = np.ones((10, 14))
    mask[:, :6] = 0
    (project.folder / "mask.asc").write_text(synthetic.esri_text(mask))
    changes = {
        "town: only 25.0% of it": lambda: box(project, 500_005, 500_235),
        "sites.school: its cell is masked": lambda: {"sites": {"school": {"x": X[2], "y": Y[2]}}},
        "Check loc and scale": lambda: with_size(distribution="norm", low=16, high=34)(project),
        "No fault found": lambda: box(project, 500_200, 500_400),
    }
    for words, change in changes.items():
        project.write(runs={"mask": "mask.asc"}, hazard=HAZARD | change())
        main(["check", str(project.study)])
        assert words in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.slow
def test_random_toy_studies_are_never_above_the_high_case_in_silence():
    outcomes = [toy_studies.study(seed) for seed in range(24)]
    assert [each.about for each in outcomes if each.above > toy_studies.MOST_CELLS and not each.causes] == []
    assert sum(not each.causes for each in outcomes) >= 4
