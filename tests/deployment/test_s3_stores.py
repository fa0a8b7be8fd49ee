"""Stores on a real S3 server: published without a copy, and whole whenever they can be seen."""

import subprocess
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from synthetic import COMMAND, HAZARD, assert_same_results

import ppgasp_core as pp
from ppgasp_core.emulator.maps import counting, stream
from ppgasp_core.errors import ClusterError
from ppgasp_core.store.fields import FieldStore, TileWriter
from ppgasp_core.store.workdir import Workdir

pytestmark = pytest.mark.slow
OUT = "s3://study/out"
TABLES = {"workdir": OUT, "cluster": {"tile_cells": 42}, "predict": {"design": "test.csv", "variables": ["median"]}}
SHARD = r"/(output|median|probability)/c[./]"


def opened(name, out=OUT):
    options = {"storage_options": {"use_listings_cache": False}} if out == OUT else {}
    return xr.open_zarr(f"{out}/{name}.zarr", consolidated=False, chunks=None, **options).load()


def test_only_the_model_copies_shards_and_it_stands_alone(project, bucket, proxy, monkeypatch):
    hazard = HAZARD | {"years": [1], "thresholds": [1], "levels": [], "uncertainty": False, "contours": []}
    monkeypatch.setattr(counting, "CELLS_AT_ONCE", 20)
    monkeypatch.setattr(stream, "KEPT_EVENT_BYTES", 0)
    project.write(**TABLES, hazard=hazard).run("hazard")
    copies = [(each.copy_source, each.key) for each in proxy.requests("PUT", SHARD) if each.copy_source]
    assert sorted(copies) == [
        (f"study/out/runs.zarr/output/c/0/{tile}/0", f"out/model.zarr/output/c/0/{tile}/0") for tile in range(4)
    ]
    assert set(Counter(each.key for each in proxy.requests("GET", r"events/0-\d+\.npz")).values()) == {1}
    project.run("hazard", workdir=project.folder / "plain")
    assert_same_results(OUT, project.folder / "plain", ["hazard"])

    # A second model takes the other spelling of the keys, and nothing is left of the first.
    project.write(**TABLES, model={"trend": "linear"}).run("predict")
    assert {key.split("/output/")[1] for key in bucket.find("study/out/model.zarr/output")} == {
        "zarr.json",
        *(f"c.0.{tile}.0" for tile in range(4)),
    }
    expected = opened("predictions")["median"]
    bucket.get("study/out/model.zarr", str(project.folder / "theirs.zarr"), recursive=True)
    bucket.rm("study/out", recursive=True)
    pp.load(project.folder / "theirs.zarr").save("s3://study/saved.zarr")
    np.testing.assert_allclose(pp.load("s3://study/saved.zarr").predict(project.test)["median"], expected, atol=1e-5)
    model = {"load": "s3://study/saved.zarr", "transform": None, "starts": None}
    project.write(**TABLES, runs=None, model=model).run("predict")
    np.testing.assert_allclose(opened("predictions")["median"], expected, atol=1e-5)

    (shard,) = bucket.find("study/out/model.zarr/output/c")
    content = bytearray(bucket.cat_file(shard))
    content[40] ^= 1
    bucket.pipe_file(shard, bytes(content))
    with pytest.raises(pp.InputError, match=f"{shard} is damaged"):
        pp.load(f"{OUT}/model.zarr")
    bucket.rm_file(shard)
    for action in (lambda: pp.load(f"{OUT}/model.zarr"), lambda: project.run("fit")):
        with pytest.raises(pp.InputError, match=f"{shard} is missing"):
            action()


def test_kills_at_random_requests_resume_to_the_same_result(project, bucket, proxy):
    names = ("runs", "model", "predictions")
    project.write(**TABLES).run("predict")
    old = {name: opened(name) for name in names}
    project.set_runs(28)
    project.run("predict", workdir=project.folder / "plain")
    new = {name: opened(name, project.folder / "plain") for name in names}
    kills = 0
    for fatal in np.random.default_rng(1).integers(15, 55, 5):
        run, writes = subprocess.Popen([*COMMAND, "predict", project.study], stdout=subprocess.DEVNULL), []

        def killed(request, run=run, writes=writes, fatal=fatal):
            writes.append(request)
            return len(writes) >= fatal and run.kill() is None

        with proxy.failing("drop", "PUT|POST|DELETE", when=killed):
            kills += run.wait(300) == -9
        bucket.rm(bucket.glob("study/out/.ppgasp/lock*") or "study/none")  # Not to wait for the lease.
        for name in names:
            if bucket.exists(f"study/out/{name}.zarr/zarr.json"):
                visible = opened(name)
                assert visible.equals(old[name]) or visible.equals(new[name]), (name, kills)
            else:
                assert bucket.glob("study/out/.ppgasp/drafts/*/*/whole.json"), "only the swap may hide a result"
    assert kills >= 4
    project.run("predict")
    assert all(opened(name).equals(new[name]) for name in names)
    assert not bucket.find("study/out/.ppgasp/drafts")
    assert len(bucket.find("study/out/predictions.zarr/median")) == 1 + 4


def test_a_task_of_a_dropped_draft_writes_nothing_and_its_shards_do_no_harm(project, bucket, monkeypatch):
    project.write(**TABLES).run("predict")
    before, write, drafts = opened("predictions"), TileWriter.write, []

    def fail_late(writer, name, tile, *rest):
        drafts.append(writer.store)
        return write(writer, name, tile, *rest) if tile < 2 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(TileWriter, "write", fail_late)
        project.write(**TABLES | {"predict": {"design": "train.csv", "variables": ["mean", "median"]}}).run("predict")
    assert len(bucket.find("study/out/predictions.zarr/mean")) == 2
    FieldStore(f"{OUT}/predictions.zarr").verify(read=True)
    assert opened("predictions").equals(before)
    Workdir(OUT).discard_drafts("predict")
    with pytest.raises(ClusterError, match="Another run has taken over"), drafts[-1].writer() as writer:
        writer.write("mean", 2, np.zeros((24, 42)))
    project.write(**TABLES | {"predict": {"design": "train.csv", "variables": ["median"]}}).run("predict")
    assert not bucket.find("study/out/predictions.zarr/mean")


def test_only_our_own_shards_may_lie_where_a_store_will_be(project, bucket):
    Workdir(OUT).reserve(["runs.zarr"])
    bucket.pipe_file("study/out/runs.zarr/output/c.0.0.0", b"of an interrupted run")
    bucket.pipe_file("study/out/runs.zarr/.zgroup", b"{}")
    with pytest.raises(pp.InputError, match="ppgasp did not write it"):
        project.write(**TABLES).run("ingest")
    bucket.rm_file("study/out/runs.zarr/.zgroup")
    project.run("ingest")
    np.testing.assert_array_equal(opened("runs")["output"], project.values)
