"""One scenario from the command line, and the named rows of [predict]."""

import json
import shutil
import threading

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import synthetic
import xarray as xr
from PIL import Image
from ppgasp_flows.cli import main
from synthetic import HAZARD, Project

import ppgasp_core as pp
from ppgasp_core.demo import write_demo
from ppgasp_core.progress import Progress
from ppgasp_core.store.workdir import Workdir
from ppgasp_core.study import scenario_run
from ppgasp_core.study.pipeline import ensure
from ppgasp_core.study.runner import open_session
from ppgasp_core.study.study_file import load_study

AT, NEW = ["--at", "angle=200", "size=2e0"], {"size": [2.0], "angle": [200.0]}
QUICK = {"model": {"form": "product"}, "hazard": HAZARD, "cluster": {"tile_cells": 50}}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("scenarios")).write(**QUICK)
    project.run("fit")
    return project


@pytest.fixture
def fitted(template, project):
    shutil.copytree(template.out, project.out)
    return project.write(**QUICK)


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(scenario_run, "_draw", lambda *arguments: [])


def predict(project, *arguments):
    before = set(project.out.glob("scenarios/*"))
    assert main(["predict", str(project.study), *arguments]) == 0
    (folder,) = set(project.out.glob("scenarios/*")) - before or before
    return folder


def at_cells(path, x=None, y=None):
    x, y = np.meshgrid(synthetic.X, synthetic.Y) if x is None else (x, y)
    with rasterio.open(path) as tiff:
        return tiff.read(1)[rasterio.transform.rowcol(tiff.transform, x.ravel(), y.ravel())].reshape(x.shape)


def expected_maps(model, new, thresholds):
    found = pp.load(model).predict(new, thresholds=thresholds).isel(sample=0)
    chances = {f"probability_above_{each:g}": found["probability"].sel(threshold=each) for each in thresholds}
    return {name: found[name] for name in ("median", "lower", "upper")} | chances


def assert_equals_the_emulator(folder, model, thresholds=(0.5, 1.5)):
    expected = expected_maps(model, NEW, thresholds)
    assert {path.stem for path in folder.glob("*.tif")} == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(at_cells(folder / f"{name}.tif"), values, rtol=1e-6, atol=1e-7)


def alarm_share(folder):
    return np.mean((np.asarray(Image.open(folder / "scenario.png")) == (0xB0, 0, 0x20)).all(axis=-1))


def test_on_a_grid_it_equals_the_emulator_and_leaves_the_study_alone(fitted, capsys):
    before = {path: path.read_bytes() for path in fitted.out.rglob("*") if path.is_file()}
    with Workdir(str(fitted.out)).lock(lambda: None):
        folder = predict(fitted, *AT)
    assert folder.name.startswith("size=2_angle=200") and "Warning" not in capsys.readouterr().err
    assert_equals_the_emulator(folder, fitted.out / "model.zarr")
    assert alarm_share(folder) == 0
    assert before == {
        path: path.read_bytes() for path in fitted.out.rglob("*") if path.is_file() and folder not in path.parents
    }


def test_inputs_beyond_the_runs_are_told_on_the_picture_too(fitted, capsys):
    folder = predict(fitted, "--at", "size=9", "--at", "angle=-160")
    told = capsys.readouterr().err
    assert "OUTSIDE THE RUNS: size is 9" in told and "angle" not in told
    assert alarm_share(folder) > 0.02
    assert "OUTSIDE" in json.loads((folder / "scenario.json").read_text())["warnings"][-1]
    assert main(["predict", str(fitted.study), "--at", "size=2e6", "angle=0"]) == 2
    assert "Check the units" in capsys.readouterr().err


def test_a_poor_emulator_is_called_so(project, no_picture, capsys):
    project.train.assign(run=np.random.default_rng(0).permutation(24)).to_csv(project.folder / "train.csv", index=False)
    poor = project.write(**QUICK).run("validate").summaries["validate"]["warnings"]
    predict(project, *AT)
    assert poor[0] in capsys.readouterr().err
    project.set_runs(24)
    predict(project, *AT)
    assert poor[0] not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--at", "size=2"], "no value for angle"),
        (["--at", "size=2", "angel=1"], "Did you mean 'angle'"),
        ([*AT, "--at", "size=3"], "size is given twice"),
        (["--at", "size", "2"], "not NAME=VALUE"),
        *((["--at", f"size={text}", "angle=1"], "not a number") for text in ("1,500", "nan", "1e999", "big")),
        ([*AT, "--thresholds", "inf"], "thresholds"),
        (["--thresholds", "1"], "goes with --at"),
        ([], "--at NAME=VALUE"),
    ],
)
def test_faults_are_named_before_any_work(template, tmp_path, capsys, arguments, words):
    assert main(["predict", str(template.study), "--workdir", str(tmp_path / "new"), *arguments]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_from_a_saved_emulator_with_other_thresholds(template, tmp_path, no_picture):
    project, model = Project(tmp_path, runs=1), template.out / "model.zarr"
    project.study.write_text(
        f'workdir = "out"\nmodel.load = "{model}"\nvalidation.thresholds = [1]\ncluster.kind = "inline"'
    )
    first, second = predict(project, *AT), predict(project, *AT, "--thresholds", "0.25", "2")
    assert_equals_the_emulator(first, model, [1])
    assert_equals_the_emulator(second, model, [0.25, 2])


def test_a_model_that_is_replaced_meanwhile_is_not_mixed_with_the_new_one(fitted, no_picture, monkeypatch):
    real, old = scenario_run.predict, expected_maps(fitted.out / "model.zarr", NEW, [])

    def overtaken(*arguments):
        monkeypatch.setattr(scenario_run, "predict", real)
        fitted.file(3).write_text(synthetic.titan_text(1.3 * fitted.values[3]))
        fitted.run("fit")
        return real(*arguments)

    monkeypatch.setattr(scenario_run, "predict", overtaken)
    folder = predict(fitted, *AT)
    assert_equals_the_emulator(folder, fitted.out / "model.zarr")
    assert not np.allclose(at_cells(folder / "upper.tif"), old["upper"])


def test_it_waits_for_another_runs_fit_but_not_for_its_end(project, no_picture):
    study, waiting, results = load_study(project.write(**QUICK).study), threading.Event(), []

    class Told(Progress):
        def note(self, text):
            waiting.set()

    def scenario():
        results.append(scenario_run.run_scenario(study, str(project.study), {"size": 2, "angle": 200}, None, Told()))

    with open_session(study, ["ingest", "fit"], Progress()) as session:
        (thread := threading.Thread(target=scenario, daemon=True)).start()
        assert waiting.wait(200)
        for stage in session.planned:
            ensure(session, stage)
        thread.join(200)
        assert "median.tif" in results[0].outputs


def test_categories_and_a_field_without_positions(project, capsys):
    vents = ["a=b/..", "$東$"]
    table = synthetic.design(16).assign(vent=vents * 8)
    table.to_csv(project.folder / "train.csv", index=False)
    np.save(project.folder / "y.npy", np.outer(table["size"] + 5 * (table["vent"] == vents[1]), [1, 2, 3]))
    project.write(runs={"files": None, "stack": "y.npy", "crs": None}, inputs={"vent": {}}, model={"form": "product"})
    assert main(["predict", str(project.study), *AT, "vent=c"]) == 2
    assert "no category 'c'" in capsys.readouterr().err
    folder = predict(project, *AT, f"vent={vents[1]}", "--thresholds", "10")
    told = capsys.readouterr().err
    assert "values are in predictions.zarr" in told and "predictive distribution" in told
    found = project.open("predictions", folder)
    np.testing.assert_allclose(found["median"][0], [7, 14, 21], rtol=0.05)
    np.testing.assert_allclose(found["probability"][0, 0], [0, 1, 1], atol=0.01)
    assert (folder / "scenario.png").exists() and not list(folder.glob("*.tif"))


def test_rows_keep_their_names_in_the_store_and_in_geotiffs(fitted):
    names = ["Worst case", "../worst/case", "東", "007"]
    table = fitted.test[:4].drop(columns="run").assign(Name=names)
    table.to_csv(fitted.folder / "new.csv", index=False)
    asked = {"design": "new.csv", "variables": ["median"], "thresholds": [1], "window": {"y": [2_000_090, 2_000_150]}}
    fitted.write(**QUICK, predict=asked).run("predict")
    assert fitted.open("predictions")["sample"].values.tolist() == names
    fitted.write(**QUICK, predict=asked | {"geotiffs": True}).run("predict")
    whole = pp.load(fitted.out / "model.zarr").predict(table[["size", "angle"]], thresholds=[1])
    expected = whole.assign_coords(sample=names).sel(y=slice(*asked["window"]["y"]), threshold=1)
    seen = set()
    for path in fitted.out.glob("predictions/*"):
        with rasterio.open(path) as tiff:
            variable, name = path.name.partition("_")[0], tiff.descriptions[0].partition(": ")[2]
            np.testing.assert_allclose(tiff.read(1)[::-1], expected[variable].sel(sample=name), atol=1e-6)
        seen.add((variable, name))
    assert len(seen) == 8 and (fitted.out / "predictions/probability_above_1_Worst_case.tif").exists()


@pytest.mark.slow
def test_on_the_tsunami_demos_mesh_it_equals_the_emulator(tmp_path):
    study = write_demo(str(tmp_path), "tsunami")
    assert main(["demo", "tsunami", "--direct", "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "validation.json").read_text())["rmse"] < 0.05
    new = pd.read_csv(tmp_path / "test.csv", index_col="run")[1:2]
    assert main(["predict", study, "--at", *(f"{name}={value}" for name, value in new.iloc[0].items())]) == 0
    (folder,), runs = tmp_path.glob("scenarios/*"), xr.load_dataset(tmp_path / "train.nc")
    x, y = (runs[name].values[runs["face_nodes"].values - 1].mean(axis=1) for name in ("node_x", "node_y"))
    with netCDF4.Dataset(folder / "mesh.nc") as mesh:
        for name, values in expected_maps(tmp_path / "model.zarr", new, [0.1, 0.5, 1]).items():
            assert values.max() > 0.5
            np.testing.assert_allclose(at_cells(folder / f"{name}.tif", x, y), values, rtol=1e-6, atol=1e-7)
            np.testing.assert_allclose(mesh[name][:].filled(np.nan), values, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_in_a_workdir_on_s3(project, bucket, tmp_path):
    project.write(**QUICK, workdir="s3://study/out")
    assert main(["predict", str(project.study), *AT]) == 0
    before = bucket.cat([path for path in bucket.find("study/out") if "/scenarios/" not in path])
    assert main(["predict", str(project.study), *AT]) == 0
    assert before == bucket.cat([path for path in bucket.find("study/out") if "/scenarios/" not in path])
    (folder,) = bucket.ls("study/out/scenarios")
    bucket.get(folder, str(tmp_path / "copy"), recursive=True)
    assert_equals_the_emulator(tmp_path / "copy", "s3://study/out/model.zarr")
