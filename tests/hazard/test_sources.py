"""Return levels, their cases, and several sources in one map, against direct simulation."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import synthetic
from scipy import stats

import ppgasp_core as pp

ANY_ANGLE = {"distribution": "uniform", "low": 0, "high": 360}
ASKED = {"years": [1, 5], "thresholds": [0.5, 1.5], "levels": [0.6], "return_periods": [2, 20], "samples": 2048}
PERIODIC = {"angle": {"period": 360}}


def sizes(low, high):
    return {"size": {"distribution": "uniform", "low": low, "high": high}, "angle": ANY_ANGLE}


WHOLE = {"rate": 2, "inputs": sizes(1.1, 2.9)}
SPLIT = [
    {"name": "small", "rate": 1.5, "inputs": sizes(1.1, 2.45)},
    {"name": "=large/..", "rate": 0.5, "inputs": sizes(2.45, 2.9)},
]


def simulated(low, high, count=60_000, seed=0):
    random = np.random.default_rng(seed)
    return synthetic.flow({"size": random.uniform(low, high, count), "angle": random.uniform(0, 360, count)})


def return_levels(fields, rate, periods):
    """The fields are so many years of events."""
    return np.sort(fields, axis=0)[[-round(len(fields) / rate / years) for years in periods]]


def fitted(runs, simulator=synthetic.flow, **settings):
    train = synthetic.design(runs)
    fields = synthetic.stack(train).copy(data=simulator(train))
    return pp.fit(train, fields, inputs=PERIODIC, starts=1, **{"transform": "none"} | settings)


@pytest.fixture(scope="module")
def emulator():
    return fitted(64)


@pytest.mark.parametrize("counting", ["calibrated", "median"])
def test_two_sources_that_split_a_distribution_give_its_map(emulator, counting):
    many = {"samples": 8192}
    whole, split = (
        emulator.hazard(**ASKED | keys, counting=counting) for keys in (WHOLE | many, {"sources": SPLIT} | many)
    )
    for name in whole.data_vars:
        if not name.endswith("_error") and name != "outside_share":
            gaps = np.abs(split[name] - whole[name])
            assert gaps.mean() < 0.004 and gaps.max() < 0.06, name
    fields = simulated(1.1, 2.9)
    truth = return_levels(fields, 2, [2, 20])
    gaps = np.abs(split["return_level"].values - truth)
    # At the flow's edge few runs are wet, and the emulator itself errs.
    assert gaps.mean() < 0.01 and gaps[truth > 0.3].max() < 0.06
    small, large = (
        rate * (simulated(*ends) > 1.5).mean(axis=0) for rate, ends in ((1.5, (1.1, 2.45)), (0.5, (2.45, 2.9)))
    )
    reached = small + large > 0.1
    shares = split["source_share"].sel(source="=large/..", threshold=1.5).values
    np.testing.assert_allclose(shares[reached], large[reached] / (small + large)[reached], atol=0.03)


def test_the_errors_of_several_sources_are_the_spread_over_seeds(emulator):
    few = emulator.isel(y=[4, 6], x=[3, 5, 7])
    keys = ASKED | {
        "sources": SPLIT[::-1],
        "samples": 256,
        "sampling": "plain",
        "counting": "median",
        "uncertainty": False,
    }
    maps = [few.hazard(**keys | {"years": 1, "thresholds": 1.5, "return_periods": 4}, seed=seed) for seed in range(24)]
    for name in ("event_probability", "probability", "return_level"):
        spread, told = np.std([m[name] for m in maps], axis=0).mean(), np.mean([m[f"{name}_error"] for m in maps])
        assert 0.7 < told / spread < 1.4, name


def test_a_return_period_shorter_than_the_wait_for_any_event_gives_dry_ground(emulator):
    for keys in (WHOLE, {"sources": SPLIT}):
        maps = emulator.isel(y=[6], x=[5]).hazard(**ASKED | {"return_periods": [0.4, 0.6]}, **keys)
        for name in ("return_level", "return_level_lower", "return_level_upper"):
            assert maps[name][0] == 0 < maps[name][1]


def rough(table):
    wobble = 0.25 * np.sin(7 * np.asarray(table["size"]) + np.radians(3 * np.asarray(table["angle"])))
    return synthetic.flow({"size": table["size"] + wobble, "angle": table["angle"]})


@pytest.mark.parametrize("counting", ["calibrated", "median"])
@pytest.mark.parametrize("learned", [False, True], ids=["known", "learned"])
def test_a_levels_cases_are_where_those_of_the_rate_cross_and_hold_the_truth(counting, learned):
    emulator, keys = fitted(28, rough), ASKED | {"counting": counting, "sources": SPLIT, "samples": 4096}
    if learned:
        catalogue = {"file": pd.DataFrame({"day": np.arange(6)}), "years": 12}
        keys["sources"] = [SPLIT[0], SPLIT[1] | {"rate": "catalogue", "catalogue": catalogue}]
    maps = emulator.hazard(**keys)
    random = np.random.default_rng(1)
    truth = return_levels(
        rough({"size": random.uniform(1.1, 2.9, 40_000), "angle": random.uniform(0, 360, 40_000)}), 2, [2]
    )
    low, high = (maps[f"return_level_{end}"].values[0] for end in ("lower", "upper"))
    assert np.mean(((low <= truth[0]) & (truth[0] <= high))[truth[0] > 0]) > 0.85

    cell = {"y": 5, "x": 7}
    cases = [
        maps[f"{name}_{end}"].isel(cell).values.flat[0]
        for name in ("return_level", "level")
        for end in ("lower", "upper")
    ]
    assert cases[0] + 0.03 < cases[1]
    again = emulator.hazard(**keys | {"thresholds": cases, "levels": []}).isel(cell | {"years": 0})
    found = [again[f"probability_{end}"].values[at] for at, end in enumerate(["lower", "upper"] * 2)]
    np.testing.assert_allclose(found, [-np.expm1(-1 / 2)] * 2 + [0.4] * 2, rtol=0.03)


def test_each_sources_learned_rate_holds_for_a_whole_period(emulator):
    counts, random = (3, 1), np.random.default_rng(2)
    sources = [
        source | {"rate": "catalogue", "catalogue": {"file": pd.DataFrame({"day": np.arange(count)}), "years": 4}}
        for source, count in zip(SPLIT, counts, strict=True)
    ]
    maps = emulator.isel(y=[6], x=[6]).hazard(**ASKED, sources=sources).isel(y=0, x=0)
    chances = [(simulated(*ends, 20_000)[:, 6, 6] > 1.5).mean() for ends in ((1.1, 2.45), (2.45, 2.9))]
    rates = sum(
        chance * random.gamma(count + 0.5, 1 / 4, 100_000) for chance, count in zip(chances, counts, strict=True)
    )
    assert maps["probability"].sel(years=5, threshold=1.5) == pytest.approx(np.mean(-np.expm1(-5 * rates)), abs=0.01)
    assert maps["probability_lower"].sel(years=1, threshold=1.5) == pytest.approx(
        np.quantile(-np.expm1(-rates), 0.025), abs=0.06
    )


def lahar(table):
    """Along the east side, where the flow never comes."""
    reach = np.asarray(table["rain"])[:, None, None] * (synthetic.Y[:, None] - 2e6) / 200
    return (reach**2 * (synthetic.X > 500_230)).astype("float32")


def lahar_emulator(**changes):
    rain = pd.DataFrame({"rain": np.linspace(0.5, 2, 24)})
    fields = synthetic.stack(synthetic.design(24)).copy(data=lahar(rain)).drop_vars("run").assign_coords(changes)
    return pp.fit(rain, fields.assign_attrs(crs=synthetic.CRS), transform="sqrt", starts=1)


def test_a_source_with_its_own_emulator(project):
    lahar_emulator().save(project.folder / "lahar.zarr")
    rain = {"name": "lahar", "rate": 1, "inputs": {"rain": {"distribution": "uniform", "low": 1, "high": 2}}}
    keys = ASKED | {"sources": [WHOLE | {"name": "flow"}, rain | {"load": "lahar.zarr"}]}
    keys["sites"] = {"a": {"at": {"y": float(synthetic.Y[8]), "x": float(synthetic.X[8])}}}
    project.set_runs(48)
    project.write(hazard=keys, model={"transform": "none"}).run("hazard")
    maps, summary = project.open("hazard"), project.json("hazard")
    fields = np.concatenate([simulated(1.1, 2.9), lahar({"rain": np.linspace(1, 2, 30_000)})])
    np.testing.assert_allclose(maps["event_probability"], [(fields > t).mean(axis=0) for t in (0.5, 1.5)], atol=0.02)
    np.testing.assert_allclose(maps["return_level"], return_levels(fields, 3, [2, 20]), atol=0.08)
    from_lahar = (fields[60_000:, 8, 8] > 0.5).sum() / (fields[:, 8, 8] > 0.5).sum()
    assert summary["sites"]["a"]["breakdown"]["sources"]["lahar"][0] == pytest.approx(from_lahar, abs=0.02)
    with rasterio.open(project.out / "maps/return_level_20y.tif") as written:
        np.testing.assert_array_equal(written.read(1)[::-1], maps["return_level"][1])

    keys["sources"] = [rain | {"load": pp.load(project.folder / "lahar.zarr")}, keys["sources"][0]]
    in_python = pp.load(project.out / "model.zarr").hazard(**keys)
    np.testing.assert_allclose(in_python["probability_upper"], maps["probability_upper"], atol=1e-4)
    assert json.loads(in_python.attrs["summary"])["sources"].keys() == summary["sources"].keys()

    assert project.run("hazard").built == []
    lahar_emulator(x=synthetic.X + 30).save(project.folder / "lahar.zarr")
    with pytest.raises(pp.InputError, match="hazard.sources.lahar: load: .*same cells"):
        project.run("hazard")


def test_an_emulator_whose_cells_run_the_other_way_is_refused(emulator):
    source = {"name": "lahar", "rate": 1, "inputs": {"rain": 1}, "load": lahar_emulator(y=synthetic.Y[::-1])}
    with pytest.raises(pp.InputError, match="another order"):
        emulator.hazard(**ASKED, sources=[source])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sources": SPLIT, "rate": 2}, "remove hazard.rate"),
        ({"inputs": sizes(1, 2)}, "hazard.rate: required"),
        ({"sources": [SPLIT[0], SPLIT[0]]}, "two sources are called 'small'"),
        ({"sources": [SPLIT[0] | {"rate": -1}]}, "sources.small.rate: "),
        ({"sources": [SPLIT[0] | {"inputs": {"size": 2}}]}, "hazard.sources.small.inputs: no distribution for angle"),
        (
            {"sources": [SPLIT[0] | {"inputs": {"size": stats.lognorm, "angle": 1}}]},
            "hazard.sources.small.inputs.size: ",
        ),
    ],
)
def test_mistakes_name_the_source(emulator, keys, words):
    with pytest.raises(pp.InputError, match=words):
        emulator.hazard(**ASKED, **keys)
