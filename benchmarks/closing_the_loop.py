"""On Colima: suggested runs against random ones, and how often calibration finds a held-out run's inputs."""

import warnings
from typing import Any

import numpy as np
from common import Split, arguments, colima, print_row, rmse
from hazard_sampling import STUDY_INPUTS, maps

import ppgasp_core as pp

HAZARD = {"rate": 22, "years": [2.5], "thresholds": [0.5, 1, 2], "inputs": STUDY_INPUTS}


def suggestions(split: Split) -> None:
    def fitted(rows: Any) -> pp.Emulator:
        return pp.fit(split.x.iloc[rows], split.y[rows], **split.settings)

    def chance(rows: Any) -> Any:
        return maps(fitted(rows), 0, counting="median", **HAZARD)["probability"]

    whole, gaps = chance(np.arange(512)), []
    print_row("Seed", "Map's distance with 50 runs", "and 50 random", "and 50 suggested", header=True)
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(512)
        chosen = pp.suggest(fitted(order[:50]), 50, hazard=HAZARD, candidates=split.x, seed=seed).runs.index
        gaps.append([rmse(chance(rows), whole) for rows in (order[:50], order[:100], np.append(order[:50], chosen))])
        print_row(seed, *gaps[-1])
    print_row("mean", *np.mean(gaps, axis=0).tolist())


def calibrations(split: Split) -> None:
    emulator, random = pp.fit(split.x[:200], split.y[:200], **split.settings), np.random.default_rng(0)
    held, widths, r_hats = [], [], []
    for run in range(20):
        cells = random.choice(np.flatnonzero(split.y_test[run] > 0.1), 30, replace=False)
        seen = {"output": cells, "value": split.y_test[run, cells] + random.normal(0, 0.05, 30)}
        found = pp.calibrate(emulator, seen, noise_sd=0.05).summary["parameters"]
        low, high = (np.array([entry[side] for entry in found.values()]) for side in ("lower", "upper"))
        held.append((split.x_test.iloc[run].to_numpy() - low) % 360 <= high - low)
        widths.append((high - low) / [1.8, 360, 14])
        r_hats.append(max(entry["r_hat"] for entry in found.values()))
    print_row("Input", "Of 20 intervals, hold the truth", "Median width, of the prior's", header=True)
    for name, count, width in zip(split.x, np.sum(held, axis=0), np.median(widths, axis=0), strict=True):
        print_row(name, count, f"{width:.1%}")
    print(
        f"\nVolume and direction both held in {np.array(held)[:, :2].all(axis=1).sum()} of 20; "
        f"largest R-hat {max(r_hats):.3f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    runs = colima(arguments(__doc__).parse_args().data, 512)
    suggestions(runs)
    calibrations(runs)
