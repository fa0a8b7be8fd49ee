import json
import runpy
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import assert_same_results, flow, titan_text

import ppgasp_core as pp

HERE = Path(__file__).parent


@pytest.fixture
def stored(tmp_path, monkeypatch):
    with tarfile.open(HERE / "format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_stores_open_whole_and_predict_as_they_did(stored):
    for store in stored.glob("out/*.zarr"):
        assert xr.open_zarr(store, consolidated=False).load().attrs["format_version"] == 1
    runs, then = (xr.open_zarr(f"out/{name}.zarr", consolidated=False) for name in ("runs", "predictions"))
    np.testing.assert_array_equal(runs["output"], flow(pd.read_csv("train.csv")))
    now = pp.load("out/model.zarr").predict(pd.read_csv("test.csv"))
    for name in now.data_vars:
        np.testing.assert_allclose(now[name], then[name], atol=1e-5)


def test_the_stored_study_needs_no_new_ingest_and_gives_its_maps_again(stored):
    study = (stored / "study.toml").read_text()
    study = study.replace("model = {", 'model = {form = "product", ').replace(
        "hazard = {", 'hazard = {counting = "median", '
    )
    (stored / "study.toml").write_text(study)
    assert "ingest" not in pp.run_study("study.toml", "hazard").built
    pp.run_study("study.toml", "hazard", workdir="again")
    assert_same_results(stored / "out", stored / "again", ["hazard"])


def test_the_stored_study_takes_one_more_run_and_reads_only_that(stored):
    train = pd.read_csv("train.csv")
    train.loc[len(train)] = train["run"].max() + 1, 2.5, 77
    train.astype({"run": int}).to_csv("train.csv", index=False)
    (stored / f"runs/h.{int(train['run'].max()):03d}").write_text(titan_text(flow(train)[-1]))
    assert pp.run_study("study.toml", "fit").summaries["ingest"]["read"] == 1
    for name in ("runs", "model"):
        np.testing.assert_array_equal(xr.open_zarr(f"out/{name}.zarr", consolidated=False)["output"], flow(train))


def test_the_old_program_runs(stored):
    runpy.run_path(str(HERE / "program.py"))


def test_the_stored_model_gives_the_stored_maps_themselves(stored):
    then, study = xr.open_zarr("out/hazard.zarr", consolidated=False), tomllib.loads(Path("study.toml").read_text())
    loaded = pp.load("out/model.zarr")
    runs = xr.open_zarr("out/runs.zarr", consolidated=False)["output"].load()
    refitted = pp.fit(pd.read_csv("train.csv"), runs, inputs=study["inputs"], form="product", **study["model"])
    for emulator in (loaded, refitted):
        now = emulator.hazard(**study["hazard"], counting="median")
        for name in then.data_vars:
            np.testing.assert_allclose(now[name], then[name], rtol=1e-4, atol=1e-5, err_msg=name)


def test_a_study_starts_from_the_stored_model(stored):
    text = (stored / "study.toml").read_text().splitlines()
    lines = [line for line in text if not line.startswith(("runs", "model", "workdir"))]
    (stored / "theirs.toml").write_text("\n".join([*lines, 'model = {load = "out/model.zarr"}']))
    scores = pp.run_study("theirs.toml").summaries["validate"]["scores"]
    assert scores["rmse"] == pytest.approx(json.loads((stored / "out/validation.json").read_text())["rmse"])


def test_a_model_with_a_size_predicts_as_it_did(tmp_path):
    with tarfile.open(HERE / "format-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    emulator, then = pp.load(tmp_path / "model.zarr"), xr.load_dataset(tmp_path / "predictions.nc")
    assert emulator.summary["form"] == "two_scales_and_size"
    xr.testing.assert_allclose(emulator.predict(pd.read_csv(tmp_path / "new.csv")), then, atol=1e-6)


def test_a_sharded_model_predicts_as_it_did(tmp_path):
    with tarfile.open(HERE / "format-2-shards.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    then = xr.open_zarr(tmp_path / "predictions.zarr", consolidated=False)["median"]
    now = pp.load(tmp_path / "model.zarr").predict(pd.read_csv(tmp_path / "new.csv"))["median"]
    np.testing.assert_allclose(now, then, atol=1e-5)
