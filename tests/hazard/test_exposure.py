"""Breakdowns and exposure, against direct simulation."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import synthetic
from synthetic import CRS, X, Y

import ppgasp_core as pp
from ppgasp_core.emulator.maps import layers

RANDOM = np.random.default_rng(0)
EVENTS = pd.DataFrame(
    {"size": RANDOM.uniform(1.1, 2.9, 50_000), "angle": RANDOM.vonmises(1, 1, 50_000) * 180 / np.pi % 360}
)
ANGLE = {"distribution": "von_mises", "mean": 180 / np.pi, "concentration": 1}
SOURCES = [
    {
        "name": name,
        "rate": rate,
        "inputs": {"size": {"distribution": "uniform", "low": low, "high": high}, "angle": ANGLE},
    }
    for name, rate, low, high in (("small", 0.15, 1.1, 2.45), ("large", 0.05, 2.45, 2.9))
]
ASKED = {"years": [5], "thresholds": [0.5, 1.5], "sources": SOURCES}
ROWS, COLUMNS, PEOPLE = RANDOM.integers(0, 10, 60), RANDOM.integers(0, 14, 60), RANDOM.integers(1, 30, 60)
NAMES = ["=1+1", "<b>Café</b>", "007", *(f"house {number}" for number in range(57))]
BLOCKS = {
    "west": (slice(0, 4), slice(0, 2)),
    "north": (slice(8, 10), slice(6, 11)),
    "far": (slice(0, 10), slice(13, 14)),
}


def outline(rows, columns):
    (west, east), (south, north) = X[columns][[0, -1]] + [-5, 5], Y[rows][[0, -1]] + [-5, 5]
    return {
        "type": "Polygon",
        "coordinates": [[[west, south], [east, south], [east, north], [west, north], [west, south]]],
    }


def write_blocks(path, names):
    features = [
        {"type": "Feature", "properties": {"name": name, "value": 2.5 + at}, "geometry": outline(*BLOCKS[name])}
        for at, name in enumerate(names)
    ]
    crs = {"type": "name", "properties": {"name": CRS}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    project = synthetic.Project(tmp_path_factory.mktemp("exposure"), runs=64)
    homes = pd.DataFrame({"name": NAMES, "x": X[COLUMNS] + 7, "y": Y[ROWS] - 4, "people": PEOPLE})
    homes.loc[len(homes)] = "abroad", X[0] - 100, Y[0], 5
    homes.to_csv(project.folder / "homes.csv", index=False)
    write_blocks(project.folder / "blocks.geojson", BLOCKS)
    write_blocks(project.folder / "north.geojson", ["north"])
    people = np.zeros((10, 14), "float32")
    np.add.at(people, (9 - ROWS, COLUMNS), PEOPLE)
    place = rasterio.Affine(30, 0, 500_000, 0, -20, 2_000_200)
    with rasterio.open(project.folder / "people.tif", "w", "GTiff", 14, 10, 1, CRS, place, "float32") as raster:
        raster.write(people, 1)
    files = {"homes": ("homes.csv", "people"), "blocks": ("blocks.geojson", "value"), "people": ("people.tif", None)}
    keys = ASKED | {
        "sites": {"@school": {"x": X[2], "y": Y[2]}},
        "regions": {"north": str(project.folder / "north.geojson")},
        "exposure": {
            name: {"file": str(project.folder / file), "weight": weight} for name, (file, weight) in files.items()
        },
    }
    result = project.write(hazard=keys, model={"transform": "none"}).run("hazard")
    return project, keys, result.summaries["hazard"]


@pytest.fixture(scope="module")
def exceeds():
    """Thresholds × events × rows × columns."""
    return synthetic.flow(EVENTS) > np.array([0.5, 1.5])[:, None, None, None]


def hits_of(exceeds, layer):
    """Thresholds × events × places, and their weights."""
    if layer == "blocks":
        return np.stack([exceeds[..., r, c].any(axis=(2, 3)) for r, c in BLOCKS.values()], -1), 2.5 + np.arange(3)
    return exceeds[..., ROWS, COLUMNS], PEOPLE


def assert_breakdown(breakdown, exposed):
    """`exposed` is thresholds × events."""
    shares, is_large = exposed / exposed.sum(axis=1, keepdims=True), (EVENTS["size"] > 2.45).to_numpy()
    np.testing.assert_allclose(breakdown["sources"]["large"], shares @ is_large, atol=0.02)
    assert [(each["source"], each["input"]) for each in breakdown["inputs"]] == [
        (source, name) for source in ("small", "large") for name in ("size", "angle")
    ]
    for each in breakdown["inputs"]:
        own, values = is_large == (each["source"] == "large"), EVENTS[each["input"]]
        for found, weights in zip([each["events"], *each["exceedances"]], [1 / len(own), *shares], strict=True):
            np.testing.assert_allclose(found, np.histogram(values, each["edges"], weights=own * weights)[0], atol=0.02)


def test_the_breakdown_of_a_site_and_of_a_region(study, exceeds):
    summary = study[2]["hazard"]
    assert_breakdown(summary["sites"]["@school"]["breakdown"], exceeds[..., 2, 2])
    assert_breakdown(summary["regions"]["north"]["breakdown"], hits_of(exceeds, "blocks")[0][..., 1])


@pytest.mark.parametrize("layer", ["homes", "blocks", "people"])
def test_the_amounts_exposed_in_a_period_and_in_one_event(study, exceeds, layer):
    found, (hits, weights) = study[2]["hazard"]["exposure"][layer], hits_of(exceeds, layer)
    # A period has one event on average: simulate many.
    starts = np.cumsum(np.random.default_rng(1).poisson(1, 45_000))
    before = np.cumsum(hits, axis=1, dtype="int32")[:, starts]
    np.testing.assert_allclose(found["expected"][0], ((np.diff(before, axis=1) > 0) @ weights).mean(axis=1), rtol=0.03)
    assert np.all(
        np.less(found["expected_lower"], found["expected"]) & np.less(found["expected"], found["expected_upper"])
    )
    for curve, amounts in zip(found["curves"], hits @ weights, strict=True):
        simulated = (amounts[:, None] > curve["amounts"]).mean(axis=0)
        np.testing.assert_allclose(curve["event_probability"], simulated, atol=0.03)
        np.testing.assert_allclose(curve["annual_rate"], 0.2 * simulated, atol=0.006)
        assert simulated[-1] == 0 < simulated[len(simulated) // 2]
    assert_breakdown(found["breakdown"], hits @ weights)


def test_each_place_has_the_maps_value_and_one_off_the_map_has_none(study):
    project, _, summary = study
    table, maps = pd.read_csv(project.out / "exposure/homes.csv", dtype={"name": str}), project.open("hazard")
    assert list(table["name"]) == ["'=1+1", *NAMES[1:], "abroad"]
    for name in ("probability", "probability_lower", "probability_upper"):
        np.testing.assert_allclose(
            table[f"{name}_5y_above_1.5"][:-1], maps[name][0, 1].values[ROWS, COLUMNS], atol=1e-5
        )
    assert table.filter(like="probability").iloc[-1].isna().all()
    homes = summary["hazard"]["exposure"]["homes"]
    assert (homes["total"], homes["unmodelled"], homes["unmodelled_places"]) == (PEOPLE.sum() + 5, 5, 1)
    assert any("homes: no modelled cell lies under 1 of its 61 places" in text for text in summary["warnings"])
    stakes = PEOPLE * maps["event_probability"].values[:, ROWS, COLUMNS].sum(axis=0)
    assert homes["most_exposed"][0]["name"] == NAMES[stakes.argmax()]


def test_the_tables_of_places_hold_what_the_summary_does(study):
    project, summary = study[0], study[2]["hazard"]
    tables = {path.stem: pd.read_csv(path, keep_default_na=False) for path in (project.out / "places").iterdir()}
    site, homes = summary["sites"]["@school"], summary["exposure"]["homes"]
    assert set(tables["sites"]["site"]) == {"'@school"}
    np.testing.assert_allclose(tables["sites"]["annual_rate_upper"], site["annual_rate_upper"], rtol=1e-6)
    np.testing.assert_allclose(
        tables["regions"]["probability_5y"], summary["regions"]["north"]["probability"][0], rtol=1e-6
    )
    np.testing.assert_allclose(
        tables["exposed"].query("exposure == 'homes'")["expected"], homes["expected"][0], rtol=1e-6
    )
    curve = tables["exposure_curves"].query("exposure == 'homes' and threshold == 1.5")
    np.testing.assert_allclose(curve["event_probability"], homes["curves"][1]["event_probability"], rtol=1e-6)
    block, region = (
        tables["breakdown"].query(f"of == '{kind}' and place == 'north'") for kind in ("exposure.blocks", "regions")
    )
    np.testing.assert_allclose(block["share_above_1.5"], region["share_above_1.5"], atol=1e-5)
    np.testing.assert_allclose(region.groupby("input")[["share_of_events", "share_above_0.5"]].sum(), 1, atol=1e-4)


@pytest.mark.parametrize("counting", ["calibrated", "median"])
def test_batches_and_pieces_do_not_change_a_result(study, monkeypatch, counting):
    emulator, keys = pp.load(study[0].out / "model.zarr"), study[1] | {"counting": counting, "samples": 128}
    keys["exposure"] = {name: keys["exposure"][name] for name in ("homes", "blocks")}
    whole = emulator.hazard(**keys)
    monkeypatch.setattr(layers, "CELLS_AT_ONCE", 9)
    monkeypatch.setattr(layers, "_PIECE", 4)
    parts = emulator.hazard(**keys)
    for name in ("place_probability_upper", "place_source_share", "exposure_expected_lower", "region_probability"):
        np.testing.assert_allclose(parts[name], whole[name], atol=1e-4)
    curves = [json.loads(each.attrs["summary"])["exposure"]["blocks"]["curves"][1] for each in (parts, whole)]
    np.testing.assert_allclose(*(each["probability_upper"] for each in curves), atol=1e-4)
    assert json.loads(parts.attrs["summary"])["regions"]["north"]["cells"] == 2 * 5
    assert list(whole["place_name"].values[-4:]) == ["abroad", *BLOCKS]
    np.testing.assert_allclose(
        whole["place_probability_upper"][:60, 0].T, whole["probability_upper"].values[0][:, ROWS, COLUMNS], atol=1e-5
    )


def test_ground_that_is_always_wet_is_always_exposed_and_masked_ground_is_not_safe(tmp_path):
    train = synthetic.design(24)
    fields = synthetic.stack(train)
    fields[:, :, 13] = 1
    mask = np.ones((10, 14), bool)
    mask[5, 5] = False
    pd.DataFrame({"x": X[[13, 12, 5]], "y": Y[[0, 0, 5]]}).to_csv(tmp_path / "three.csv", index=False)
    emulator = pp.fit(train, fields, inputs={"angle": {"period": 360}}, starts=1, transform="none", mask=mask)
    maps = emulator.hazard(**ASKED | {"samples": 64}, exposure={"three": tmp_path / "three.csv"})
    np.testing.assert_allclose(maps["place_event_probability"], [[1, 0], [0, 0], [np.nan] * 2], atol=1e-6)
    np.testing.assert_allclose(maps["exposure_expected"], [[[1 - np.exp(-1), 0]]], atol=1e-6)
    curve = json.loads(maps.attrs["summary"])["exposure"]["three"]["curves"][0]
    assert (curve["amounts"], np.round(curve["event_probability"], 5).tolist()) == ([0, 1], [1, 0])


def test_a_changed_file_of_places_is_counted_again(study):
    project = study[0]
    write_blocks(project.folder / "blocks.geojson", ["west", "far"])
    assert project.run("hazard").summaries["hazard"]["hazard"]["exposure"]["blocks"]["places"] == 2
