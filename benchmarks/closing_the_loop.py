"""On Colima: suggested runs against random ones."""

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


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    suggestions(colima(arguments(__doc__).parse_args().data, 512))
