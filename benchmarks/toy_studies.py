"""Random toy studies, each against direct simulation: is the truth ever above the high case without a word?"""

import itertools
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, print_row
from scipy import stats

import ppgasp_core as pp

CELLS, TRUE_EVENTS = 300, 1 << 16
SLACK, MOST_CELLS = 0.05, 0.01
DESIGNS = ["hypercube", "sobol", "random", "grid", "correlated", "repeated", "decades", "many inputs"]
# A warning counts only if it names something that is so in the study, or that can be so in any.
CAUSES = {
    "beyond the runs": ("outside the range of the runs", None),
    "cells that no run reached": ("no run reached", None),
    "poor emulator": ("emulator is (good overall, but )?poor", None),
    "few runs": ("Too few runs", None),
    "few samples": ("samples are too few|sampling error", None),
    "grid": ("coarse grid", "grid"),
    "many inputs": ("cannot be trusted", "many inputs"),
}


def simulator(kind: str, random: np.random.Generator) -> Callable[[Any], Any]:
    """From points in or near the unit cube, whose first input is the event's size, to the cells."""
    far, turn, mix = np.linspace(0, 1, CELLS), random.random(CELLS), random.uniform(0.1, 0.5)
    ground, reach = random.uniform(5, 50) * random.random(CELLS), random.uniform(1, 2.5)

    def runout(u):
        return np.maximum(0.3 + u[:, :1] + mix * u[:, 2:3] - reach * far * (0.7 + 0.5 * u[:, 1:2]), 0)

    def lobe(u):
        return np.maximum(
            (0.5 + u[:, :1]) * np.exp(-(((turn - u[:, 1:2]) / (0.2 + mix)) ** 2)) + 0.1 * u[:, 2:3] - far, 0
        )

    return {
        "runout": runout,
        "lobe": lobe,
        "film": lambda u: runout(u) + 1e-9 * np.sin(1e4 * (u[:, :1] + turn)),
        "level": lambda u: runout(u) + 0.02 * ground,
        "plume": lambda u: np.exp(2 * u[:, :1] - 3 * far * (1 + u[:, 1:2]) + mix * u[:, 2:3]),
        "signed": lambda u: u[:, :1] + 0.5 * np.sin(4 * u[:, 1:2] + 6 * turn) * (1 + mix * u[:, 2:3]) - far,
    }[kind]


def design(kind: str, runs: int, random: np.random.Generator) -> Any:
    if kind == "grid":
        return np.array(list(itertools.product(np.linspace(0, 1, max(4, runs // 9)), *[np.linspace(0, 1, 3)] * 2)))
    if kind == "random":
        return random.random((runs, 3))
    if kind == "sobol":
        return stats.qmc.Sobol(3, rng=random).random(256)[:runs]
    u = stats.qmc.LatinHypercube(max(4, runs // 3) if kind == "many inputs" else 3, rng=random).random(runs)
    if kind == "correlated":
        u[:, 1] = 0.7 * u[:, 0] + 0.3 * u[:, 1]
    return np.tile(u[: runs // 2], (2, 1)) + random.normal(0, 1e-3, (runs // 2 * 2, 3)) if kind == "repeated" else u


@dataclass(frozen=True)
class Outcome:
    about: str
    above: float
    """The share of the cells where the truth is well above the high case."""
    causes: list[str]
    error: float
    width: float


def study(seed: int) -> Outcome:
    random = np.random.default_rng([seed, 1])
    layout, kind = DESIGNS[seed % len(DESIGNS)], random.choice(["runout", "lobe", "film", "level", "plume", "signed"])
    runs, noise = int(random.choice([18, 30, 50, 100, 200])), random.choice([0, 0, 0.03, 0.1])
    runs = min(runs, 50) if layout == "many inputs" else runs
    expected, smooth = 10 ** random.uniform(-0.3, 3), simulator(kind, random)

    def simulate(u):
        # The noise is an input that was left out.
        return smooth(np.column_stack([u[:, 0] + noise * random.standard_normal(len(u)), u[:, 1:]]))

    u = design(layout, runs, random)
    size = str(random.choice(["uniform", "normal", "falling", "falling without end"]))
    laws = [stats.uniform(), stats.beta(*random.uniform(1, 4, 2))] + [stats.uniform()] * (u.shape[1] - 2)
    laws[0] = {
        "uniform": stats.uniform(),
        "normal": stats.norm(0.45, random.uniform(0.08, 0.2)),
        "falling": stats.truncexpon(4, scale=0.25),
        "falling without end": stats.expon(scale=random.uniform(0.1, 0.3)),
    }[size]
    x, y = pd.DataFrame(u).add_prefix("u"), simulate(u)
    inputs = dict(zip(x, laws, strict=True))
    if layout == "decades":
        x["u2"], inputs["u2"] = 10 ** (4 + 4 * x["u2"]), stats.loguniform(1e4, 1e8)
    threshold = float(np.quantile(y[y > np.quantile(y, 0.5) + 1e-6], 0.8 * random.random() ** 2))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        maps = pp.fit(x, y, seed=seed).hazard(rate=expected, years=1, thresholds=threshold, inputs=inputs).squeeze()
    said = " ".join(str(warning.message) for warning in seen)

    events = np.column_stack(
        [law.ppf(c) for law, c in zip(laws, stats.qmc.Sobol(3, rng=random).random(TRUE_EVENTS).T, strict=False)]
    )
    true = -np.expm1(
        -expected * np.mean([(simulate(part) > threshold).mean(axis=0) for part in np.split(events, 32)], axis=0)
    )
    ours, low, high = (maps[f"probability{end}"].values for end in ("", "_lower", "_upper"))
    return Outcome(
        f"{kind}, {layout}, {len(x)} runs, noise {noise:g}, {size}, {expected:.3g} events",
        float(np.mean(true > high + SLACK)),
        [name for name, (words, needs) in CAUSES.items() if re.search(words, said) and needs in (None, layout)],
        float(np.abs(ours - true).mean()),
        float(np.mean(high - low)),
    )


def main() -> int:
    parser = arguments(__doc__)
    parser.add_argument("--studies", type=int, default=120)
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    options = parser.parse_args()
    print_row("Seed", "Study", "Cells above the high case", "Warned of", header=True)
    outcomes = []
    for seed in range(options.first, options.first + options.studies):
        outcomes.append(outcome := study(seed))
        if outcome.above > MOST_CELLS:
            print_row(seed, outcome.about, f"{outcome.above:.1%}", ", ".join(outcome.causes) or "NOTHING")
    print_row("", "Studies", "With the truth above the high case", "Mean map error", "Mean high − low", header=True)
    for label, warned in (("Without a warning", False), ("With one", True)):
        own = [each for each in outcomes if bool(each.causes) == warned]
        means = np.mean([(each.error, each.width) for each in own] or [(np.nan, np.nan)], axis=0).tolist()
        print_row(label, len(own), sum(each.above > MOST_CELLS for each in own), *means)
    print("\nWarnings:", dict(Counter(cause for each in outcomes for cause in each.causes)))
    return int(any(each.above > MOST_CELLS and not each.causes for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
