"""The hazard map against the simulator's own, with the test runs' inputs as the events.

Each case is run as a study that never sees the test runs' outputs.
"""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import Split, arguments, boucholeurs, colima, print_row, tsunami

import ppgasp_core as pp

PAPER = {"model": {"form": "product"}, "hazard": {"counting": "median"}}
_HELD_WITHIN = 1e-3


@dataclass(frozen=True)
class Case:
    split: Split
    weigh: Callable[[pd.DataFrame], Any]
    expected_events: float
    thresholds: list[float]
    cells: Any = None
    model: dict[str, Any] | None = None

    def of_cells(self, values: Any) -> Any:
        return values if self.cells is None else values[..., self.cells]

    def counted(self, x: pd.DataFrame, y: Any, threshold: float) -> Any:
        weights = np.asarray(self.weigh(x))
        above = self.of_cells(y.reshape(len(y), -1)) > y.dtype.type(threshold)
        return -np.expm1(-self.expected_events * (weights @ above) / weights.sum())


def cases(data: Path) -> Iterator[Case]:
    land = xr.load_dataset(data / "tsunami" / "train.nc")["ground"].values > 0.8
    waves = [tsunami(data, runs, variable) for variable in ("max_depth", "max_flux") for runs in (32, 64, 256)]
    for split in (*waves, tsunami(data, 256, without="tide")):
        yield Case(split, lambda x: 10 ** (-1.5 * x["log10_height"]), 10, [0.01, 0.1, 1, 2], land)
    model = {"trend": ["log10_volume"], "likelihood": "icml", "batch_size": 50}
    for runs in (50, 200):
        yield Case(colima(data, runs), lambda x: 10 ** (-0.64 * x["log10_volume"]), 55, [0.5, 2], model=model)
    yield Case(boucholeurs(data), lambda x: np.ones(len(x)), 10, [0.3, 1])


def toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


def study(case: Case, changes: dict[str, Any]) -> tuple[xr.Dataset, list[dict[str, Any]], dict[str, Any]]:
    """The maps, their errors as estimated by leave-one-out, and the scores on the test runs."""
    split, table = case.split, {"distribution": "table", "file": "events.csv", "weights": "weight"}
    hazard = {"rate": case.expected_events, "years": [1], "thresholds": case.thresholds}
    content = {
        "workdir": "out",
        "runs": {"design": "x.csv", "stack": "y.npy"},
        "inputs": {name: split.settings.get("inputs", {}).get(name, {}) for name in split.x},
        "model": (case.model or {}) | changes.get("model", {}),
        "hazard": hazard | {"inputs": dict.fromkeys(split.x, table)} | changes.get("hazard", {}),
        "cluster": {"kind": "inline"},
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        split.x.to_csv(folder / "x.csv", index=False)
        split.x_test.assign(weight=case.weigh(split.x_test)).to_csv(folder / "events.csv", index=False)
        np.save(folder / "y.npy", split.y.reshape(len(split.y), -1))
        (folder / "study.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in content.items()))
        estimates = pp.run_study(folder / "study.toml", "validate").summaries["validate"]["scores"]["maps"]
        pp.run_study(folder / "study.toml", "hazard")
        emulator = pp.load(folder / "out" / "model.zarr")
        scores = emulator.validate(split.x_test, split.y_test.reshape(len(split.y_test), -1), wet=0.1).scores
        maps = xr.load_dataset(folder / "out" / "hazard.zarr", engine="zarr", consolidated=False)
    return (
        maps.isel(years=0, output=case.of_cells(np.arange(maps.sizes["output"]))),
        estimates,
        scores | emulator.summary,
    )


def compared(ours: Any, true: Any) -> Any:
    return (true > 0) | (ours > 0.01)


def error(ours: Any, true: Any) -> float:
    return float(np.abs(ours - true)[compared(ours, true)].mean())


def band(maps: xr.Dataset, true: Any, reached: Any) -> str:
    """The share of the cells that the low and high cases hold, that of the cells some run reached, and the width."""
    ours, low, high = (maps[f"probability{end}"].values for end in ("", "_lower", "_upper"))
    held, some = (low - _HELD_WITHIN <= true) & (true <= high + _HELD_WITHIN), compared(ours, true)
    return f"{held[some].mean():.0%} ({held[some & reached].mean():.0%}), {(high - low)[some].mean():.3f}"


def rows(case: Case) -> list[Any]:
    split = case.split
    (maps, estimates, scores), (paper, _, paper_scores) = (study(case, changes) for changes in ({}, PAPER))
    reached = case.of_cells(split.y.reshape(len(split.y), -1)).max(axis=0) > 0
    for threshold, estimate in zip(case.thresholds, estimates, strict=True):
        true = case.counted(split.x_test, split.y_test, threshold)
        own, old = (each.sel(threshold=threshold) for each in (maps, paper))
        ours = own["probability"].values
        print_row(
            split.name,
            threshold,
            f"{error(ours, true):.4f} ({(ours - true)[compared(ours, true)].mean():+.3f})",
            f"{np.mean(ours[true >= 0.1] < 0.1):.0%}",
            f"{estimate['error']:.4f}",
            f"{error(old['probability'].values, true):.4f}",
            f"{error(case.counted(split.x, split.y, threshold), true):.4f}",
            band(own, true, reached),
            band(old, true, reached),
        )
    return [split.name, scores["form"], scores["rmse"], paper_scores["rmse"], scores["coverage_wet"]]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", default="", help="the cases whose name holds this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pp.StudyWarning)
    titles = (
        "Map error (bias)",
        "Missed",
        "Estimated",
        "Paper's way",
        "Counted",
        "Held (of reached), width",
        "The same, paper's way",
    )
    print_row("Data", "Threshold", *titles, header=True)
    models = [rows(case) for case in cases(options.data) if options.only in case.split.name]
    print_row("Data", "Form", "RMSE", "RMSE, product", "Coverage, wet", header=True)
    for row in models:
        print_row(*row)
