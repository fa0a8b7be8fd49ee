"""How often calibration's 95% intervals hold the true inputs, and how wide they are, on toys and on Colima."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import COLIMA_INPUTS, print_row
from scipy import stats
from scipy.optimize import least_squares
from scipy.stats import qmc

import ppgasp_core as pp

PLACES = np.linspace(0, 1, 150)
Trial = tuple[pp.Emulator, dict[str, Any], dict[str, Any], Any, Any]
"""The emulator, the measurements, further arguments, the true inputs and the inputs' spans."""


def waves(t: Any) -> Any:
    a, b = t.T[..., None]
    return np.sin(5 * a + 2 * PLACES) * (1 + b**2) + np.exp(a * b * PLACES) * np.cos(4 * b)


def plume(t: Any) -> Any:
    centre, width, height = t.T[..., None]
    return (1 + height) * np.exp(-(((PLACES - 0.2 - 0.6 * centre) / (0.08 + 0.12 * width)) ** 2))


def heap(t: Any) -> Any:
    """Dry beyond an edge that moves."""
    size, centre = t.T[..., None]
    return np.maximum((1 + 2 * size) * (1 - ((PLACES - 0.25 - 0.5 * centre) / (0.15 + 0.25 * size)) ** 2), 0)


def outbreak(t: Any) -> Any:
    """A logistic rise and a decay, on a baseline."""
    onset, rate, decay, height, baseline = t.T[..., None]
    since = PLACES - 0.2 - 0.3 * onset
    return (1 + height) * np.exp(-(1 + 3 * decay) * since) / (1 + np.exp(-(12 + 18 * rate) * since)) + 0.3 * baseline


def fitted(simulator: Callable[[Any], Any], inputs: int, runs: int) -> pp.Emulator:
    x = qmc.LatinHypercube(inputs, rng=0).random(runs)
    return pp.fit(x, simulator(x), inputs={column: {"low": 0, "high": 1} for column in range(inputs)})


def toy(simulator: Callable[[Any], Any], inputs: int, runs: int, count: int, sd: float, truths: int) -> Iterator[Trial]:
    emulator, random = fitted(simulator, inputs, runs), np.random.default_rng(1)
    cells = np.linspace(0, len(PLACES) - 1, count).astype(int)
    for truth in random.random((truths, inputs)):
        values = simulator(truth[None])[0, cells] + random.normal(0, sd, count)
        yield emulator, {"output": cells, "value": values}, {"noise_sd": sd}, truth, 1


def with_priors(runs: int, count: int, sd: float, truths: int) -> Iterator[Trial]:
    """Waves, with the truths drawn from the priors."""
    emulator, random = fitted(waves, 2, runs), np.random.default_rng(2)
    priors = {"x0": stats.truncnorm(-4, 6, 0.4, 0.1), "x1": stats.beta(2, 5)}
    cells = np.linspace(0, len(PLACES) - 1, count).astype(int)
    for _ in range(truths):
        truth = np.array([prior.rvs(random_state=random) for prior in priors.values()])
        values = waves(truth[None])[0, cells] + random.normal(0, sd, count)
        yield emulator, {"output": cells, "value": values}, {"noise_sd": sd, "priors": priors}, truth, 1


def events(spread: float, sd: float, truths: int, bias: float = 0) -> Iterator[Trial]:
    """Four plumes of one width and height, whose known centres lie within `spread`, each measured at 10 places."""
    emulator, random = fitted(plume, 3, 40), np.random.default_rng(3)
    cells = np.tile(np.linspace(20, 130, 10).astype(int), 4)
    options = {"noise_sd": sd, "observed": ["x0"], "discrepancy": "gasp" if bias else "none"}
    for truth in random.random((truths, 2)):
        centres = np.repeat(random.uniform(0, 1 - spread) + spread * random.random(4), 10)
        values = plume(np.column_stack([centres, np.tile(truth, (40, 1))]))[np.arange(40), cells]
        values += bias * np.sin(5 * PLACES[cells] + 2 * centres + random.uniform(0, 2 * np.pi))
        yield emulator, {"output": cells, "x0": centres, "value": random.normal(values, sd)}, options, truth, 1


def closest(runs: int, sd: float, known_noise: bool, truths: int) -> Iterator[Trial]:
    """Waves, where reality has a ripple more. The truth is the simulator's own L2 minimiser."""
    emulator, random, cells = fitted(waves, 2, runs), np.random.default_rng(4), np.arange(0, len(PLACES), 5)
    for start in random.uniform(0.2, 0.8, (truths, 2)):
        real = waves(start[None])[0, cells] + 0.1 * np.sin(9 * PLACES[cells] + random.uniform(0, 2 * np.pi))
        fits = [
            least_squares(lambda t, real=real: waves(t[None])[0, cells] - real, first, bounds=(0, 1))
            for first in (start, *random.random((8, 2)))
        ]
        options = {"method": "l2", "noise_sd": sd if known_noise else None}
        yield (
            emulator,
            {"output": cells, "value": random.normal(real, sd)},
            options,
            min(fits, key=lambda f: f.cost).x,
            1,
        )


def colima() -> Iterator[Trial]:
    """Each of the demo's test runs, measured at 30 of its wet cells."""
    folder, parts, random = resources.files("ppgasp_core.demo"), ("train", "test"), np.random.default_rng(0)
    inside = np.loadtxt(folder / "mask.asc", skiprows=7)[::-1] > 0
    x, x_test = (pd.read_csv(folder / f"{part}.csv")[COLIMA_INPUTS] for part in parts)
    y, y_test = (xr.load_dataarray(folder / f"{part}.nc").values[:, inside].astype(float) for part in parts)
    emulator = pp.fit(x, y, trend=["log10_volume"], inputs={"direction": {"period": 360}})
    for truth, field in zip(x_test.to_numpy(), y_test, strict=True):
        cells = random.choice(np.flatnonzero(field > 0.1), 30, replace=False)
        values = field[cells] + random.normal(0, 0.05, 30)
        yield emulator, {"output": cells, "value": values}, {"noise_sd": 0.05}, truth, [1.8, 360, 14]


CASES = {
    "waves": partial(toy, waves, inputs=2, runs=22, count=50, sd=0.002, truths=80),
    "noisy-waves": partial(toy, waves, inputs=2, runs=60, count=10, sd=0.05, truths=30),
    "plume": partial(toy, plume, inputs=3, runs=30, count=40, sd=0.005, truths=30),
    "heap": partial(toy, heap, inputs=2, runs=25, count=40, sd=0.005, truths=30),
    "outbreak": partial(toy, outbreak, inputs=5, runs=50, count=30, sd=0.003, truths=20),
    "colima": colima,
    "priors": partial(with_priors, runs=22, count=50, sd=0.002, truths=20),
    "noisy-priors": partial(with_priors, runs=60, count=10, sd=0.3, truths=20),
    "events": partial(events, spread=0.9, sd=0.005, truths=20),
    "like-events": partial(events, spread=0.03, sd=0.005, truths=20),
    "biased-events": partial(events, spread=0.9, sd=0.01, truths=12, bias=0.1),
    "l2": partial(closest, runs=60, sd=0.05, known_noise=False, truths=30),
    "l2-few-runs": partial(closest, runs=22, sd=0.005, known_noise=True, truths=30),
}


def measure(trials: Iterator[Trial], steps: int) -> tuple[Any, Any, int, float]:
    """Truths × inputs of whether the interval held and of its share of the span; misfit warnings; seconds for each."""
    held, widths, warned, times = [], [], 0, []
    for emulator, measured, options, truth, spans in trials:
        started = time.process_time()
        found = pp.calibrate(emulator, measured, steps=steps, **options).summary
        times.append(time.process_time() - started)
        entries = list(found["parameters"].values())[: len(truth)]
        low, high = (np.array([entry[side] for entry in entries]) for side in ("lower", "upper"))
        # The remainder serves a direction, and is harmless to the other inputs.
        held.append((truth - low) % 360 <= high - low)
        widths.append((high - low) / spans)
        warned += any("from the best fits" in text for text in found["warnings"])
    return np.array(held), np.array(widths), warned, float(np.median(times))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"some of {', '.join(CASES)}")
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args()
    print_row("Case", "Held", "By input", "Median widths, % of the span", "Misfit warnings", "Seconds", header=True)
    for name in options.cases:
        held, widths, warned, seconds = measure(CASES[name](), options.steps)
        by_input = f"{', '.join(map(str, held.sum(axis=0)))} of {len(held)}"
        medians = ", ".join(f"{100 * width:.1f}" for width in np.median(widths, axis=0))
        print_row(name, f"{held.sum()} of {held.size}", by_input, medians, warned, round(seconds, 2))
        if name == "colima":
            both = held[:, :2].all(axis=1)
            print(f"\nVolume and direction both held in {both.sum()} of {len(both)}, {both[:20].sum()} of the first 20")
