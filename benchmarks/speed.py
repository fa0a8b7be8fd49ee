"""Estimation and prediction of RobustGaSP's model on Colima against RobustGaSP and scikit-learn, on one core each."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from common import Split, arguments, colima, print_row, rmse, timed
from peers import has_robustgasp, robustgasp
from threadpoolctl import threadpool_limits

import ppgasp_core as pp

MODEL: dict[str, Any] = {"transform": "log1p", "trend": ["log10_volume"], "intervals": "student"}
WAYS: dict[str, dict[str, Any]] = {
    "ppgasp, all cells": MODEL | {"cells": "all", "likelihood": "full"},
    "ppgasp, sampled cells": MODEL,
    "ppgasp, ICML of 50": MODEL | {"likelihood": "icml"},
    "ppgasp, the default with all its candidates": {
        "trend": ["log10_volume"],
        "inputs": {"direction": {"period": 360}},
    },
}


def scikit_learn(split: Split, latent: Any) -> tuple[float, Any]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    # Without these bounds its first step lands on a plateau of tiny ranges.
    kernel = kernels.ConstantKernel(1, (0.1, 10)) * kernels.Matern([0.5] * 3, (0.1, 3), 2.5) + kernels.WhiteKernel(
        0.01, (1e-4, 0.1)
    )
    x, x_test = ((points - split.x.min()) / np.ptp(split.x.to_numpy(), axis=0) for points in (split.x, split.x_test))
    seconds, model = timed(lambda: GaussianProcessRegressor(kernel, normalize_y=True).fit(x, latent))
    return seconds, model.predict(x_test)


def compare(split: Split, with_scikit_learn: bool) -> None:
    varying = np.ptp(split.y, axis=0) > 0
    latent = np.log1p(split.y[:, varying])

    def error(latent_mean: Any) -> float:
        predicted = np.tile(split.y[0], (len(latent_mean), 1))
        predicted[:, varying] = np.expm1(np.maximum(latent_mean, 0))
        return rmse(predicted, split.y_test)

    print_row(split.name, "Seconds", "Times faster", "Ranges", "Nugget", "RMSE", header=True)
    peer = robustgasp(split.x, latent, split.x_test, [0], True) if has_robustgasp() else None
    if peer:
        print_row("RobustGaSP", peer.fit_seconds, 1, peer.ranges.round(3), peer.nugget, error(peer.mean))
    for name, settings in WAYS.items():
        seconds, emulator = timed(partial(pp.fit, split.x, split.y, **settings), 3)
        score = rmse(emulator.predict(split.x_test, variables="median")["median"], split.y_test)
        ranges = np.round(list(emulator.ranges.values()), 3)
        print_row(name, seconds, peer and peer.fit_seconds / seconds, ranges, emulator.nugget, score)
    if with_scikit_learn:
        seconds, mean = scikit_learn(split, latent)
        print_row("scikit-learn", seconds, peer and peer.fit_seconds / seconds, None, None, error(mean))
    if peer:
        compare_prediction(split, latent, peer)


def compare_prediction(split: Split, latent: Any, peer: Any) -> None:
    """The same parameters and scale on both sides. RobustGaSP has no floor, so the values are shifted below zero."""
    same = MODEL | {"transform": "none", "ranges": peer.ranges, "nugget": peer.nugget}
    emulator = pp.fit(split.x, latent - 1, **same)

    def predict() -> tuple[Any, Any]:
        result = emulator.predict(split.x_test, variables=["mean", "variance", "lower", "upper"])
        return result, np.sqrt(result["variance"].values)

    seconds, (ours, sd) = timed(predict, 5)
    pairs = ((ours["mean"].values + 1, peer.mean), (sd, peer.sd), (ours["upper"].values + 1, peer.upper))
    gap = max(np.abs(one - other).max() for one, other in pairs)
    print(
        f"\nPrediction: RobustGaSP {peer.predict_seconds:.3g} s, ppgasp {seconds:.3g} s, "
        f"{peer.predict_seconds / seconds:.1f} times faster; largest difference {gap:.1e}",
        flush=True,
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[200, 512])
    parser.add_argument("--scikit-learn-up-to", type=int, default=200, help="it needs runs² × cells × 8 bytes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if not has_robustgasp():
        print("RobustGaSP is not installed for Rscript, so there are no ratios.")
    import scipy.linalg  # noqa: F401 (loaded before the limit is set, so that the limit holds for it)

    with threadpool_limits(1):
        for runs in options.runs:
            compare(colima(options.data, runs), runs <= options.scikit_learn_up_to)
