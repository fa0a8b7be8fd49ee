"""The hazard stage against closed forms and brute force."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import synthetic
from matplotlib.path import Path
from rasterio.warp import transform
from synthetic import CRS, HAZARD, Project, X, Y

import ppgasp_core as pp
from ppgasp_core.hazard.occurrence import Rate

GAINS = np.array([0.5, 1.0, 2.0])
LEVELS = [0.01, 0.1, 0.6, 0.95]
PARETO = {"distribution": "log10_pareto", "shape": 0.64, "low": 1, "high": 3}


def linear_study(project, **hazard):
    """Cell j is GAINS[j] × size, which a linear trend gives exactly. Then come a dry and a constant cell."""
    np.save(
        project.folder / "y.npy", np.column_stack([np.outer(project.train["size"], GAINS), np.tile([0, 2.5], (24, 1))])
    )
    settings = HAZARD | {"rate": 22, "years": [0.1, 2.5], "thresholds": [1.2, 2.8], "levels": LEVELS, "samples": 8192}
    settings["inputs"] = {"size": PARETO, "angle": 10}
    runs = {"files": None, "stack": "y.npy", "crs": None}
    project.write(runs=runs, model={"transform": "none", "trend": ["size"]}, hazard=settings | hazard).run("hazard")
    return project.open("hazard")


def pareto_above(size):
    return (10 ** (-0.64 * (np.clip(size, 1, 3) - 1)) - 10**-1.28) / (1 - 10**-1.28)


def test_event_quantiles_of_the_lemma():
    found = [1 - Rate(22).tail_for(level, 2.5) for level in LEVELS]
    np.testing.assert_allclose(found, [0.9163, 0.9581, 0.9907, 0.9991], atol=5e-5)


@pytest.mark.parametrize(("sampling", "tolerance"), [("sobol", 1e-3), ("plain", 2e-2)])
def test_closed_form(project, sampling, tolerance):
    maps = linear_study(project, sampling=sampling)
    event = np.column_stack([pareto_above(np.array([[1.2], [2.8]]) / GAINS), [0, 0], [1, 0]])
    np.testing.assert_allclose(maps["event_probability"], event, atol=tolerance)
    np.testing.assert_allclose(maps["probability"].sel(years=0.1), 1 - np.exp(-2.2 * event), atol=2 * tolerance)


def test_maps_match_a_simulated_poisson_process(project):
    maps, random = linear_study(project), np.random.default_rng(0)
    for years in (0.1, 2.5):
        counts = random.poisson(22 * years, 40_000)
        volumes = 10 * (1 + random.pareto(0.64, 2 * counts.sum()))
        largest = np.zeros(len(counts))
        np.maximum.at(
            largest, np.repeat(np.arange(len(counts)), counts), np.log10(volumes[volumes < 1000][: counts.sum()])
        )
        fields = np.column_stack([np.outer(largest, GAINS), np.outer(counts > 0, [0, 2.5])])
        np.testing.assert_allclose(maps["level"].sel(years=years), np.quantile(fields, LEVELS, axis=0), rtol=0.01)
        np.testing.assert_allclose(
            maps["probability"].sel(years=years), [(fields > h).mean(axis=0) for h in (1.2, 2.8)], atol=0.01
        )


def test_events_outside_the_design_are_measured_clipped_or_refused(project):
    wide = {"inputs": {"size": {"distribution": "uniform", "low": 2, "high": 4}, "angle": 10}, "thresholds": [2.5, 3.5]}
    beyond = (4 - project.train["size"].max()) / 2
    with pytest.warns(pp.StudyWarning, match="outside the range of the runs .size"):
        maps = linear_study(project, **wide)
    assert project.json("hazard")["outside"]["inputs"]["size"]["probability"] == pytest.approx(beyond, abs=1e-3)
    np.testing.assert_allclose(maps["event_probability"][:, 1], [0.75, 0.25], atol=1e-3)
    np.testing.assert_allclose(maps["outside_share"][:, 1], [beyond / 0.75, 1], atol=2e-3)
    with pytest.warns(pp.StudyWarning, match="moved to its edge"):
        np.testing.assert_allclose(
            linear_study(project, outside="clip", **wide)["event_probability"][:, 1], [0.75, 0], atol=1e-3
        )
    with pytest.raises(pp.InputError, match="refuse.*size 5.% beyond"):
        linear_study(project, outside="refuse", **wide)


def test_learned_rate_and_shape_widen_the_maps(project):
    from scipy import stats

    volumes = 10 * (1 + np.random.default_rng(1).pareto(1.5, 30))
    pd.DataFrame({"volume": [*volumes, 3]}).to_csv(project.folder / "events.csv", index=False)
    inputs = {"size": {"distribution": "log10_pareto", "shape": "catalogue", "low": 1}, "angle": 10}
    maps = linear_study(
        project,
        rate="catalogue",
        catalogue={"file": "events.csv", "years": 15},
        inputs=inputs,
        years=[1],
        thresholds=[1.5],
    )
    shape = stats.gamma(30, scale=1 / np.log(volumes / 10).sum()).rvs(200_000, random_state=0)
    rate, event = stats.gamma(30.5, scale=1 / 15).rvs(200_000, random_state=1), 10 ** (-0.5 * shape)
    cell = maps.isel(years=0, threshold=0, output=1)
    assert cell["event_probability"] == pytest.approx(event.mean(), rel=0.01)
    assert cell["probability"] == pytest.approx(np.mean(1 - np.exp(-rate * event)), rel=0.003)
    for name, draws in (("event_probability", event), ("probability", 1 - np.exp(-rate * event))):
        np.testing.assert_allclose(
            [cell[f"{name}_lower"], cell[f"{name}_upper"]], np.quantile(draws, [0.025, 0.975]), rtol=0.1
        )


def lon_lat(x, y):
    return np.column_stack(transform(CRS, "EPSG:4326", np.ravel(x), np.ravel(y))).tolist()


@pytest.fixture(scope="module")
def own_samples(tmp_path_factory):
    """A table of weighted events, so that every map can be recomputed from `predict`."""
    project = Project(tmp_path_factory.mktemp("table"))
    events = synthetic.design(1500, seed=5).assign(w=lambda table: np.exp(-2 * table["size"]))
    events.to_csv(project.folder / "events.csv", index=False)
    ring = lon_lat(
        [500_245, 500_325, 500_325, 500_245, 500_245], [2_000_025, 2_000_025, 2_000_075, 2_000_075, 2_000_025]
    )
    (project.folder / "town.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    town = np.zeros((10, 14))
    town[1:4, 8:11] = 1
    (project.folder / "town.asc").write_text(synthetic.esri_text(town))
    table = {"distribution": "table", "file": "events.csv", "weights": "w"}
    ((lon, lat),) = lon_lat(X[7] + 5, Y[3] - 5)
    places = {
        "sites": {"a": {"x": X[7], "y": Y[3]}, "b": {"lon": lon, "lat": lat}},
        "regions": {"drawn": "town.geojson", "masked": "town.asc"},
    }
    project.write(
        hazard=HAZARD
        | places
        | {"counting": "median", "thresholds": [1.5, 0.5], "inputs": {"size": table, "angle": table}},
        cluster={"tile_cells": 28},
    )
    project.run("hazard")
    return project, events["w"].to_numpy() / events["w"].sum(), pp.load(project.out / "model.zarr").predict(events)


@pytest.mark.parametrize(("suffix", "variable"), [("", "median"), ("_lower", "lower"), ("_upper", "upper")])
def test_maps_sites_and_regions_count_the_predictions(own_samples, suffix, variable):
    project, weights, predicted = own_samples
    above = np.array([predicted[variable].values > threshold for threshold in (1.5, 0.5)])
    expected, name, result = (
        np.einsum("tsyx,s->tyx", above, weights),
        f"event_probability{suffix}",
        project.json("hazard"),
    )
    np.testing.assert_allclose(project.open("hazard")[name], expected, atol=1e-4)
    for region in result["regions"].values():
        assert region["cells"] == 9
        np.testing.assert_allclose(region[name], above[:, :, 1:4, 8:11].any(axis=(2, 3)) @ weights, atol=1e-4)
    for site in result["sites"].values():
        curve = (predicted[variable].values[:, 3, 7] > np.array(site["thresholds"])[:, None]) @ weights
        np.testing.assert_allclose(site[name], curve, atol=1e-4)


def test_levels_are_weighted_quantiles_of_the_predictions(own_samples):
    project, weights, predicted = own_samples
    expected = np.quantile(
        predicted["median"], 1 + np.log([0.6, 0.95]) / 10, axis=0, weights=weights, method="inverted_cdf"
    )
    np.testing.assert_allclose(project.open("hazard")["level"].sel(years=5), expected, atol=0.02)


def test_geotiff_has_its_values_at_the_right_coordinates(own_samples):
    project = own_samples[0]
    expected = project.open("hazard")["probability"].sel(years=1, threshold=0.5)
    with rasterio.open(project.out / "maps" / "probability_1y_above_0.5.tif") as tiff:
        assert tiff.crs.to_epsg() == 32613
        assert tiff.transform.e < 0
        np.testing.assert_allclose(tiff.bounds, (500_000, 2_000_000, 500_420, 2_000_200))
        found = [value[0] for value in tiff.sample([(x, y) for y in Y for x in X])]
    np.testing.assert_array_equal(np.reshape(found, (10, 14)), expected)


def test_contours_hold_the_cells_above_their_level(own_samples):
    project = own_samples[0]
    maps, centres = project.open("hazard")["probability"], lon_lat(*np.meshgrid(X, Y))
    features = json.loads((project.out / "maps" / "contours.geojson").read_text())["features"]
    assert len(features) > 8
    for feature in features:
        about = feature["properties"]
        rings = [
            Path(ring).contains_points(centres) for polygon in feature["geometry"]["coordinates"] for ring in polygon
        ]
        values = maps.sel(years=about["years"], threshold=about["threshold"]).values.ravel()
        clear = np.abs(values - about["probability"]) > 1e-3
        np.testing.assert_array_equal(np.logical_xor.reduce(rings)[clear], (values >= about["probability"])[clear])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {"size": 2}}, "no distribution for angle"),
        ({"inputs": {"size": 2, "angel": 3}}, "Did you mean 'angle'"),
        ({"inputs": {"size": {"distribution": "lognormal"}, "angle": 3}}, "Did you mean 'lognorm'"),
        ({"inputs": {"size": {"distribution": "norm", "mean": 2}, "angle": 3}}, "no parameter 'mean'"),
        ({"inputs": {"size": {"distribution": "von_mises", "mean": 2, "concentration": 1}, "angle": 3}}, "a period"),
        (
            {
                "inputs": {
                    a: {"distribution": "friction_law", "given": b, "intercept": 0, "slope": 0, "sd": 0}
                    for a, b in (("size", "angle"), ("angle", "size"))
                }
            },
            "in a circle",
        ),
        ({"sites": {"far": {"x": 0, "y": 0}}}, "hazard.sites.far: it lies off the map"),
    ],
)
def test_refusals(project, change, message):
    with pytest.raises(pp.InputError, match=message):
        project.write(hazard=HAZARD | change).run("hazard")
