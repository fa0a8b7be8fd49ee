"""`ppgasp simulate` with real ANUGA (pip install anuga), against Sobol designs: map error by the number of runs.

The true map is that of the 1,024 test runs, on land. They are also the events of the maps that it is compared with.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, print_row, tsunami
from matplotlib.figure import Figure

import ppgasp_core as pp

STUDY = Path(__file__).with_name("anuga_study.toml").read_text()
SETTINGS = tomllib.loads(STUDY)
INPUTS, HAZARD = SETTINGS["inputs"], SETTINGS["hazard"]
SOBOL_RUNS = (24, 32, 48, 64, 96, 128, 192, 256)
UNTIL = (0.01, 0.006, SETTINGS["simulator"]["until"])


class Judge:
    def __init__(self, data: Path) -> None:
        split, self.land = tsunami(data, 1), xr.load_dataset(data / "tsunami" / "train.nc")["ground"].values > 0.8
        weights = 10 ** (-1.5 * split.x_test["log10_height"].to_numpy())
        self.events, expected = split.x_test.assign(weight=weights), HAZARD["rate"] * HAZARD["years"]
        above = [split.y_test[:, self.land] > np.float32(each) for each in HAZARD["thresholds"]]
        self.truth = -np.expm1(-expected * (weights @ above) / weights.sum())

    def errors(self, x: pd.DataFrame, y: Any, seed: int) -> list[float]:
        """For each threshold."""
        emulator = pp.fit(x[list(INPUTS)], y[:, self.land], inputs=INPUTS, seed=seed)
        maps = emulator.hazard(**HAZARD | {"inputs": self.events, "uncertainty": False})["probability"].values[0]
        return [
            np.abs(ours - true)[(true > 0) | (ours > 0.01)].mean() for ours, true in zip(maps, self.truth, strict=True)
        ]


def in_rounds(data: Path, judge: Judge, seed: int) -> Any:
    """Rows of runs, the estimated error, and the true errors."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(data / "tsunami" / "simulate.py", folder)
        np.save(folder / "land.npy", judge.land)
        (folder / "study.toml").write_text(f"seed = {seed}\n" + STUDY.replace("[runs]", '[runs]\nmask = "land.npy"'))
        for command in ("simulate", "run"):
            line = [sys.executable, "-m", "ppgasp_flows", command, "study.toml", "--direct"]
            done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stderr)
        x = pd.read_csv(folder / "design.csv")
        y = np.array([xr.load_dataset(folder / "runs" / f"{run}.nc")["max_depth"].values for run in x["run"]])
        rounds = json.loads((folder / "design.simulations" / "rounds.json").read_text())["rounds"]
    return np.array([[n := each["runs"], each["error"], *judge.errors(x[:n], y[:n], seed)] for each in rounds])


def depths(row: Any) -> Any:
    from simulate import simulate

    return simulate(*row)["max_depth"].values


def by_sobol(judge: Judge, seed: int) -> Any:
    """Runs × thresholds. The simulator is called in this program, which spares its start each time."""
    x = pp.design(INPUTS, max(SOBOL_RUNS), method="sobol", seed=seed)
    with ProcessPoolExecutor() as pool:
        y = np.array(list(pool.map(depths, x[list(INPUTS)].to_numpy())))
    return np.array([judge.errors(x[:runs], y[:runs], seed) for runs in SOBOL_RUNS])


def sobol_runs_for(error: float, curve: Any) -> str:
    runs = np.exp(np.interp(-np.log(error), np.maximum.accumulate(-np.log(curve)), np.log(SOBOL_RUNS)))
    return f"over {SOBOL_RUNS[-1]}" if error < curve.min() else f"{runs:.0f}"


def draw(loops: list[Any], sobols: list[Any], path: Path) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    for at, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for seed, (loop, sobol) in enumerate(zip(loops, sobols, strict=True)):
            axes.loglog(SOBOL_RUNS, 100 * sobol[:, at], "o-", c="#777777", ms=3, label="Sobol design" * (not seed))
            axes.loglog(
                loop[:, 0], 100 * loop[:, 2 + at], "o-", c="#d55e00", ms=3, label="ppgasp simulate" * (not seed)
            )
        axes.set(title=f"More than {HAZARD['thresholds'][at]} m", xlabel="Runs")
        axes.set_xticks(SOBOL_RUNS, map(str, SOBOL_RUNS))
        axes.set_yticks(ticks := [0.2, 0.3, 0.5, 1, 2], map(str, ticks))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("Map error (percentage points)")
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    parser = arguments(__doc__)
    parser.add_argument("--picture", type=Path, help="draw the curves to this file")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"], sys.dont_write_bytecode = "1", True
    sys.path.append(str(options.data / "tsunami"))
    judge, loops = Judge(options.data), []
    print_row("Seed", *(f"until = {each}: runs, true error" for each in UNTIL), header=True)
    for seed in range(5):
        loops.append(loop := in_rounds(options.data, judge, seed))
        stops = [loop[loop[:, 1] < until] for until in UNTIL]
        print_row(seed, *(f"{each[0, 0]:.0f}, {each[0, 2:].max():.4f}" if len(each) else None for each in stops))
    sobols = [by_sobol(judge, seed) for seed in range(5)]
    sobol, shared = np.mean(sobols, axis=0), min(map(len, loops))
    print_row("Sobol runs", *(f"Error, {each} m" for each in HAZARD["thresholds"]), header=True)
    for runs, errors in zip(SOBOL_RUNS, sobol.tolist(), strict=True):
        print_row(runs, *errors)
    print_row(
        "Runs", "Estimated", *(f"Error, {each} m | Sobol runs for it" for each in HAZARD["thresholds"]), header=True
    )
    for runs, estimated, *errors in np.mean([loop[:shared] for loop in loops], axis=0).tolist():
        print_row(
            int(runs),
            estimated,
            *(f"{e:.4f} | {sobol_runs_for(e, own)}" for e, own in zip(errors, sobol.T, strict=True)),
        )
    if options.picture:
        draw(loops, sobols, options.picture)
