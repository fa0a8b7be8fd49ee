"""A synthetic study of any size: flows that spread from a peak, with dry ground around them."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import rasterio
from scipy.stats import qmc

_BLOCK = 512
_FARTHEST = 1.7
"""In reaches from the peak: no flow gets further."""
MAPS = "thresholds = [0.5, 1, 2]\nlevels = [0.6, 0.95]\n"
SCALE_HAZARD = "thresholds = [1]\nsamples = 1024"
STUDY = """
workdir = "out"
[runs]
design = "train.csv"
files = "{{run}}.tif"
[inputs]
volume = {{}}
direction = {{ period = 360 }}
friction = {{}}
[model]
trend = ["volume"]
[validation]
design = "test.csv"
files = "{{run}}.tif"
[predict]
design = "test.csv"
[hazard]
rate = 22
years = [2.5]
{hazard}
[hazard.inputs]
volume = {{ distribution = "log10_pareto", shape = 0.64, low = 5.5, high = 7.3 }}
direction = {{ distribution = "uniform", low = 0, high = 360 }}
friction = {{ distribution = "uniform", low = 12, high = 26 }}
[cluster]
workers = {workers}
memory = "{memory}"
"""


def design(runs: int, seed: int, first: int) -> pd.DataFrame:
    """The study leaves `hidden` out, so the emulator needs a nugget."""
    values = qmc.scale(qmc.Halton(4, rng=seed).random(runs), [5.5, 0, 12, -1], [7.3, 360, 26, 1])
    return pd.DataFrame(values, columns=["volume", "direction", "friction", "hidden"]).assign(
        run=first + np.arange(runs)
    )


def flow(run: Any, y: Any, x: Any, reach: float) -> Any:
    radius = reach * (run["volume"] - 5) / 2.3 * (19 / run["friction"]) ** 0.5 * (1 + 0.02 * run["hidden"])
    angle = np.radians(run["direction"])
    across, along = ((axis - 0.3 * radius * turn(angle)) ** 2 / radius**2 for axis, turn in ((y, np.sin), (x, np.cos)))
    depth = np.maximum(1 - across.astype("float32")[:, None] - along.astype("float32"), 0)
    return depth * ((run["volume"] - 5) * (2 + np.sin(9 * x))).astype("float32")


def _write_run(folder: Path, run: dict[str, float], shape: tuple[int, int], reach: float) -> None:
    """Tiled and compressed, with every tile in the file. Only those near the peak are worked out."""
    y, x = (np.linspace(-1, 1, size) for size in shape)
    place = rasterio.Affine(1e4 / shape[1], 0, 640_000, 0, -1e4 / shape[0], 2_160_000)
    profile = {"crs": "EPSG:32613", "transform": place, "dtype": "float32", "compress": "zstd", "zstd_level": 1}
    tiles = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK}
    rows, columns = (np.flatnonzero(np.abs(axis) < _FARTHEST * reach) for axis in (y, x))
    across = slice(columns[0], columns[-1] + 1)
    with rasterio.open(folder / f"{run['run']}.tif", "w", "GTiff", *shape[::-1], 1, **profile, **tiles) as file:
        for top in range(rows[0] // _BLOCK * _BLOCK, rows[-1] + 1, _BLOCK):
            values = flow(run, y[top : top + _BLOCK], x[across], reach)
            file.write(values, 1, window=((top, top + len(values)), (across.start, across.stop)))


@contextmanager
def study_folder(runs: int, tests: int, shape: tuple[int, int], reach: float) -> Iterator[Path]:
    """A temporary folder with a GeoTIFF for each run."""
    wet = min(1, (_FARTHEST * reach) ** 2)
    need, free = 4 * wet * np.prod(shape) * (1.5 * runs + 8 * tests + 25), psutil.disk_usage(tempfile.gettempdir()).free
    if need > free:
        sys.exit(f"This needs {need / 1e9:.0f} GB in {tempfile.gettempdir()}, which has {free / 1e9:.0f} GB free.")
    with tempfile.TemporaryDirectory(prefix="ppgasp-benchmark-") as name:
        folder = Path(name)
        with ProcessPoolExecutor() as pool:
            for part, table in (("train", design(runs, 0, 0)), ("test", design(tests, 1, 100_000))):
                table.to_csv(folder / f"{part}.csv", index=False)
                for job in [pool.submit(_write_run, folder, run, shape, reach) for run in table.to_dict("records")]:
                    job.result()
        yield folder


def write_study(folder: Path, hazard: str, workers: int = 2, memory: str = "2GB") -> None:
    (folder / "study.toml").write_text(STUDY.format(hazard=hazard, workers=workers, memory=memory))


@dataclass(frozen=True)
class Measured:
    seconds: float
    client_peak: float
    worker_peak: float
    stages: dict[str, float]


def _peak(process: psutil.Process) -> float:
    """Linux keeps each process's own high-water mark, so no peak falls between two looks."""
    with suppress(OSError, IndexError, psutil.Error):
        return 1024.0 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0.0


def measure(folder: Path, *command: str, cores: set[int] | None = None) -> Measured:
    """Run a ppgasp command on the folder's study."""
    started, client, worker = time.perf_counter(), 0.0, 0.0
    with open(folder / "log", "w") as log:
        process = psutil.Popen(
            [sys.executable, "-m", "ppgasp_flows", command[0], folder / "study.toml", *command[1:]],
            stdout=log,
            stderr=log,
        )
    if cores:
        os.sched_setaffinity(process.pid, cores)
    while process.poll() is None:
        with suppress(psutil.Error):
            client, worker = max(client, _peak(process)), max([worker, *map(_peak, process.children(recursive=True))])
        time.sleep(0.2)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    stages = json.loads((folder / "out" / "manifest.json").read_text())["stages"]
    return Measured(
        time.perf_counter() - started, client, worker, {name: stage["seconds"] for name, stage in stages.items()}
    )


def predicted_memory(folder: Path) -> float:
    from dask.utils import parse_bytes

    command: list[Any] = [sys.executable, "-m", "ppgasp_flows", "check", folder / "study.toml"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return float(parse_bytes("".join(next(line for line in lines if line.startswith("memory")).split()[1:3])))


def _rate(dtype: str) -> float:
    from threadpoolctl import threadpool_limits

    square, started, products = np.ones((2048, 2048), dtype), time.perf_counter(), 0
    with threadpool_limits(1):
        while time.perf_counter() - started < 4:
            square @ square
            products += 1
    return products * 2 * 2048**3 / (time.perf_counter() - started)


def product_rate(dtype: str, processes: int) -> float:
    """Operations a second of large matrix products, with this many processes at it together."""
    with ProcessPoolExecutor(processes) as pool:
        return sum(pool.map(_rate, [dtype] * processes))
