"""Runs RobustGaSP, where it is installed, on one core."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class PeerResult:
    fit_seconds: float
    predict_seconds: float
    nugget: float
    ranges: Any
    mean: Any
    sd: Any
    upper: Any


@cache
def has_robustgasp() -> bool:
    command = ["Rscript", "-e", "library(RobustGaSP)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def robustgasp(x: Any, y: Any, x_new: Any, trend_columns: list[int], nugget: bool, starts: int = 2) -> PeerResult:
    x, x_new = np.asarray(x, dtype=float), np.asarray(x_new, dtype=float)
    h, h_new = (np.column_stack([np.ones(len(points)), points[:, trend_columns]]) for points in (x, x_new))
    arrays = {
        "x": x,
        "y": y.reshape(len(y), -1),
        "x_new": x_new,
        "h": h,
        "h_new": h_new,
        "nugget": np.full((1, 1), nugget),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.append(values.shape, values).astype(float).tofile(Path(folder, name))
        one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            ["Rscript", Path(__file__).with_name("robustgasp.R"), folder, str(starts)], check=True, env=one_core
        )
        summary = np.fromfile(Path(folder, "summary"))
        mean, sd, upper = np.fromfile(Path(folder, "prediction")).reshape(3, len(x_new), -1)
    return PeerResult(summary[0], summary[1], summary[2], summary[3:], mean, sd, upper)
