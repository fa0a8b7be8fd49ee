"""The Python interface."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import synthetic
import textbook
import xarray as xr
from scipy import stats

import ppgasp_core as pp
from ppgasp_core.gp.prediction.model import Cells
from ppgasp_core.gp.prediction.transforms import Transform

PERIODIC = {"angle": {"period": 360}}
TRAIN, TEST = synthetic.design(60), synthetic.design(200, seed=1)


@pytest.fixture(scope="module")
def flows():
    return pp.fit(TRAIN, synthetic.stack(TRAIN), inputs=PERIODIC)


def test_constant_dry_and_masked_cells():
    x, y = textbook.smooth_runs()
    extra = np.tile([0, 3.5, np.nan], (30, 1))
    plain, padded = pp.fit(x, y, intervals="student"), pp.fit(x, np.hstack([y, extra]), intervals="student")
    assert padded.ranges == pytest.approx(plain.ranges)
    result = padded.predict(x[:2] + 0.05)
    for name in ("mean", "median", "lower", "upper"):
        np.testing.assert_array_equal(result[name][:, -3:], extra[:2])
    np.testing.assert_array_equal(result["variance"][0, -3:], [0, 0, np.nan])


def test_a_field_that_never_varies_is_predicted_with_a_warning():
    with pytest.warns(pp.StudyWarning, match="No cell varies"):
        emulator = pp.fit(TRAIN, np.zeros((60, 4)))
    assert not emulator.predict(TEST)["upper"].any()


def test_units_of_the_inputs_do_not_matter():
    x, y = textbook.smooth_runs()
    scale, shift = np.array([1e-3, 1e9]), np.array([0.5, 1e10])
    plain, scaled = (pp.fit(each, y, trend="linear", intervals="student") for each in (x, x * scale + shift))
    np.testing.assert_allclose(np.array(list(scaled.ranges.values())) / scale, list(plain.ranges.values()), rtol=1e-4)
    xr.testing.assert_allclose(scaled.predict(x * 0.9 * scale + shift), plain.predict(x * 0.9), atol=1e-5)


def test_units_of_the_output_do_not_matter(flows):
    millimetres = pp.fit(TRAIN, synthetic.stack(TRAIN).astype(float) * 1000, inputs=PERIODIC)
    assert millimetres.transform == flows.transform
    for name in ("mean", "upper"):
        np.testing.assert_allclose(millimetres.predict(TEST)[name] / 1000, flows.predict(TEST)[name], atol=1e-4)


def test_periodic_input_wraps(flows):
    result = flows.predict({"size": [2, 2, 2], "angle": [10, 370, -350]})
    np.testing.assert_allclose(result["mean"][1:], result["mean"][[0, 0]], atol=1e-9)
    assert not result["outside_design"].any()


def test_samples_outside_the_design_are_flagged(flows):
    assert flows.predict({"size": [2, 3.5, 0.2], "angle": [0, 0, 0]})["outside_design"].values.tolist() == [
        False,
        True,
        True,
    ]
    half = TRAIN[(TRAIN.angle < 90) | (TRAIN.angle > 270)]
    emulator = pp.fit(half, synthetic.stack(half), inputs=PERIODIC)
    assert emulator.predict({"size": [2, 2], "angle": [0, 180]})["outside_design"].values.tolist() == [False, True]


@pytest.mark.parametrize("transform", ["none", "sqrt", "log1p"])
def test_nothing_is_negative_and_bounds_hold_the_median(transform):
    result = pp.fit(TRAIN, synthetic.stack(TRAIN), inputs=PERIODIC, transform=transform).predict(TEST)
    assert all(result[name].min() >= 0 for name in result.data_vars)
    assert (result["lower"] <= result["median"]).all()
    assert (result["median"] <= result["upper"]).all()


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.99])
def test_calibrated_intervals_neither_fall_short_nor_grow_endless_on_a_smooth_field(flows, level):
    """Leaving a run out is harder than predicting between all of them, so here they are somewhat wide."""
    assert flows.summary["intervals"] == "calibrated"
    scores = flows.validate(TEST, synthetic.stack(TEST), level=level, wet=0.1).scores
    assert scores["coverage_wet"] > level - 0.01
    assert scores["interval_length"] < 3 * 2 * stats.norm.ppf((1 + level) / 2) * scores["rmse"]


def test_too_few_runs_fall_back_to_student():
    with pytest.warns(pp.StudyWarning, match="Too few runs or cells"):
        assert pp.fit(TRAIN[:12], synthetic.stack(TRAIN[:12])).summary["intervals"] == "student"


def test_automatic_transform_finds_the_scale_on_which_the_output_is_smooth():
    x, y = textbook.smooth_runs(50, 20)
    assert pp.fit(x, y).transform == "none"
    emulator = pp.fit(x, np.exp(4 * np.sin(x @ np.full((2, 20), 2) + np.arange(20))))
    assert emulator.transform == "log"
    assert {entry["transform"] for entry in emulator.summary["transforms_tried"]} == {"none", "sqrt", "log"}


@pytest.mark.parametrize("name", ["none", "sqrt", "log1p", "log"])
@pytest.mark.parametrize(("mean", "sd"), [(-0.3, 0.4), (0.1, 0.5), (2.0, 0.1), (1e-6, 2e-6)])
def test_moments_match_monte_carlo(name, mean, sd):
    latent = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000, mean, sd)
    above = np.maximum(latent, 0)
    draws = {"none": above, "sqrt": above**2, "log1p": 2 * np.expm1(above), "log": np.exp(latent)}[name]
    first, variance = Transform(name, True, 2.0).moments(np.array([mean]), np.array([sd]))
    np.testing.assert_allclose([first[0], variance[0]], [draws.mean(), draws.var()], rtol=2e-3)


def test_reported_moments_are_those_of_the_latent_normal(flows):
    result = flows.predict(TEST[:1], variables=["mean", "variance", "latent_mean", "latent_variance"]).isel(sample=0)
    noise = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None, None]
    draws = flows._model.transform.inverse(
        result["latent_mean"].values + noise * np.sqrt(result["latent_variance"].values)
    )
    np.testing.assert_allclose(result["mean"], draws.mean(axis=0), rtol=1e-2, atol=1e-6)
    np.testing.assert_allclose(result["variance"], draws.var(axis=0), rtol=2e-2, atol=1e-6)


@pytest.mark.parametrize("nugget", [0, 0.05])
def test_leave_one_out_equals_refits(nugget):
    x, y = textbook.smooth_runs(15)
    settings = {"ranges": [0.3, 0.5], "nugget": nugget, "trend": "linear", "intervals": "student"}
    emulator = pp.fit(x, y, **settings)
    refits = xr.concat(
        [pp.fit(np.delete(x, i, 0), np.delete(y, i, 0), **settings).predict(x[i]) for i in range(15)], "sample"
    )
    mean, scale = Cells(emulator._model, y).left_out()
    np.testing.assert_allclose(mean, refits["mean"], atol=1e-9)
    np.testing.assert_allclose(scale * stats.t.ppf(0.975, 11), refits["upper"] - refits["mean"], atol=1e-9)
    assert emulator.validate().scores["rmse"] == pytest.approx(np.sqrt(np.mean((refits["mean"].values - y) ** 2)))


def test_scores_follow_their_definitions(flows):
    truth, result = synthetic.flow(TEST), flows.predict(TEST, level=0.9)
    median, lower, upper = (result[name].values for name in ("median", "lower", "upper"))
    inside = (lower <= truth) & (truth <= upper)
    validation = flows.validate(TEST, truth, level=0.9, wet=0.1, thresholds=[1.0])
    expected = {
        "rmse": np.sqrt(np.mean((median - truth) ** 2)),
        "coverage": inside.mean(),
        "coverage_wet": inside[truth > 0.1].mean(),
        "interval_length": np.mean(upper - lower),
        "interval_score": np.mean(upper - lower + 20 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))),
        "overlap": [((median > 1) & (truth > 1)).sum() / ((median > 1) | (truth > 1)).sum()],
    }
    for name, value in expected.items():
        assert validation.scores[name] == pytest.approx(value, rel=1e-6), name
    np.testing.assert_allclose(validation.data["coverage"], inside.mean(axis=0))
    assert set(validation.plot()) == {"reliability", "examples", "maps", "agreement", "residuals"}


def test_a_poor_emulator_is_called_poor():
    noise = np.random.default_rng(0).normal(size=(60, 30))
    with pytest.warns(pp.StudyWarning, match="emulator is poor"):
        pp.fit(TRAIN, noise).validate()


def test_dask_input_gives_the_same_result_lazily(flows):
    lazy = pp.fit(TRAIN, synthetic.stack(TRAIN).chunk({"run": 7, "x": 5}), inputs=PERIODIC).predict(TEST)
    assert isinstance(lazy["mean"].data, dask.array.Array)
    xr.testing.assert_allclose(lazy.compute(), flows.predict(TEST))


def test_runs_are_matched_by_id_and_inputs_by_name(flows):
    shuffled = pp.fit(TRAIN.sample(frac=1, random_state=0), synthetic.stack(TRAIN), inputs=PERIODIC)
    xr.testing.assert_allclose(shuffled.predict(TEST[["angle", "run", "size"]]), flows.predict(TEST))


@pytest.mark.parametrize("kind", ["map", "scalar", "table", "dates"])
def test_save_and_load(tmp_path, kind):
    field = synthetic.stack(TRAIN)
    dates = field[:, 5].rename(x="time").assign_coords(time=pd.date_range("2020-01-01", periods=14)).drop_vars("y")
    y = {
        "map": field,
        "scalar": field.values[:, 5, 5],
        "table": pd.DataFrame(field.values[:, 5, :2], columns=["a", "b"]),
        "dates": dates,
    }
    emulator = pp.fit(TRAIN, y[kind], inputs=PERIODIC)
    for _ in range(2):
        emulator.save(tmp_path / "model.zarr")
    xr.testing.assert_allclose(pp.load(tmp_path / "model.zarr").predict(TEST), emulator.predict(TEST))
    assert [path.name for path in tmp_path.iterdir()] == ["model.zarr"]


def test_save_never_replaces_a_foreign_folder(flows, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(pp.InputError, match="in the way"):
        flows.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def gap(values):
    values[3, 5, 5] = np.nan
    return values


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            lambda x, y: (pd.concat([x[:9], x[:1].assign(run=77)]), y[:10]),
            {"nugget": 0},
            "runs 0 and 77 have the same inputs",
        ),
        (lambda x, y: (x.assign(size=2), y), {}, "size: this input never varies"),
        (lambda x, y: (x[:5], y[:5]), {"trend": "linear"}, r"too few runs \(5\)"),
        (lambda x, y: (x, y - 1), {"transform": "log"}, "negative values"),
        (lambda x, y: (x, y), {"transform": "log"}, "zeros"),
        (lambda x, y: (x, y), {"inputs": {"angle": {"period": 2 * np.pi}}}, "360 for degrees"),
        (lambda x, y: (x, y[1:]), {}, "60 runs, but y has 59"),
        (lambda x, y: (x, gap(y)), {}, "rows 3 have NaN"),
        (lambda x, y: (x, y), {"nuget": 0}, "Did you mean 'nugget'"),
        (lambda x, y: (x, y), {"trend": ["sise"]}, "Did you mean 'size'"),
    ],
)
def test_refusals(change, settings, message):
    with pytest.raises(pp.InputError, match=message):
        pp.fit(*change(TRAIN, synthetic.flow(TRAIN)), **settings)


def test_time_is_not_taken_for_the_runs():
    y = xr.DataArray(np.ones((len(TRAIN), len(TRAIN))), dims=("time", "case"))
    with pytest.raises(pp.InputError, match="starts with time"):
        pp.fit(TRAIN, y)
