"""Designs that flatter cross-validation, and inputs that are not plain numbers, against fresh runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
import textbook
from functions import latin_hypercube

import ppgasp_core as pp
from ppgasp_core.gp.dimensions import Dimension
from ppgasp_core.gp.leaks import Leaks

PLACES = np.linspace(0, 1, 40)
NEW = np.random.default_rng(5).random((400, 3))
GRID = np.array(list(itertools.product(np.linspace(0, 1, 15), [0, 0.5, 1], [0, 0.5, 1])))


def waves(x):
    return np.sin(2 * x[:, :1] + 3 * PLACES) + np.sin(6 * x[:, 1:2] + PLACES) * np.cos(5 * x[:, 2:3] - 2 * PLACES)


def true_scores(emulator, simulator=waves, x=NEW, **options):
    return emulator.validate(x, simulator(x[:, :3]), **options).scores


@pytest.mark.parametrize("shift", [0, 1e-6, 3e-3])
def test_twins_are_left_out_together(shift):
    x, random = latin_hypercube(50, 3, 0), np.random.default_rng(0)
    both = np.vstack([x, x + shift * random.standard_normal(x.shape)])
    with pytest.warns(pp.StudyWarning, match="50 of 100 runs repeat"):
        emulator = pp.fit(both, waves(both) + 1e-3 * random.standard_normal((100, 40)))
    distinct, true = pp.fit(x, waves(x)), true_scores(emulator)
    assert emulator.validate().scores["rmse"] == pytest.approx(distinct.validate().scores["rmse"], rel=0.2)
    assert true["rmse"] < 1.1 * true_scores(distinct)["rmse"]
    assert true["coverage"] == pytest.approx(true_scores(distinct)["coverage"], abs=0.1)


def test_replicates_are_noise():
    x, random = np.repeat(latin_hypercube(12, 1, 0), 10, axis=0), np.random.default_rng(0)

    def noisy(x):
        return np.sin(3 * x + PLACES) + 0.2 * random.standard_normal((len(x), 40))

    scores = pp.fit(x, noisy(x)).validate(NEW[:, :1], noisy(NEW[:, :1])).scores
    assert scores["rmse"] < 0.22
    assert scores["coverage"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("x", [GRID[::2], np.repeat(latin_hypercube(12, 3, 1), 2, axis=0)], ids=["grid", "twins"])
def test_a_group_that_is_left_out_is_a_refit_without_it(x):
    y = waves(x) + 0.01 * np.random.default_rng(0).standard_normal((len(x), 40))
    settings = {"ranges": [0.9, 0.6, 0.7], "nugget": 0.01, "transform": "none", "intervals": "student"}
    solver = pp.fit(x, y, **settings)._model.solver
    assert sorted(np.concatenate([rows for rows, _ in solver.groups])) == list(range(len(x)))
    for rows, dropped in solver.groups:
        kept = np.setdiff1d(np.arange(len(x)), dropped)
        among, across = (textbook.matern52(each, x[kept], settings["ranges"]) for each in (x[kept], x[rows]))
        system = np.block([[among + 0.01 * np.eye(len(kept)), np.ones((len(kept), 1))], [np.ones(len(kept)), 0]])
        wanted = np.column_stack([across, np.ones(len(rows))])
        weights = np.linalg.solve(system, wanted.T).T
        np.testing.assert_allclose(solver.residuals(y)[rows], y[rows] - weights[:, :-1] @ y[kept], atol=1e-8)
        np.testing.assert_allclose(1 / solver.precision[rows], 1.01 - np.sum(weights * wanted, axis=1), rtol=1e-7)


def test_a_grid_is_not_flattered():
    def slower(x):
        return waves(x * [1, 0.8, 0.8])

    with pytest.warns(pp.StudyWarning, match="coarse grid in x1, x2"):
        emulator = pp.fit(GRID, slower(GRID))
    true = true_scores(emulator, slower)
    assert emulator.validate().scores["variance_explained"] < true["variance_explained"] < 0.9
    assert true["variance_explained"] > 0.7
    assert true["coverage"] > 0.85


@pytest.mark.parametrize("inputs", [1, 2, 5])
def test_ordinary_designs_have_no_leaks(inputs):
    for seed in range(20):
        x = np.random.default_rng(seed).random((20 * (1 + seed % 5), inputs)) ** (1 + seed % 3)
        leaks = Leaks.of(x, (Dimension(),) * inputs)
        assert leaks.levels == {}
        assert len(leaks.first_runs) >= len(x) - 1


def test_many_inputs_for_few_runs_widen_the_intervals_and_are_named():
    x, new = latin_hypercube(24, 20, 0), np.random.default_rng(0).random((300, 20))
    with pytest.warns(pp.StudyWarning, match="only 24 runs for 20 inputs: .* times as large"):
        emulator = pp.fit(x, waves(x))
    true = true_scores(emulator, x=new)
    assert 0.5 < emulator.summary["flattery"] * emulator.validate().scores["rmse"] / true["rmse"] < 2
    assert true["coverage"] > 0.88


def test_far_tails_allow_for_cells_that_err_together():
    def smooth(x):
        return np.sin(3 * x[:, :1] + 2 * PLACES) * (1 + x[:, 1:2] ** 2) + np.exp(x[:, 2:] * PLACES * x[:, :1]) - 1

    fits = [pp.fit(x := latin_hypercube(30, 3, seed), smooth(x), form="product") for seed in range(5)]
    assert 1 - np.mean([true_scores(each, smooth, level=0.999)["coverage"] for each in fits]) < 0.006
    lengths = [true_scores(fits[0], smooth, level=level)["interval_length"] for level in (0.99, 0.9999, 1 - 1e-7)]
    # Those of a Student-t with five degrees of freedom, whose quantiles there are 4.03, 11.2 and 45.2.
    np.testing.assert_allclose(np.array(lengths[1:]) / lengths[:-1], [2.77, 4.04], rtol=0.1)


def test_an_input_that_spans_decades_is_modelled_like_its_logarithm(tmp_path):
    def raw(x):
        return np.column_stack([10 ** (4 + 4 * x[:, 0]), x[:, 1:]])

    x = latin_hypercube(60, 3, 0)
    emulator, plain = pp.fit(raw(x), waves(x)), pp.fit(x, waves(x))
    assert (emulator.summary["log_inputs"], plain.summary["log_inputs"]) == (["x0"], [])
    emulator.save(tmp_path / "model.zarr")
    found = pp.load(tmp_path / "model.zarr").predict(raw(NEW))["mean"]
    np.testing.assert_allclose(found, plain.predict(NEW)["mean"], atol=0.02)
    assert np.isfinite(emulator.predict([0, 0.5, 0.5])["upper"]).all()
    assert pp.fit(raw(x), waves(x), inputs={0: {"scale": "linear"}}).summary["log_inputs"] == []
    in_volume = raw(x)[:, :1] / 1e8 * (1 + PLACES) + x[:, 1:2] - 0.5
    assert pp.fit(raw(x), in_volume).summary["log_inputs"] == []


VENTS = {"north": 0.9, "east": 0.1, "south": 0.5}


def from_vent(table):
    centre = table["vent"].map(VENTS).to_numpy()[:, None]
    return np.maximum(table["size"].to_numpy()[:, None] - 4 * np.abs(PLACES - centre), 0)


@pytest.mark.parametrize("model", [{}, {"trend": "linear", "form": "product"}, {"solver": "vecchia"}], ids=str)
def test_categories_are_fitted_predicted_and_drawn(tmp_path, model):
    x = pp.design({"size": (1, 2), "vent": list(VENTS)}, 45)
    assert x["vent"].value_counts().tolist() == [15] * 3
    pp.fit(x, from_vent(x), **model).save(tmp_path / "model.zarr")
    emulator, new = (
        pp.load(tmp_path / "model.zarr"),
        pd.DataFrame({"vent": [*VENTS] * 4, "size": 1.2 + NEW[:12, 0] / 2}),
    )
    np.testing.assert_allclose(emulator.predict(new)["median"], from_vent(new), atol=0.06)
    chances, size = {"north": 0.7, "south": 0.3}, {"distribution": "uniform", "low": 1, "high": 2}
    maps = emulator.hazard(rate=1, years=1, thresholds=0.5, inputs={"size": size, "vent": chances}, samples=1024)
    true = sum(p * np.clip(1.5 - 4 * np.abs(PLACES - VENTS[vent]), 0, 1) for vent, p in chances.items())
    np.testing.assert_allclose(maps["event_probability"][0], true, atol=0.03)
    with pytest.raises(pp.InputError, match="input 'vent': there is no category 'nort'. Did you mean 'north'"):
        emulator.predict({"size": 1.5, "vent": "nort"})
    with pytest.raises(pp.InputError, match="hazard.inputs.vent: its values are east, north"):
        emulator.hazard(rate=1, years=1, thresholds=0.5, inputs={"size": size, "vent": size})


def test_the_order_and_the_names_of_categories_mean_nothing():
    x = pp.design({"size": (1, 2), "vent": list(VENTS)}, 30)
    numbers = {"north": 7, "east": 2, "south": 3}
    named = pp.fit(x, from_vent(x), form="product").predict({"size": 1.4, "vent": list(numbers)})
    inputs = {"vent": {"categories": [3, 7, 2]}}
    numbered = pp.fit(x.assign(vent=x["vent"].map(numbers)), from_vent(x), inputs=inputs, form="product")
    np.testing.assert_allclose(numbered.predict({"size": 1.4, "vent": [7.0, 2, 3]})["mean"], named["mean"], atol=1e-4)
