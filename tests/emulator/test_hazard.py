"""`Emulator.hazard`, against the study's maps and closed forms."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from scipy import stats
from synthetic import HAZARD, Project, X, Y

import ppgasp_core as pp
from ppgasp_core.emulator.maps import hazard, stream
from ppgasp_core.emulator.tiles import run_array

PERIODIC = {"angle": {"period": 360}}
ONE_MAP = {"rate": 2, "years": 1, "thresholds": 1.5}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("study"))
    (project.folder / "town.asc").write_text(synthetic.esri_text(np.pad(np.ones((2, 3)), ((0, 8), (8, 3)))))
    keys = HAZARD | {"sites": {"a": {"x": X[7], "y": Y[3]}}, "regions": {"town": str(project.folder / "town.asc")}}
    project.write(hazard=keys, seed=3, cluster={"tile_cells": 30}).run("hazard")
    return project, keys


@pytest.fixture(scope="module")
def linear():
    """One cell, whose value is the size."""
    x = synthetic.design(24)
    return pp.fit(x, x["size"].to_numpy(), inputs=PERIODIC, trend=["size"], transform="none")


def assert_same_maps(found, expected):
    for name in expected.data_vars:
        assert (found[name].dims, found[name].dtype) == (expected[name].dims, expected[name].dtype)
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-5, err_msg=name)


def test_it_gives_the_studys_maps_sites_and_regions(study):
    project, keys = study
    stored, result = project.open("hazard"), project.json("hazard")
    for emulator in (pp.load(project.out / "model.zarr"), project.emulator(seed=3)):
        maps = emulator.hazard(**keys)
        assert_same_maps(maps, stored)
        np.testing.assert_allclose(maps["site_probability"].sel(site="a"), stored["probability"][..., 3, 7], atol=1e-5)
        region = result["regions"]["town"]["probability_upper"]
        np.testing.assert_allclose(maps["region_probability_upper"].sel(region="town"), region, atol=1e-5)
        assert json.loads(maps.attrs["summary"]).keys() == result.keys()
    assert not np.allclose(emulator.hazard(**keys, seed=4)["probability"], maps["probability"], atol=1e-5)


def test_large_runs_give_lazy_maps_and_events_are_not_all_kept(study, monkeypatch):
    project = study[0]
    monkeypatch.setattr(run_array, "SMALL_VALUES", 3000)
    monkeypatch.setattr(stream, "_MOST_KEPT_WEIGHTS", 10)
    counted, real = [], hazard.hazard_maps
    monkeypatch.setattr(hazard, "hazard_maps", lambda *arguments: counted.append(1) or real(*arguments))
    maps = pp.load(project.out / "model.zarr").hazard(**HAZARD)
    assert dask.is_dask_collection(maps["probability"])
    assert not counted
    assert_same_maps(maps.compute(scheduler="sync"), project.open("hazard"))
    assert len(counted) == 5


@pytest.mark.slow
def test_lazy_runs_stay_on_the_current_client(study):
    from distributed import Client, get_task_stream

    project, keys = study
    runs = synthetic.stack(project.train).chunk({"y": 3})
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**options) as client, get_task_stream(client) as tasks:
        emulator = pp.fit(project.train, runs, inputs=PERIODIC, transform="sqrt", starts=1, seed=3)
        for asked in (HAZARD, keys):
            assert_same_maps(emulator.hazard(**asked).compute(), project.open("hazard"))
    assert any("stacked_fields" in str(task["key"]) for task in tasks.data)


@pytest.mark.parametrize(
    ("given", "above"),
    [
        (stats.beta(2, 3, loc=1.1, scale=1.8), stats.beta.sf(0.4 / 1.8, 2, 3)),
        ({"distribution": stats.norm(1.5, 0.3), "low": 1.2, "high": 2.7}, stats.truncnorm.sf(0, -1, 4)),
        (stats.rv_histogram(([1, 3], [1.2, 1.5, 1.8]), density=False), 0.75),
        (pd.DataFrame({"size": [1.2, 2.0, 2.5], "weight": [5, 2, 1]}), 3 / 8),
        ({"distribution": "table", "file": {"v": [1.2, 2.0, 2.5]}, "column": "v"}, 2 / 3),
        (np.float32(2), 1),
        ({"distribution": stats.rv_discrete(values=([1.2, 1.4, 2.5], [0.2, 0.4, 0.4])), "low": 1.4}, 0.5),
    ],
    ids=["frozen", "truncated", "histogram", "frame", "columns", "fixed", "discrete"],
)
def test_distributions_from_python(linear, given, above):
    maps = linear.hazard(**ONE_MAP | {"thresholds": np.array([1.5])}, inputs={"size": given, "angle": 10})
    assert maps["probability"].dims == ("years", "threshold")
    assert maps["probability"].item() == pytest.approx(1 - np.exp(-2 * above), abs=1e-3)


def test_one_frame_gives_whole_events_and_a_catalogue_can_be_one(study):
    emulator, events = study[0].emulator(), synthetic.design(50, seed=5)
    keys = ONE_MAP | {"counting": "median", "rate": "catalogue"}
    maps = emulator.hazard(**keys, inputs=events, catalogue={"file": events, "years": 10})
    xr.testing.assert_allclose(
        maps["event_probability"].isel(threshold=0, drop=True),
        (emulator.predict(events)["median"] > 1.5).mean("sample"),
    )
    assert maps.attrs["rate"] == pytest.approx(5.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"threshold": 1}, "Did you mean 'thresholds'"),
        ({"inputs": {"size": stats.lognorm, "angle": 1}}, "hazard.inputs.size: .*Freeze it"),
        ({"inputs": {"size": np.ones(3), "angle": 1}}, "hazard.inputs.size: give samples as a DataFrame"),
        ({"inputs": {"size": stats.norm([1, 2]), "angle": 1}}, "one number"),
        ({"inputs": pd.DataFrame({"size": [2.0]})}, "angle"),
        ({"inputs": {"size": {"distribution": stats.norm(2), "scale": 3}, "angle": 1}}, "scale cannot change"),
    ],
)
def test_refusals(linear, keys, message):
    with pytest.raises(pp.InputError, match=message):
        linear.hazard(**ONE_MAP | {"inputs": {"size": 2, "angle": 1}} | keys)


def test_the_users_own_names_are_not_taken_for_ours():
    x, days = synthetic.design(24).rename(columns={"size": "weight"}), pd.date_range("2020-03-01", periods=2)
    y = xr.DataArray(x["weight"].to_numpy()[:, None, None] * [[1, 2], [3, 4]], {"time": days}, ("run", "site", "time"))
    emulator = pp.fit(x, y, inputs=PERIODIC, trend=["weight"], transform="none")
    events, sites = pd.DataFrame({"weight": [1.2, 2.8], "angle": 10}), {"a": {"at": {"site": 0, "time": "2020-03-02"}}}
    maps = emulator.hazard(rate=1, years=1, thresholds=3, inputs=events, sites=sites)
    np.testing.assert_allclose(maps["event_probability"].isel(threshold=0, site_=0), [0, 0.5])
    assert maps["site_probability"].item() == pytest.approx(1 - np.exp(-0.5))
