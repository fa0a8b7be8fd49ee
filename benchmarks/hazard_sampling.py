"""The Colima hazard map: its sampling error over seeds, and its agreement with the test runs."""

import warnings
from typing import Any

import numpy as np
from common import arguments, colima, print_row

import ppgasp_core as pp

STUDY_INPUTS = {
    "log10_volume": {"distribution": "log10_pareto", "shape": 0.64, "low": 5.5, "high": 7.3},
    "direction": {"distribution": "uniform", "low": 0, "high": 360},
    "basal_friction": {
        "distribution": "friction_law",
        "given": "log10_volume",
        "intercept": 0.239,
        "slope": -0.111,
        "sd": 0.03,
        "clip": [12, 26],
    },
}
BOX = {
    name: {"distribution": "uniform", "low": low, "high": high}
    for name, low, high in (("log10_volume", 5.5, 7.3), ("direction", 0, 360), ("basal_friction", 12, 26))
}


def maps(emulator: pp.Emulator, seed: int, **given: Any) -> dict[str, Any]:
    usual = {"rate": 22, "years": [2.5], "thresholds": [1], "inputs": STUDY_INPUTS, "uncertainty": False}
    return {str(name): array.values for name, array in emulator.hazard(seed=seed, **usual | given).items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    split = colima(arguments(__doc__).parse_args().data, 200)
    emulator = pp.fit(split.x, split.y, **split.settings)
    thinned = emulator.isel(output=slice(None, None, 3))
    print_row("Sampling", "Events", "Spread over 8 seeds", "Reported error", header=True)
    for sampling, samples in (("plain", 100_000), ("sobol", 8192)):
        runs = [maps(thinned, seed, sampling=sampling, samples=samples) for seed in range(8)]
        spread = np.sqrt(np.var([run["probability"] for run in runs], axis=0, ddof=1).mean())
        print_row(sampling, samples, spread, np.sqrt(np.mean([run["probability_error"] ** 2 for run in runs])))

    thresholds, tests = [0.5, 1, 2], len(split.y_test)
    print_row("Threshold", "Mean probability", "Mean frequency", "Cells within two standard errors", header=True)
    for threshold, chance in zip(
        thresholds, maps(emulator, 0, inputs=BOX, thresholds=thresholds)["event_probability"], strict=True
    ):
        seen = (split.y_test > threshold).mean(axis=0)
        reached, middle = (chance > 0) | (seen > 0), (chance + seen) / 2
        close = np.abs(chance - seen) <= 2 * np.sqrt(middle * (1 - middle) / tests)
        print_row(threshold, float(chance.mean()), float(seen.mean()), f"{close[reached].mean():.1%}")
