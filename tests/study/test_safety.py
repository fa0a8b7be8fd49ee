"""Kills, full disks, damage and strangers never cost a good result or fake a whole one."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr
from servers import alive, until
from synthetic import COMMAND, HAZARD, Project, assert_same_results

import ppgasp_core as pp
from ppgasp_core.emulator import prediction
from ppgasp_core.errors import ClusterError
from ppgasp_core.store.fields import FieldStore, TileWriter

TILES = {"tile_cells": 42}
SMALL_HAZARD = HAZARD | {"years": [1], "thresholds": [1], "levels": [], "uncertainty": False}
STORES = {"ingest": "runs", "fit": "model", "validate": "validation", "predict": "predictions", "hazard": "hazard"}
BEFORE = {
    "fit": ["ingest"],
    "validate": ["fit"],
    "predict": ["fit"],
    "hazard": ["fit"],
    "report": ["validate", "hazard"],
}


def result_of(workdir, stage):
    if stage == "report":
        page = workdir / "report.html"
        return (
            xr.DataArray([line for line in page.read_text().splitlines() if "UTC" not in line])
            if page.exists()
            else None
        )
    path = workdir / f"{STORES[stage]}.zarr"
    return xr.open_zarr(path, consolidated=False, chunks=None).load() if path.exists() else None


@pytest.mark.slow
@pytest.mark.parametrize("stage", [*STORES, "report"])
def test_sigkill_anywhere_in_a_stage(project, stage):
    project.write(predict={"design": "test.csv"}, hazard=SMALL_HAZARD, cluster=TILES).run(stage)
    old = result_of(project.out, stage)
    project.set_runs(28)
    for earlier in BEFORE.get(stage, []):
        project.run(earlier)
    script = Path(__file__).with_name("interrupted.py")
    subprocess.run(
        [sys.executable, script, project.study, stage, project.out, "2" if stage == "report" else "4"], check=True
    )
    new = result_of(project.folder / "whole", stage)
    assert not new.equals(old)
    workdirs = sorted(project.folder.glob("kill-*"))
    assert len(workdirs) >= 4
    for workdir in workdirs:
        visible = result_of(workdir, stage)
        if visible is None:
            assert list(workdir.glob(".ppgasp/drafts/*/*/whole.json")), (
                "only the swap of two whole results may hide them"
            )
        else:
            assert visible.equals(old) or visible.equals(new), workdir.name
        project.run(stage, workdir=workdir)
        assert result_of(workdir, stage).equals(new), workdir.name
        assert not list(workdir.glob(".ppgasp/drafts/*/*"))


@pytest.mark.slow
def test_a_killed_command_leaves_no_worker_and_no_lock(tmp_path):
    project = Project(tmp_path).write_full(cluster={"kind": "local", "workers": 2, "tile_cells": 3})
    run = subprocess.Popen([*COMMAND, "predict", project.study], stderr=subprocess.DEVNULL)
    until(lambda: (project.out / "runs.zarr").exists(), pause=0.02)
    workers = psutil.Process(run.pid).children(recursive=True)
    while not list(project.out.glob(".ppgasp/drafts/predict/*/done/tiles/*.json")):
        assert run.poll() is None
        time.sleep(0.01)
    run.kill()
    run.wait()
    again = project.cli("predict", timeout=200)
    assert "resuming" in again.stderr
    assert not any(map(alive, workers))
    project.write_full().run("predict", workdir=tmp_path / "plain")
    assert_same_results(project.out, tmp_path / "plain", ["predictions"])


def test_a_full_disk_keeps_the_last_result_and_the_next_run_resumes(project, monkeypatch):
    project.write_full(cluster=TILES).run("predict")
    before, tiles, write, predict_tile = project.open("predictions"), [], TileWriter.write, prediction.predict_tile

    def write_until_full(writer, name, tile, *rest):
        if tile == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(writer, name, tile, *rest)

    project.write_full(cluster=TILES, predict={"design": "train.csv"})
    with monkeypatch.context() as patch, pytest.raises(ClusterError, match="is full"):
        patch.setattr(TileWriter, "write", write_until_full)
        project.run("predict")
    xr.testing.assert_identical(project.open("predictions"), before)
    monkeypatch.setattr(
        prediction, "predict_tile", lambda tile, *rest: tiles.append(tile.number) or predict_tile(tile, *rest)
    )
    project.run("predict")
    assert tiles == [2, 3]
    assert project.open("predictions")["mean"].notnull().all()


@pytest.mark.slow
def test_two_runs_at_once_take_turns(project):
    project.write_full(cluster=TILES)
    runs = [subprocess.Popen([*COMMAND, "predict", project.study], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert sorted(run.communicate(timeout=120)[0].count("up to date") for run in runs) == [0, 3]
    assert [run.returncode for run in runs] == [0, 0]


@pytest.mark.parametrize("harm", ["delete", "flip"])
def test_a_harmed_chunk_is_an_error_that_names_it(project, harm):
    project.write_full(cluster=TILES).run("fit")
    chunk = project.out / "model.zarr/output/c/0/1/0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 4
    chunk.unlink()
    if harm == "flip":
        chunk.write_bytes(content)
    for action in (lambda: project.run("predict"), lambda: pp.load(project.out / "model.zarr")):
        with pytest.raises(pp.InputError, match="model.zarr/output/c/0/1/0 is (missing|damaged)"):
            action()
    assert "predict" in project.run("predict", force=True).built


def test_a_lost_hazard_chunk_never_reads_as_no_hazard(project):
    project.write(hazard=SMALL_HAZARD).run("hazard")
    (project.out / "hazard.zarr/probability/c/0/0/0/0").unlink()
    assert project.open("hazard")["probability"].isnull().all()
    with pytest.raises(pp.InputError, match="probability/c/0/0/0/0 is missing"):
        project.run("hazard")


@pytest.mark.parametrize(
    "name", ["runs.zarr/mine.txt", "model.json", "manifest.json", "maps/probability_1y_above_1.tif"]
)
def test_what_we_did_not_write_is_never_replaced(project, name):
    (project.out / name).parent.mkdir(parents=True)
    (project.out / name).write_text("mine")
    with pytest.raises(pp.InputError, match="ppgasp did not write it"):
        project.write(hazard=SMALL_HAZARD).run("hazard", force=True)
    assert (project.out / name).read_text() == "mine"


def test_the_users_own_files_among_the_maps_stay(project):
    project.write(hazard=SMALL_HAZARD).run("hazard")
    (project.out / "maps" / "zones.qgz").write_text("mine")
    project.write(hazard=SMALL_HAZARD | {"rate": 3}).run("hazard")
    assert (project.out / "maps" / "zones.qgz").read_text() == "mine"


def test_a_newer_format_is_refused(project):
    project.run("fit")
    metadata = json.loads((path := project.out / "model.zarr" / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    path.write_text(json.dumps(metadata))
    for action in (lambda: pp.load(path.parent), lambda: project.run("fit"), lambda: project.run("fit", force=True)):
        with pytest.raises(pp.InputError, match="format version 99.*Upgrade"):
            action()


def test_a_model_store_stands_alone(project, tmp_path):
    project.write_full().run("predict")
    expected = project.open("predictions")["upper"]
    os.rename(project.out / "model.zarr", tmp_path / "moved.zarr")
    shutil.rmtree(project.out)
    assert abs(pp.load(tmp_path / "moved.zarr").predict(project.test)["upper"] - expected).max() < 1e-5


def test_a_store_that_is_gone_cannot_kill_the_worker_that_unpickles_it(project):
    project.run("ingest")
    sent = pickle.dumps(FieldStore(str(project.out / "runs.zarr")))
    shutil.rmtree(project.out)
    received = pickle.loads(sent)
    with pytest.raises(pp.InputError, match="is missing"):
        received.modelled_window(received.tiling.window(0), slice(None))
