"""Tens of thousands of runs of a four-input function, each case in a process of its own, on one core."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import arguments, colima, print_row, rmse, timed
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import ppgasp_core as pp


def simulator(x: Any) -> Any:
    """A smooth trend with ripples that a few thousand runs do not resolve."""
    ripples = np.sin(14 * x[:, 0] + 6 * x[:, 1] ** 2) * np.cos(11 * x[:, 2] - 5 * x[:, 3])
    return 3 * np.exp(x[:, 0] * x[:, 1]) - 6 * x[:, 2] * (1 + x[:, 3] ** 2) + ripples


def case(solver: str, runs: int, predictions: int) -> list[Any]:
    warnings.simplefilter("ignore", pp.StudyWarning)
    x, x_new = (
        qmc.LatinHypercube(4, rng=0).random(max(runs, 20_000))[:runs],
        np.random.default_rng(1).random((predictions, 4)),
    )
    fit = pp.fit
    with threadpool_limits(1):
        fitting, emulator = timed(lambda: fit(x, simulator(x), solver=solver))
        predicting, result = timed(lambda: emulator.predict(x_new))
    true = simulator(x_new)
    efficiency = 1 - rmse(result["mean"], true) ** 2 / true.var()
    coverage = float(((result["lower"] <= true) & (true <= result["upper"])).mean())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [solver, f"{runs:,}", f"{predictions:,}", fitting, predicting, f"{peak:.2f}", f"{efficiency:.6f}", coverage]


def likelihoods(runs: int, chain_runs: int) -> None:
    """Each solver's own likelihood against ICML with the same solver. The chains are far shorter than by default."""
    warnings.simplefilter("ignore", pp.StudyWarning)
    x_new = np.random.default_rng(1).random((2000, 4))
    chains = {"estimator": "metropolis", "steps": 100, "draws": 10}
    ratios = [f"{name} / ICML's" for name in ("RMSE", "Interval score", "Fit's CPU", "Prediction's CPU")]
    print_row("Solver", "Runs", "Estimate", "RMSE", "Coverage", *ratios, "Converged", header=True)
    for size, estimator, compact, knots in ((runs, {}, {}, 200), (chain_runs, chains, {"sparsity": 0.05}, 50)):
        x = qmc.LatinHypercube(4, rng=0).random(size)
        for model, own in (
            ({"solver": "compact"} | compact, {"prior": "uniform"}),
            ({"solver": "predictive_process", "knots": knots, "modular": False}, {}),
        ):
            cases = {"ICML": {}, "own, MCMC" if estimator else "own, mode": {"likelihood": "solver"} | own | estimator}
            first = None
            for name, settings in cases.items():
                started = time.process_time()
                emulator = pp.fit(x, simulator(x), **model, **settings)
                fitted = time.process_time()
                scores = emulator.validate(x_new, simulator(x_new)).scores
                found = [scores["rmse"], scores["interval_score"], fitted - started, time.process_time() - fitted]
                first = first or found
                row = scores["rmse"], scores["coverage"], *np.divide(found, first), emulator.summary["converged"]
                print_row(model["solver"], f"{size:,}", name, *row)


def solvers(data: Path) -> None:
    print_row(
        "Solver", "Runs", "Predictions", "Fit (s)", "Predict (s)", "Peak GB", "Nash-Sutcliffe", "Coverage", header=True
    )
    kaufman = [("dense", 2000, 80_000), ("vecchia", 20_000, 80_000), ("compact", 20_000, 80_000)]
    for settings in (*kaufman, ("vecchia", 5000, 5000), ("vecchia", 50_000, 50_000)):
        with ProcessPoolExecutor(1) as pool:
            print_row(*pool.submit(case, *settings).result())
    split = colima(data, 512)
    print_row(split.name, "RMSE", header=True)
    for solver in ("dense", "vecchia"):
        print_row(
            solver,
            pp.fit(split.x, split.y, solver=solver, **split.settings)
            .validate(split.x_test, split.y_test)
            .scores["rmse"],
        )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["solvers", "likelihoods"], help="one of the two parts")
    parser.add_argument("--runs", type=int, default=2000, help="for the likelihoods' modes")
    parser.add_argument("--chain-runs", type=int, default=700, help="for their chains; over 600")
    asked = parser.parse_args()
    if asked.only != "likelihoods":
        solvers(asked.data)
    if asked.only != "solvers":
        with threadpool_limits(1):
            likelihoods(asked.runs, asked.chain_runs)
