"""A separate TLS scheduler, a real Slurm and a real S3 server."""

import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
from servers import LOOPBACK, free_port, running, until
from synthetic import HAZARD, assert_same_results

from ppgasp_core import InputError, files
from ppgasp_core.cluster.dask_pool import DaskPool
from ppgasp_core.store import lock

pytestmark = pytest.mark.slow
DASK = [sys.executable, "-m", "dask"]
MODEL = {"likelihood": "icml", "batch_size": 8}
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}
QUIET = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]


def assert_like_a_plain_run(project, out, names=("predictions", "hazard")):
    project.write_full(model=MODEL, hazard=ONE_MAP)
    for stage in ("predict", "hazard"):
        project.run(stage, workdir=project.folder / "plain")
    assert_same_results(out, project.folder / "plain", names)


@pytest.fixture
def tls_scheduler(project):
    """The study's [cluster], and a function that starts a worker."""
    authority, folder, address = trustme.CA(), project.folder, f"tls://{LOOPBACK}:{(port := free_port())}"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
    tls = ["--tls-ca-file", folder / "ca.pem", "--tls-cert", folder / "own.pem", "--protocol", "tls", *QUIET]
    with ExitStack() as stack:
        stack.enter_context(running([*DASK, "scheduler", "--port", port, *tls], folder / "scheduler.log"))
        until(lambda: "Scheduler at" in (folder / "scheduler.log").read_text())

        def start_worker(**options):
            log = folder / f"worker-{time.monotonic_ns()}.log"
            worker = stack.enter_context(
                running([*DASK, "worker", address, "--no-nanny", "--nthreads", 1, *tls], log, **options)
            )
            until(lambda: "Registered to" in log.read_text())
            return worker

        yield (
            {"kind": None, "address": address, "wait_seconds": 120, "tls": {"ca_file": "ca.pem", "cert": "own.pem"}},
            start_worker,
        )


def test_workers_killed_during_estimation_and_prediction(project, tls_scheduler, monkeypatch):
    cluster, start_worker = tls_scheduler
    workers, calls, submit = [start_worker(), start_worker()], [], DaskPool.submit

    def submit_and_kill(pool, function, *arguments, **place):
        future = submit(pool, function, *arguments, **place)
        calls.append(function.__name__)
        if (calls[-1], calls.count(calls[-1])) == ("evaluate_batches", 5):
            workers[0].kill()
        if (calls[-1], calls.count(calls[-1])) == ("predict_tile", 12):
            # The only holder of the model dies, and its successor joins after the broadcast.
            workers[1].kill()
            start_worker()
        return future

    monkeypatch.setattr(DaskPool, "submit", submit_and_kill)
    project.write_full(model=MODEL, hazard=ONE_MAP, cluster=cluster | {"tile_cells": 7, "spread_estimation": True})
    for stage in ("predict", "hazard"):
        project.run(stage)
    assert [worker.wait(5) for worker in workers] == [-9, -9]
    assert_like_a_plain_run(project, project.out)


def test_no_worker_and_another_version_give_messages(project, tls_scheduler):
    cluster, start_worker = tls_scheduler
    result = project.write(cluster=cluster | {"wait_seconds": 3}).cli("fit", timeout=120)
    assert result.returncode == 1
    assert "No worker has been running for 3 s" in result.stderr
    (project.folder / "site/ppgasp-9.9.dist-info").mkdir(parents=True)
    (project.folder / "site/ppgasp-9.9.dist-info/METADATA").write_text(
        "Metadata-Version: 2.1\nName: ppgasp\nVersion: 9.9\n"
    )
    start_worker(cwd=project.folder, env=os.environ | {"PYTHONPATH": str(project.folder / "site")})
    with pytest.raises(InputError, match="another version: ppgasp 9.9"):
        project.write(cluster=cluster).run("fit")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_workdir_that_workers_cannot_see(project, tls_scheduler, monkeypatch):
    cluster, start_worker = tls_scheduler
    start_worker()
    monkeypatch.chdir(project.folder)
    # Each process has its own folder under this name, as machines without a shared disk do.
    with pytest.raises(InputError, match="cannot see the workdir"):
        project.write(cluster=cluster, workdir="/proc/self/cwd/unshared").run("fit")


SLURM_CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not (shutil.which("slurmctld") and shutil.which("munged") and os.geteuid() == 0):
        pytest.skip("needs Slurm and munge, and root to start them")
    folder = tmp_path_factory.mktemp("slurm")
    values = {
        "host": socket.gethostname().partition(".")[0],
        "ports": [free_port(), free_port()],
        "user": getpass.getuser(),
    }
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, **values))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = os.environ | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    munge = [
        f"--{option}={folder}/munge.{name}"
        for option, name in (("socket", "socket"), ("key-file", "key"), ("pid-file", "pid"), ("seed-file", "seed"))
    ]

    def ask(*command, **options):
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=400, **options
        ).stdout.strip()

    with ExitStack() as stack:
        stack.enter_context(running(["munged", "--foreground", "--force", *munge], folder / "munge.log"))
        until((folder / "munge.socket").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(running([daemon, "-D"], folder / f"{daemon}.log", env=environment))
        until(lambda: ask("sinfo", "-h", "-p", "main", "-o", "%t") == "idle", 60)
        yield environment, ask
        ask("scancel", "--user", values["user"])


@pytest.mark.xdist_group("slurm")
def test_the_job_script_runs_a_study_on_adaptive_slurm_workers(project, slurm):
    _, ask = slurm
    project.write_full(
        model=MODEL,
        hazard=ONE_MAP,
        cluster={"kind": "slurm", "workers": 2, "min_workers": 0, "interface": "lo", "memory": "2GB", "tile_cells": 14},
    )
    ask("sbatch", "--wait", Path(__file__).parents[2] / "deploy" / "study.sbatch", project.study, cwd=project.folder)
    log = next(project.folder.glob("ppgasp-*.log")).read_text()
    assert "report.html" in log, log
    assert any(
        re.search("Registered to: +tls://127.0.0.1", path.read_text())
        for path in project.out.glob(".ppgasp/jobs/*.err")
    )
    until(lambda: ask("squeue", "-h") == "", 60)
    assert_like_a_plain_run(project, project.out)


@pytest.mark.xdist_group("slurm")
def test_slurm_workers_on_loopback_by_default(project, slurm):
    result = project.write(cluster={"kind": "slurm", "workers": 1}).cli("fit", env=slurm[0], timeout=300)
    assert result.returncode == 0, result.stderr
    until(lambda: slurm[1]("squeue", "-h") == "", 60)


@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize(
    ("queue", "code", "message"), [("closed", 1, "queue has not started the jobs"), ("absent", 2, "invalid partition")]
)
def test_a_queue_that_never_starts_workers(project, slurm, queue, code, message):
    environment, ask = slurm
    result = project.write(cluster={"kind": "slurm", "queue": queue, "wait_seconds": 3}).cli(
        "fit", env=environment, timeout=120
    )
    assert (result.returncode, message in result.stderr, "Traceback" in result.stderr) == (code, True, False), (
        result.stderr
    )
    until(lambda: ask("squeue", "-h") == "", 30)


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    import s3fs

    port = free_port()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    dummies = {"ACCESS_KEY_ID": "dummy-key-id", "SECRET_ACCESS_KEY": "dummy-secret", "DEFAULT_REGION": "us-east-1"}
    for name, value in (
        dummies | {"ENDPOINT_URL": f"http://{LOOPBACK}:{port}", "EC2_METADATA_DISABLED": "true"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    with running([sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port], tmp_path / "s3.log"):
        until(lambda: socket.create_connection((LOOPBACK, port)).close() is None)
        fs = files.filesystem("s3://study")[0]
        fs.mkdir("study")
        yield fs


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
    assert_like_a_plain_run(project, "s3://study/out")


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
