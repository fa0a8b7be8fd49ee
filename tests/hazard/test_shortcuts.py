"""What the counting leaves out changes no map."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppgasp_core as pp
from ppgasp_core.emulator.maps import counting as maps
from ppgasp_core.emulator.maps import hazard
from ppgasp_core.hazard import counting, histograms, levels, usual_loops
from ppgasp_core.hazard.exceedance import Exceedance

UNIFORM = {"distribution": "uniform", "low": 0.02, "high": 0.98}
ASKED = {"years": [1, 5], "thresholds": [0.5, 1.5], "samples": 2048}
LEVELS = {"levels": [0.5, 0.95], "return_periods": [100]}
ONE_SOURCE = {"rate": 20, "inputs": {"size": UNIFORM, "side": UNIFORM}}


def runout(x):
    """Small events leave most cells dry."""
    along, across = np.meshgrid(np.linspace(0, 3, 60), np.linspace(0, 1, 25))
    size, side = x[["size", "side"]].to_numpy().T[..., None]
    return np.maximum(3.5 * size**2 + 0.2 - along.ravel() - 3 * (across.ravel() - side) ** 2, 0)


def design(runs, seed):
    return pd.DataFrame(stats.qmc.LatinHypercube(2, rng=seed).random(runs), columns=["size", "side"])


@pytest.fixture(scope="module")
def emulator():
    return pp.fit(x := design(60, 0), runout(x), form="product")


def spy(monkeypatch, module, name, seen=lambda *arguments, **named: arguments):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *given, **named: calls.append(seen(*given, **named)) or real(*given, **named)
    )
    return calls


def test_events_that_are_left_out_have_no_chance_by_the_dense_formula(emulator, monkeypatch):
    events = design(1500, 1).assign(w=np.random.default_rng(0).random(1500))
    tiles = spy(monkeypatch, hazard, "hazard_maps")
    pairs = spy(monkeypatch, counting, "classify", lambda mean, *_: mean.size)
    table = {"size": {"distribution": "table", "file": events, "weights": "w"}}
    table["side"] = table["size"]
    found = emulator.hazard(rate=20, inputs=table, years=1, thresholds=[1.5, 0.5])["event_probability"].values

    ((count, (model,), (y,)),) = tiles
    cells, weights = model.cells(y), events["w"].to_numpy() / events["w"].sum()
    spreads = cells.latent_at(events[["size", "side"]].to_numpy())
    dense = [weights @ each for each in count.exceedances[0].chances(*spreads, cells.thresholds(count.thresholds))]
    assert sum(pairs) < 0.8 * len(events) * len(cells.varying)
    np.testing.assert_allclose(found[:, cells.varying], dense, rtol=2e-3, atol=1e-9)


def test_no_smaller_prediction_has_a_chance_at_the_reach():
    random = np.random.default_rng(0)
    mean, scale = random.uniform(-0.2, 2, 300_000), np.exp(random.uniform(-6, -1, 300_000))
    truth = np.maximum(mean + scale * random.standard_normal(len(mean)) * (1 + 2 * (mean < 0.3)), 0)
    exceedance, (mean, scale) = Exceedance.calibrate(truth, mean, scale, True), (mean[:50_000], scale[:50_000])
    reach = exceedance.reach(mean, 1.001 * scale)
    assert np.median((reach - mean) / scale) < 70
    for less, share in [(0, 1), (0.01, 1), (0.3, 1), (0, 0.3)]:
        assert not exceedance.chances(mean - less, share * scale, reach[None])[0].any()


def with_and_without_cuts(monkeypatch, emulator, **asked):
    recounted = spy(monkeypatch, maps, "_maps", lambda count, models, runs, cut=True: runs[0].shape[1] * (not cut))
    cuts = spy(monkeypatch, histograms, "bin_tops", lambda axes, cuts, out: np.sum(cuts > cuts.min(initial=np.inf)))
    found = emulator.hazard(**ASKED | LEVELS | asked)
    assert sum(cuts) > 500
    monkeypatch.setattr(levels, "_CUT_STEPS", 0)
    whole = emulator.hazard(**ASKED | LEVELS | asked)
    for name in whole.data_vars:
        np.testing.assert_allclose(found[name], whole[name], rtol=1e-3, atol=2e-3, err_msg=name)
    return sum(recounted)


def test_the_cut_changes_no_level_and_is_seldom_too_high(emulator, monkeypatch):
    assert with_and_without_cuts(monkeypatch, emulator, **ONE_SOURCE) < 0.1 * 1500


@pytest.mark.parametrize("case", ["two sources", "no dry cells", "few events", "the largest events first"])
def test_cells_whose_cut_was_too_high_are_counted_again(emulator, monkeypatch, case):
    asked = ONE_SOURCE
    if case == "the largest events first":
        table = {"distribution": "table", "file": design(6000, 2).sort_values("size", ascending=False)}
        asked = {"rate": 5, "inputs": {"size": table, "side": table}}
    elif case == "few events":
        # Then single replicates stray below the cut, though the levels do not.
        asked = ONE_SOURCE | {"rate": 5, "samples": 256, "sampling": "plain", "uncertainty": False}
        monkeypatch.setattr(levels, "_SPARE_EVENTS", 2)
    else:
        monkeypatch.setattr(levels, "_SPARE_TAILS", 0.7)
        monkeypatch.setattr(levels, "_SPARE_EVENTS", 0)
    if case == "two sources":
        small = {"size": UNIFORM | {"high": 0.8}, "side": UNIFORM}
        asked = {"sources": [{"name": "any"} | ONE_SOURCE, {"name": "small", "rate": 40, "inputs": small}]}
    if case == "no dry cells":
        emulator = pp.fit(x := design(60, 0), runout(x) + x[["size"]].to_numpy() - 2, form="product", floor="none")
    assert with_and_without_cuts(monkeypatch, emulator, **asked) > 100


def test_the_loops_that_are_compiled_ahead_are_those_of_a_usual_study(emulator, monkeypatch):
    def types_in(action):
        action()  # Compiled first, as one loop cannot call another through a spy.
        with monkeypatch.context() as patch:
            calls = {
                name: spy(patch, module, name, lambda *given: tuple(map(numba.typeof, given)))
                for module in (counting, histograms)
                for name, loop in list(vars(module).items())
                if hasattr(loop, "py_func") and name != "bin_tops"
            }
            action()
        return {(name, types) for name, own in calls.items() for types in own}

    used = types_in(lambda: emulator.hazard(**ASKED, **LEVELS, **ONE_SOURCE, sites={"a": {"at": {"output": 700}}}))
    assert used == types_in(lambda: usual_loops.compile_usual_loops(True))
