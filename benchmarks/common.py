"""The data sets, timing and tables that the benchmarks share."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

COLIMA_INPUTS = ["log10_volume", "direction", "basal_friction"]


@dataclass(frozen=True)
class Split:
    name: str
    x: pd.DataFrame
    y: Any
    x_test: pd.DataFrame
    y_test: Any
    settings: dict[str, Any] = field(default_factory=dict)


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="the folder of the real data sets")
    return parser


def colima(data: Path, runs: int) -> Split:
    """The first training runs and all test runs, on the cells of the mask."""
    folder = data / "colima"
    inside = np.loadtxt(folder / "mask.asc", skiprows=7)[::-1] > 0
    paths = [folder / "runs" / f"pileheightrecord.{run:06d}" for run in range(runs)]
    y = np.array([np.loadtxt(path, skiprows=3)[inside] for path in paths])
    x, x_test = (pd.read_csv(folder / f"{part}.csv")[COLIMA_INPUTS] for part in ("train", "test"))
    y_test = xr.load_dataarray(folder / "test.nc").values[:, inside].astype(float)
    settings = {"trend": ["log10_volume"], "inputs": {"direction": {"period": 360}}}
    return Split(f"Colima, {runs} runs", x[:runs], y, x_test, y_test, settings)


def boucholeurs(data: Path) -> Split:
    parts = [data / "boucholeurs" / part for part in ("train", "test")]
    (x, y), (x_test, y_test) = ((pd.read_csv(f"{part}.csv"), xr.load_dataarray(f"{part}.nc").values) for part in parts)
    return Split("Boucholeurs", x, y, x_test, y_test)


def tsunami(data: Path, runs: int, variable: str = "max_depth", without: str | None = None) -> Split:
    parts = [data / "tsunami" / part for part in ("train", "test")]
    x, x_test = (pd.read_csv(f"{part}.csv").drop(columns=["run", *filter(None, [without])]) for part in parts)
    y, y_test = (xr.load_dataset(f"{part}.nc")[variable].values for part in parts)
    name = f"tsunami, {variable}, {runs} runs" + f", no {without}" * bool(without)
    return Split(name, x[:runs], y[:runs], x_test, y_test)


def diamond(data: Path) -> Split:
    names = ("train_inputs", "train_outputs", "test_inputs", "test_outputs")
    x, y, x_test, y_test = (pd.read_csv(data / "diamond" / f"{name}.csv") for name in names)
    return Split("DIAMOND", x, y.to_numpy(), x_test, y_test.to_numpy())


def sicopolis(data: Path) -> Split:
    x, y = (pd.read_csv(data / "sicopolis" / f"{name}.csv") for name in ("inputs", "outputs"))
    return Split("Sicopolis", x[:70], y.to_numpy()[:70], x[70:], y.to_numpy()[70:])


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result


def rmse(predicted: Any, true: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(true)) ** 2)))


def print_row(*cells: object, header: bool = False) -> None:
    """A row of a Markdown table, shown as soon as it is known."""
    texts = ["–" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(
        ("\n" if header else "") + f"| {' | '.join(texts)} |" + (f"\n|{'---|' * len(cells)}" if header else ""),
        flush=True,
    )
