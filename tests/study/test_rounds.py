"""`ppgasp simulate` in rounds, and the first design that follows the hazard."""

import numpy as np
import pandas as pd
import pytest
import toy_simulator
from scipy import stats
from simulated import Simulated

import ppgasp_core as pp
from ppgasp_core.results.rounds import Round
from ppgasp_core.study.simulation import simulate_study
from ppgasp_core.study.study_file import load_study

ANY_ANGLE = {"distribution": "uniform", "low": 0, "high": 360}
SIZE = {"distribution": "log10_pareto", "shape": 1, "low": 1, "high": 3}
HAZARD = {
    "rate": 5,
    "years": [1],
    "thresholds": [0.5, 1.5],
    "samples": 1024,
    "inputs": {"size": SIZE, "angle": ANY_ANGLE},
}
VOLUME = {"distribution": "log10_pareto", "shape": 0.64, "low": 5.5}
FRICTION = {"distribution": "friction_law", "given": "volume", "intercept": 0.239, "slope": -0.111, "sd": 0.03}


def design(inputs, runs=64, ranges=None, **keys):
    hazard = {"rate": 1, "years": 10, "thresholds": 1, "inputs": inputs} | keys
    return pp.design({name: {} for name in inputs} | (ranges or {}), runs, hazard=hazard)


def test_the_first_design_leans_to_large_events_and_keeps_friction_tied_to_volume():
    table = design({"volume": VOLUME | {"high": 7.3}, "friction": FRICTION})
    # Nature has 3% of its events in the top quarter of this range.
    assert np.mean(table["volume"] > 6.85) == pytest.approx(0.35, abs=0.05)
    np.testing.assert_allclose(table["volume"].agg(["min", "max"]), [5.5, 7.3], atol=0.01)
    scores = (np.log10(np.tan(np.radians(table["friction"]))) - 0.239 + 0.111 * table["volume"]) / 0.03
    assert abs(scores.mean()) < 0.2 and 1 < scores.std() < 1.5 and scores.abs().max() < 3.5


@pytest.mark.parametrize("law", [VOLUME, stats.lognorm(1), stats.gumbel_l()], ids=["pareto", "lognormal", "lower"])
def test_an_endless_tail_is_run_as_far_as_the_return_period_needs(law):
    beyond = {dict: lambda x: 10 ** (-0.64 * (x - 5.5))}.get(type(law)) or (law.sf if law.median() > 0 else law.cdf)
    for years in (1e3, 1e5):
        chances = beyond(design({"size": law, "other": stats.norm()}, return_periods=years)["size"].to_numpy())
        assert chances.min() == pytest.approx(0.1 / years, rel=0.01) and chances.max() > 0.99
        assert np.mean(chances < 100 / years) > 0.2


def test_sources_take_turns_and_ranges_are_kept():
    sources = [
        {"name": vent, "rate": rate, "inputs": {"vent": vent, "size": stats.norm(mean, 1), "tide": 0}}
        for vent, rate, mean in (("east", 10, 3), ("west", 0.01, 9))
    ]
    inputs = {"vent": {"categories": ["east", "west"]}, "size": {"low": 0, "high": 10}, "tide": {"low": -1, "high": 1}}
    hazard = {"years": 10, "thresholds": 1, "sources": sources}
    with pytest.warns(pp.StudyWarning, match="inputs.size: 0.15% of the events lie beyond"):
        table = pp.design(inputs, 40, hazard=hazard | {"years": 100})
    np.testing.assert_allclose(table.groupby("vent")["size"].agg(["median", "count"]), [[3, 20], [9, 20]], atol=0.3)
    assert table["size"].max() == 10 and np.ptp(table["tide"]) > 1.8
    with pytest.raises(pp.InputError, match="inputs.tide: .hazard. gives it one value"):
        pp.design(inputs | {"tide": {}}, 40, hazard=hazard)


def test_rows_of_a_table_are_run_once():
    events = pd.DataFrame({"a": np.arange(30.0), "b": np.arange(30.0) % 7, "weight": 0.5 ** np.arange(30)})
    table = design({"a": events, "b": events}, 20)
    assert len(table.drop_duplicates(["a", "b"]).merge(events)) == 20 and table["a"].max() > 20


def campaign(folder, **simulator):
    return Simulated(folder, design=None, hazard=HAZARD, simulator=simulator, model={"transform": "none"})


def simulate(project):
    seen = []
    result = simulate_study(load_study(project.study), str(project.study), project.told, seen.append)
    assert seen[-1] == result.rounds
    return result


@pytest.mark.slow
def test_rounds_stop_at_the_error_that_is_asked_for_and_go_on_later_as_if_they_had_not(tmp_path):
    project = campaign(tmp_path / "whole", until=0.012)
    *earlier, last = simulate(project).rounds
    assert earlier and last.error < 0.012 <= min(each.error for each in earlier)
    project.assert_each_finished_once()
    assert simulate(project).ran.finished_now == 0
    summary = project.run().summaries
    assert summary["ingest"]["headline"].startswith(f"{last.runs} runs")
    assert max(each["error"] for each in summary["validate"]["scores"]["maps"]) == pytest.approx(
        last.estimate, rel=0.01
    )
    events = stats.qmc.Sobol(2, rng=0).random(1 << 14)
    fields = np.array([toy_simulator.grid(1 - np.log10(1 - 0.99 * u), 360 * v) for u, v in events])
    truth = -np.expm1(-5 * np.array([(fields > each).mean(axis=0) for each in HAZARD["thresholds"]]))
    gaps = np.abs(project.open("hazard")["probability"][0].sortby("y", ascending=False).values - truth)
    assert max(gap[true > 0].mean() for gap, true in zip(gaps, truth, strict=True)) < 2 * 0.012
    assert "How the map improved" in (project.out / "report.html").read_text()

    halted = campaign(tmp_path / "halted", until=earlier[0].error * 1.01)
    assert simulate(halted).rounds[-1] == earlier[0]
    halted.write(design=None, hazard=HAZARD, simulator={"until": 0.012}, model={"transform": "none"})
    assert simulate(halted).rounds == [*earlier, last]
    assert halted.design.read_bytes() == project.design.read_bytes()

    project.write(hazard=HAZARD | {"rate": 1}, simulator={"until": 0.012}, model={"transform": "none"}).run()
    assert "How the map improved" not in (project.out / "report.html").read_text()


@pytest.mark.slow
def test_failed_runs_count_towards_the_limit_and_are_not_suggested_again(tmp_path):
    project = campaign(tmp_path, until=1e-9, most_runs=32, batch=4)
    project.behave(dict.fromkeys(map(str, range(24, 28)), "fail"))
    result = simulate(project)
    assert (result.ran.rows, result.ran.finished, [each.runs for each in result.rounds]) == (32, 28, [24, 28])
    assert any("not yet below 1e-09" in text for text in project.told.warnings)
    table = pd.read_csv(project.design)
    points = np.column_stack([table["size"] / 2, *(f(np.radians(table["angle"])) / 6.28 for f in (np.cos, np.sin))])
    assert np.linalg.norm(points[24:28, None] - points[28:], axis=-1).min() > 0.05


def test_rounds_need_a_hazard_before_anything_is_run(tmp_path):
    project = Simulated(tmp_path, simulator={"until": 0.01})
    with pytest.raises(pp.InputError, match="until and most_runs add runs for a map"):
        project.simulate()
    assert not project.design.exists()


def test_a_sudden_drop_of_the_estimate_must_last_a_round():
    rounds = []
    for runs, estimate in ((20, None), (30, 0.04), (40, 0.01), (50, 0.01), (60, 0.02)):
        rounds.append(Round.after(rounds, runs, estimate))
    assert [each.error for each in rounds] == [None, 0.04, 0.03, 0.01, 0.02]


def test_a_simulator_that_breaks_does_not_spend_the_rest(tmp_path):
    project = Simulated(tmp_path, runs=6, hazard=HAZARD, simulator={"most_runs": 99, "batch": 4})
    project.behave(dict.fromkeys(map(str, range(6, 99)), "fail"))
    with pytest.raises(pp.InputError, match="(?s)runs have all failed.*the solver blew up"):
        project.simulate()
    assert len(pd.read_csv(project.design)) == 14
