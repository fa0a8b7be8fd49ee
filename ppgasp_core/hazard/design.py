"""Where to make the first runs for a source of events, before anything is known of the simulator.

The runs follow the events, ties between inputs included, with two changes. An input that is an event's size is spread
evenly in the logarithm of its chance of being exceeded, and leans to the large end, as the rare large events reach
most cells. The others are drawn a little towards their ends, so that few events lie beyond the runs.
"""

import numpy as np

from .distributions import Array, ByQuantile, Distribution, FrictionLaw, Log10Pareto, Rows
from .sampling import Sampler

_LEAN = 2 / 3
"""The power of a uniform number that gives a size's place. The top quarter then has 35% of the runs."""
_SKEWED = 2
"""A law is that of a size if its 1% tail lies so many times further from its median on one side than on the other."""


def hazard_design(sampler: Sampler, uniform: Array, runs: int, rarest: float, periodic: set[str]) -> Array:
    """`uniform` has `Sampler.dimensions` columns. The first `runs` rows span each input, as far as `rarest` matters."""
    least = min(rarest / 10, 0.01)
    for part, columns in zip(sampler.parts, sampler.columns, strict=True):
        if isinstance(part.distribution, Log10Pareto | ByQuantile | FrictionLaw) and not periodic & set(part.names):
            own = uniform[:, columns.start]
            spanning = np.clip((own - own[:runs].min()) / np.ptp(own[:runs]), 0, 1) if runs > 1 else own
            own[:] = np.clip(_placed(part.distribution, spanning, least), least, 1 - least)
    # A table's light rows are its rare events, and a rare category must still be run.
    return sampler.at(uniform, lambda distribution: isinstance(distribution, Rows)).x


def _placed(distribution: Distribution, uniform: Array, least: float) -> Array:
    """The probabilities below the runs' values."""
    if isinstance(distribution, Log10Pareto):
        decades = np.mean(distribution.shapes) * (distribution.high - distribution.low)
        return _by_size(uniform, float(10**-decades), least)
    if isinstance(distribution, ByQuantile) and (tail := _long_tail(distribution)) in ("upper", "lower"):
        low, high = distribution.above_low, distribution.above_high
        placed = _by_size(uniform, high / low if tail == "upper" else (1 - low) / (1 - high), least)
        return placed if tail == "upper" else 1 - placed
    return (uniform + uniform**2 * (3 - 2 * uniform)) / 2


def _by_size(uniform: Array, cut: float, least: float) -> Array:
    """`cut` is the share of the whole law that lies beyond the input's limit."""
    return (1 - (cut + least * (1 - cut)) ** uniform**_LEAN) / (1 - cut)


def _long_tail(distribution: ByQuantile) -> str:
    if distribution.tail in ("upper", "lower"):
        return distribution.tail
    below, above = np.diff(distribution.draw(np.array([[0.01], [0.5], [0.99]]), None, False).values[:, 0])
    return "upper" if above > _SKEWED * below else "lower" if below > _SKEWED * above else "none"
