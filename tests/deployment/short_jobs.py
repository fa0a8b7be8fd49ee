"""Work that outlasts its Slurm jobs, run in a project's folder by test_slurm.py.

"fixed" and "adaptive" meet a real walltime. Slurm's shortest is a minute, so the cases that need many state a
shorter one, and end their own jobs with the same signals.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask

import ppgasp_core as pp
from ppgasp_core.cluster import walltime
from ppgasp_core.cluster.dask_pool import DaskPool
from ppgasp_core.cluster.settings import ClusterSettings
from ppgasp_core.cluster.start import open_pool


def outlast_job(marker):
    if not marker.exists():
        marker.touch()
        time.sleep(600)


def end_job(after):
    time.sleep(after)
    subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]])
    time.sleep(600)


def one_to_a_job(item, folder):
    """Each job finishes one task, and ends during the next."""
    if (used := folder / f"used-{os.environ['SLURM_JOB_ID']}").exists():
        end_job(after=2)
    used.touch()
    time.sleep(1)
    return item


def fill_job():
    end_job(after=6)


def kill_worker():
    os.kill(os.getpid(), signal.SIGKILL)


def study():
    broadcast = DaskPool.broadcast

    def broadcast_and_lose(pool, *arguments):
        handle = broadcast(pool, *arguments)
        pool.gather([pool.submit(outlast_job, Path("outlasted").absolute())])
        return handle

    DaskPool.broadcast = broadcast_and_lose
    # The study would end if the walltime were taken for a death.
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        pp.run_study("study.toml", "predict")


def one_job_at_a_time(limit):
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"})
    settings = ClusterSettings(kind="slurm", workers=1, walltime=limit, wait_seconds=120)
    return open_pool(settings, os.getcwd(), os.path.abspath("jobs"))


def many():
    # In jobs this short, the second task would count as having had a whole one.
    walltime._FIRST_TASK_SECONDS = 0
    with one_job_at_a_time("00:00:03") as pool:
        assert sorted(found for _, found in pool.map(one_to_a_job, range(5), Path.cwd())) == list(range(5))


def too_long():
    with one_job_at_a_time("00:00:06") as pool:
        pool.gather([pool.submit(fill_job)])


def dying():
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), one_job_at_a_time("01:00:00") as pool:
        pool.gather([pool.submit(kill_worker)])


if __name__ == "__main__":
    {"fixed": study, "adaptive": study, "many": many, "too_long": too_long, "dying": dying}[sys.argv[1]]()
    print("done")
