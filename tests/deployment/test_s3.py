"""Runs and workdirs on a real S3 server, also while it fails."""

import json
import threading

import pytest
from synthetic import HAZARD, assert_same_results

from ppgasp_core.store import lock

pytestmark = pytest.mark.slow
MODEL = {"likelihood": "icml", "batch_size": 8}
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}


def test_runs_and_workdir_on_s3(project, bucket):
    for name in ("train.csv", *(f"runs/h.{run:03d}" for run in range(24))):
        bucket.put_file(str(project.folder / name), f"study/{name}")
    remote = {"design": "s3://study/train.csv", "files": "s3://study/runs/h.{run:03d}"}
    project.write_full(
        model=MODEL, hazard=ONE_MAP, runs=remote, workdir="s3://study/out", cluster={"kind": "local", "workers": 1}
    )
    first, second = (project.cli("run", "--direct", timeout=400) for _ in range(2))
    assert first.returncode == 0, first.stderr
    assert second.stdout.count("(up to date)") == 7, second.stderr
    assert len(json.loads(bucket.cat_file("study/out/manifest.json"))["stages"]) == 7
    assert bucket.exists("study/out/maps/probability_1y_above_1.tif")
    written = b"".join(bucket.cat(bucket.find("study/out")).values()) + (first.stdout + first.stderr).encode()
    assert b"dummy-" not in written
    project.write_full(model=MODEL, hazard=ONE_MAP)
    for stage in ("predict", "hazard"):
        project.run(stage)
    assert_same_results("s3://study/out", project.out)


def test_the_lease_on_s3_excludes_the_living_and_outlasts_the_dead(bucket, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.5)
    bucket.pipe_file("study/lock", b"of a dead run")
    order = []

    def second():
        with lock.exclusive("s3://study/lock", lambda: None):
            order.append("second")

    with lock.exclusive("s3://study/lock", lambda: order.append("waited")):
        (thread := threading.Thread(target=second)).start()
        thread.join(4)
        order.append("first")
    thread.join()
    assert order == ["waited", "first", "second"]
