"""Runs a stage again and again in forked children, each killed by SIGKILL just before one of its renames or removals.

Usage: interrupted.py STUDY STAGE SNAPSHOT KILLS. The workdir of kill N, which starts as SNAPSHOT, is left in kill-N.
"""

import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import numpy as np

import ppgasp_core as pp
import ppgasp_core.report.page
import ppgasp_core.study.runner
import ppgasp_core.study.stages.hazard

study, stage, snapshot, kills = sys.argv[1:]
warnings.simplefilter("ignore")
folder = Path(study).parent


def child(workdir, fatal):
    shutil.copytree(snapshot, workdir)
    if (pid := os.fork()) == 0:
        steps = []

        def hook(event, _):
            if event in ("os.rename", "shutil.rmtree"):
                steps.append(event)
                if len(steps) == fatal:
                    os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)
        pp.run_study(study, stage, workdir=workdir)
        (folder / "steps").write_text(str(len(steps)))
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == (-signal.SIGKILL if fatal else 0)


child(folder / "whole", 0)
total = int((folder / "steps").read_text())
# Spread over the stage, and dense at its end, where results are published.
for step in {*np.linspace(2, total - 1, int(kills), dtype=int), *range(max(2, total - 7), total - 2)}:
    child(folder / f"kill-{step}", step)
