"""Whatever dry cells hold, the emulator is that of the plain depths."""

import warnings

import numpy as np
import pytest
from functions import latin_hypercube
from scipy import stats

import ppgasp_core as pp
from ppgasp_core.gp.prediction.floor import Floor, find_floor

X, NEW = latin_hypercube(40, 2, 0), np.random.default_rng(1).random((50, 2))
RANDOM = np.random.default_rng(0)
GROUND = 100 * RANDOM.random(60)
EVENTS = {"rate": 5, "years": 1, "levels": 0.9, "samples": 512, "inputs": dict.fromkeys(["x0", "x1"], stats.uniform())}


def depth(x):
    return np.maximum(2 * x[:, :1] - np.linspace(0.3, 3, 60) * (0.7 + 0.3 * x[:, 1:]), 0)


@pytest.fixture(scope="module")
def plain():
    return pp.fit(X, depth(X), form="two_scales")


@pytest.mark.parametrize(
    ("ground", "film", "floor"),
    [
        (0, 1e-9 * RANDOM.standard_normal((40, 60)), 0),
        (0, -1e-9 * (RANDOM.random((40, 60)) < 0.002), 0),
        (0, 1e-5 * RANDOM.random((40, 60)), 0),
        (0.01, 0, 0.01),
        (-3, 0, -3),
        (GROUND, 0, "own"),
        (GROUND - 50, 1e-8 * RANDOM.standard_normal((40, 60)), "own"),
    ],
    ids=["rounding", "rare rounding", "uneven film", "even film", "datum", "ground", "ground with rounding"],
)
def test_dry_cells_are_found_under_noise_a_film_or_a_ground(plain, tmp_path, ground, film, floor):
    pp.fit(X, ground + np.where(depth(X) > 0, depth(X), film), form="two_scales").save(tmp_path / "model.zarr")
    emulator = pp.load(tmp_path / "model.zarr")
    assert (emulator.summary["floor"], emulator.transform) == (floor, "sqrt")
    found, expected = (each.predict(NEW) for each in (emulator, plain))
    for name in ("mean", "median", "lower", "upper"):
        np.testing.assert_allclose(found[name] - ground, expected[name], atol=0.02)
    np.testing.assert_allclose(found["variance"], expected["variance"], atol=1e-3)
    assert (emulator.sample(NEW[:2], 5) >= ground - 1e-6).all()
    for name in ("coverage", "coverage_wet", "variance_explained"):
        assert emulator.validate().scores[name] == pytest.approx(plain.validate().scores[name], abs=0.02)
    for cell, counting in ((10, "calibrated"), (25, "median")):
        own = np.broadcast_to(ground, 60)[cell]
        maps = emulator.hazard(thresholds=own + 0.3, counting=counting, **EVENTS).isel(output=cell)
        true = plain.hazard(thresholds=0.3, counting=counting, **EVENTS).isel(output=cell)
        np.testing.assert_allclose(maps["probability"], true["probability"], atol=0.01)
        np.testing.assert_allclose(maps["level"] - own, true["level"], atol=0.01)


def test_outputs_without_a_floor_get_none():
    places, levels = np.linspace(0, 1, 50), np.repeat([0.0, 0.5, 1], 30)[:, None]
    x = latin_hypercube(90, 2, 0)
    outputs = {
        "smooth": 5 + np.sin(3 * x[:, :1] + 9 * places) * x[:, 1:],
        "a plume": np.exp(-60 * (x[:, :1] - places) ** 2),
        "on a grid": 1 + levels + places,
        "rounded": np.round(3 + x[:, :1] + places, 1),
        "in two units": (1 + x[:, :1] + places) * np.where(places < 0.5, 1e-5, 1),
        "a change of the bed": np.maximum(x[:, :1] - places, 0) * np.where(places < 0.3, -1, 1),
    }
    assert {name: find_floor(x, y, y.min()) for name, y in outputs.items()} == dict.fromkeys(outputs)


def test_small_values_that_follow_the_inputs_are_no_film():
    def ponding(x):
        return 1e-3 * x[:, 1:] * (1 + GROUND / 100) + (x[:, :1] > 0.6) * (2 + x[:, :1] + GROUND / 50)

    assert pp.fit(X, ponding(X)).summary["film"] == 0
    pressures = 1e5 * depth(X) + 10 * np.random.default_rng(0).random((40, 60))
    with pytest.warns(pp.StudyWarning, match="Dry cells hold noise"):
        assert pp.fit(X, pressures, form="product").summary["film"] > 10
    both = pp.fit(X, np.column_stack([pressures, 1 + 2 * X[:, 0]]), form="product")
    assert both.predict([0.5, 0.5])["median"][0, -1] == pytest.approx(2, abs=0.1)


def test_a_cell_that_is_never_dry_may_fall_below_its_runs():
    level = np.column_stack([GROUND + depth(X), X[:, 0] + X[:, 1]])
    emulator = pp.fit(X, level)
    assert emulator._model.transform.dry == Floor(None)
    assert emulator.predict([0.01, 0.01])["median"][0, -1] < level[:, -1].min() - 0.03


def test_an_untouched_floor_is_named_where_it_acts_and_can_be_turned_off():
    def falling(x):
        return X.sum(axis=1).max() + 0.01 - x.sum(axis=1, keepdims=True) + np.outer(x[:, 0], np.arange(12) / 10)

    with pytest.warns(pp.StudyWarning, match='No run reaches 0.*floor = "none"'):
        pp.fit(X, falling(X), transform="none")
    assert pp.fit(X, falling(X), floor="none").predict([1, 1])["median"][0, 0] == pytest.approx(
        falling(np.ones((1, 2)))[0, 0], abs=0.01
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No run reaches")
        assert pp.fit(X, falling(X), floor=0, transform="none").predict([1, 1])["median"][0, 0] == 0
        higher = pp.fit(X, 1 + falling(X), transform="none", trend="linear")
        higher.predict([1, 1])
    with pytest.warns(pp.StudyWarning, match="No run reaches 0"):
        higher.predict([2, 2])
    with pytest.raises(pp.InputError, match="model.floor: the runs go down to -0.99"):
        pp.fit(X, falling(X) - 1, floor=0)
