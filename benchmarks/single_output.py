"""Small problems side by side with RobustGaSP: the Friedman function, and DIAMOND's posterior."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from common import arguments, diamond, print_row, rmse
from peers import has_robustgasp, robustgasp
from scipy.stats import qmc

import ppgasp_core as pp

PLAIN: dict[str, Any] = {"transform": "none", "intervals": "student"}


def friedman(x: Any) -> Any:
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


if __name__ == "__main__":
    data = arguments(__doc__).parse_args().data
    if not has_robustgasp():
        raise SystemExit("This needs RobustGaSP, installed for Rscript.")
    warnings.simplefilter("ignore", pp.StudyWarning)
    tests = np.random.default_rng(0).random((500, 5))
    print_row("Friedman, median RMSE of 20 designs", "RobustGaSP", "ppgasp, its model", "ppgasp, default", header=True)
    for runs in (40, 80):
        errors = []
        for seed in range(20):
            x = qmc.LatinHypercube(5, rng=seed).random(runs)
            ours = (
                pp.fit(x, friedman(x), **settings).predict(tests)["median"] for settings in (PLAIN | {"nugget": 0}, {})
            )
            errors.append(
                [
                    rmse(each, friedman(tests))
                    for each in (robustgasp(x, friedman(x), tests, [], False).mean[:, 0], *ours)
                ]
            )
        print_row(f"{runs} runs", *(f"{error:.6f}" for error in np.median(errors, axis=0)))

    # Shifted to be signed, as RobustGaSP has no floor at zero.
    split = diamond(data)
    split = replace(split, y=split.y - 1e5, y_test=split.y_test - 1e5)
    print_row("DIAMOND", "Parameters from", "Log posterior", "RMSE", "Coverage", "Length", header=True)
    for trend in ([], ["foodC"]):
        peer = robustgasp(split.x, split.y, split.x_test, [list(split.x).index(name) for name in trend], True, 3)
        ours = pp.fit(split.x, split.y, trend=trend, **PLAIN)
        for source, ranges, nugget in (("RobustGaSP", peer.ranges, peer.nugget), ("ppgasp", ours.ranges, ours.nugget)):
            # With the ranges pinned by bounds, the posterior is ours at the given point.
            pinned = pp.fit(split.x, split.y, trend=trend, min_ranges=ranges, max_ranges=ranges, nugget=nugget, **PLAIN)
            scores = pinned.validate(split.x_test, split.y_test).scores
            found = (scores[key] for key in ("rmse", "coverage", "interval_length"))
            print_row(trend or "constant", source, f"{pinned.summary['log_posterior']:.2f}", *found)
