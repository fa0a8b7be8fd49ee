"""A real Slurm, on one node."""

import os
import re
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from servers import alive, running, slurm_cluster, until
from simulated import Simulated
from synthetic import COMMAND, HAZARD, Project, assert_same_results

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm")]
MODEL = {"likelihood": "icml", "batch_size": 8}
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}
SHORT_JOBS = [sys.executable, Path(__file__).with_name("short_jobs.py")]


def assert_like_a_plain_run(project, results):
    project.write_full(model=MODEL, hazard=ONE_MAP)
    for stage in results:
        project.run(stage, workdir=project.folder / "plain")
    assert_same_results(project.out, project.folder / "plain", results.values())


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with slurm_cluster(tmp_path_factory.mktemp("slurm")) as cluster:
        yield cluster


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
    assert_like_a_plain_run(project, {"predict": "predictions", "hazard": "hazard"})


def test_workers_on_loopback_by_default_and_without_this_nodes_tmpdir(project, slurm):
    (private := project.folder / "private").mkdir()
    told = {"job_script_prologue": [f"env > {project.folder}/environment"]}
    project.write(cluster={"kind": "slurm", "workers": 1, "job_options": told})
    result = project.cli("fit", env=slurm[0] | {"TMPDIR": str(private), "TMP": str(private)}, timeout=300)
    assert result.returncode == 0, result.stderr
    (log,) = (path.read_text() for path in project.out.glob(".ppgasp/jobs/*.err"))
    assert "Local Directory" in log
    assert str(private) not in log + (project.folder / "environment").read_text()
    until(lambda: slurm[1]("squeue", "-h") == "", 60)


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


def test_a_campaign_outlasts_a_job_and_runs_each_row_once(tmp_path, slurm):
    """A walltime is a minute at least, so the job is ended with scancel, which sends the same signals."""
    environment, ask = slurm
    made = Simulated(tmp_path, runs=6, simulator={"cores": 2}, cluster={"kind": "slurm", "workers": 2})
    made.behave({0: "hold", 3: "hold"})
    with running([*COMMAND, "simulate", made.study, "--direct"], tmp_path / "log", env=environment) as process:
        cut, other = made.await_held(0), made.await_held(3)
        job = cut[0].environ()["SLURM_JOB_ID"]
        assert job != other[0].environ()["SLURM_JOB_ID"]
        assert (ask("squeue", "-h", "-j", job, "-o", "%C"), cut[0].environ()["OMP_NUM_THREADS"]) == ("2", "2")
        ask("scancel", job)
        until(lambda: not any(map(alive, cut)), 60)
        made.behave({})
        assert process.wait(240) == 0
    assert made.events("start") == ["0", "0", "1", "2", "3", "4", "5"]
    made.assert_each_finished_once()
    until(lambda: ask("squeue", "-h") == "", 60)


def limited(folder, environment):
    """Slurm's submit limits need its accounting database, so a wrapper refuses jobs in their words.

    It takes as many jobs as there are files in `folder`/places.
    """
    (folder / "places").mkdir()
    (folder / "sbatch").write_text(f"""#!/bin/sh
for place in {folder}/places/*; do rm "$place" 2>/dev/null && exec {shutil.which("sbatch")} "$@"; done
echo >> {folder}/refusals
echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2
echo "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy" >&2
exit 1
""")
    (folder / "sbatch").chmod(0o755)
    return environment | {"PATH": f"{folder}{os.pathsep}{environment['PATH']}"}


def test_refused_jobs_are_tried_again_while_another_is_queued(project, slurm):
    environment, ask = limited(project.folder, slurm[0]), slurm[1]
    (project.folder / "places/first").touch()
    project.write(cluster={"kind": "slurm", "workers": 2, "queue": "closed"})
    with running([*COMMAND, "fit", project.study], project.folder / "log", env=environment) as process:

        def queued():
            return ask("squeue", "-h", "-p", "closed", "-o", "%i").split()

        until(lambda: (project.folder / "refusals").exists() and len(queued()) == 1)
        (project.folder / "places/second").touch()
        until(lambda: len(queued()) == 2, 60)
        ask("scontrol", "update", f"job={queued()[0]}", "partition=main")
        assert process.wait(200) == 0
    until(lambda: ask("squeue", "-h") == "", 60)


def test_a_submit_limit_that_takes_no_job_is_waited_for_and_named(project, slurm):
    project.write(cluster={"kind": "slurm", "workers": 2, "min_workers": 1, "wait_seconds": 3})
    result = project.cli("fit", env=limited(project.folder, slurm[0]), timeout=120)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    assert "keeps refusing jobs (sbatch: error: QOSMaxSubmitJobPerUserLimit" in result.stderr


class TestWalltime:
    @pytest.fixture(scope="class")
    @staticmethod
    def outcome(slurm, tmp_path_factory):
        """The cases of short_jobs.py mostly wait, so they run side by side. Gives one's project and last line."""
        folder, processes = tmp_path_factory.mktemp("walltime"), {}
        projects = {case: Project(folder / case) for case in ("fixed", "adaptive", "many", "too_long", "dying")}
        for case, size in (("fixed", {"workers": 1}), ("adaptive", {"workers": 2, "min_workers": 1})):
            cluster = {"kind": "slurm", "walltime": "00:01:00", "wait_seconds": 120} | size
            projects[case].write_full(model=MODEL, hazard=ONE_MAP, cluster=cluster)

        def outcome(case):
            processes[case].wait(400)
            return projects[case], (folder / case / "log").read_text().splitlines()[-1]

        with ExitStack() as stack:
            for case in projects:
                start = running([*SHORT_JOBS, case], folder / case / "log", env=slurm[0], cwd=folder / case)
                processes[case] = stack.enter_context(start)
            yield outcome
        until(lambda: slurm[1]("squeue", "-h") == "", 60)

    @pytest.mark.parametrize("case", ["fixed", "adaptive"])
    def test_a_study_outlasts_its_jobs(self, outcome, case):
        project, line = outcome(case)
        assert line == "done"
        assert any("DUE TO TIME LIMIT" in path.read_text() for path in project.out.glob(".ppgasp/jobs/*.err"))
        assert_like_a_plain_run(project, {"predict": "predictions"})

    def test_tasks_that_lose_many_jobs_still_finish(self, outcome):
        project, line = outcome("many")
        assert line == "done"
        assert len(list(project.folder.glob("jobs/*.err"))) >= 5

    def test_a_task_that_fits_in_no_job_is_named(self, outcome):
        assert "cluster.walltime: one task, fill_job, does not fit in a job of 00:00:06" in outcome("too_long")[1]

    def test_a_task_that_kills_its_workers_is_not_blamed_on_the_walltime(self, outcome):
        assert "Workers kept dying while running kill_worker" in outcome("dying")[1]
