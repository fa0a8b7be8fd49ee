"""Judges runs by their facts, for a study and for `fit` alike: which blew up, have gaps, or repeat another."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..errors import listing
from ..gp.arrays import Array
from .facts import RunFacts

Key = TypeVar("Key")

# How many times the other runs' largest value, and how unlikely under their own tail.
_BREAK, _DOUBTFUL, _DIVERGED = (5, 3e-3), (10, 3e-3), (100, 3e-4)
_VAST = (1000, 3e-2)
_TAIL_RUNS = 20
_FEWEST_RUNS, _ENOUGH_RUNS = 5, 14
_ONE_SIZE = np.log(5)
_OVERFLOW = 1e9
_ROUNDING = 1e-6
_FILM, _ORDINARY = 0.01, 1000


@dataclass(frozen=True)
class Outlier:
    peak: float
    others: float
    """The largest size of a value in the ordinary runs."""
    diverged: bool
    """Otherwise it is only doubtful."""

    def __str__(self) -> str:
        return f"it holds {self.peak:.4g}, far from all other runs, which stay within ±{self.others:.4g}"


def outliers(facts: Mapping[Key, RunFacts], trusted: Iterable[RunFacts] = ()) -> dict[Key, Outlier]:
    """The few runs that lie beyond a break in the runs' peaks. `trusted` runs only serve for comparison.

    The break is measured against a power law through the peaks below it, so output that spans decades has none.
    """
    # A value such as -9999 is a marker of no-data, which has its own cure. A run may well overflow to 1e30.
    facts = {
        run: own for run, own in facts.items() if own.peak not in own.extremes.suspects or abs(own.peak) >= _OVERFLOW
    }
    trusted = list(trusted)
    runs = [*facts.values(), *trusted]
    # Runs that are alike, such as those with only a film of water, count once.
    distinct = {(abs(found.peak), found.total) for found in runs if 0 < abs(found.peak) < np.inf}
    peaks = np.sort([peak for peak, _ in distinct])[::-1]
    accepted = max((abs(found.peak) for found in trusted), default=0.0)
    for above in range(min(max(1, len(runs) // 3), len(peaks) - 3), 0, -1):
        rest = peaks[above:]
        if rest[0] >= accepted and _beyond(peaks[above - 1], rest, _BREAK, _VAST):
            return {
                run: Outlier(found.peak, rest[0], _diverged(abs(found.peak), rest))
                for run, found in facts.items()
                if np.isfinite(found.peak) and _beyond(abs(found.peak), rest, _DOUBTFUL, _VAST)
            }
    return {}


def _diverged(peak: float, rest: Array) -> bool:
    # This may as well be a wet run among nearly dry ones.
    plausible = rest[0] < _FILM and peak < _ORDINARY
    return not plausible and _beyond(peak, rest, _DIVERGED)


def _beyond(peak: float, rest: Array, *rules: tuple[float, float]) -> bool:
    chance = max((chance for times, chance in rules if peak / times >= rest[0]), default=0)
    if not chance:
        return False
    wet = np.log(rest[rest > _ROUNDING * rest[0]])
    count = min(max(2, len(wet) // 2), _TAIL_RUNS)
    if len(wet) <= count:
        return False
    gap, excess = np.log(peak) - wet[0], (wet[:count] - wet[count]).sum()
    # Where the larger half of the runs are of one size, no tail reaches so far. A few runs may be close by chance.
    sure = min(1, len(wet) / _ENOUGH_RUNS) ** 2
    if len(wet) >= _FEWEST_RUNS and wet[0] - np.median(wet) < min(_ONE_SIZE, sure * gap / 2):
        return True
    # Under a power law the gap over the mean excess of the logarithms has an F(2, 2 count) distribution.
    return bool((excess / (excess + gap)) ** count < chance)


def doubt_warnings(doubtful: Iterable[tuple[str, Outlier]], place: str, keep: str) -> list[str]:
    """`keep` is how users say that the values are real."""
    if not (found := list(doubtful)):
        return []
    runs = listing(f"run {run} holds {outlier.peak:.4g}" for run, outlier in found)
    return [
        f"{place}: {runs}, far from all other runs, which stay within ±{found[0][1].others:.4g}. If the simulator "
        f"diverged there, run it again or leave it out; if the values are real, {keep}."
    ]


def with_gaps(facts: Mapping[Key, RunFacts]) -> list[Key]:
    """The runs that have no-data in cells where others have values."""
    fewest = min(((found.gaps, found.gap_hash) for found in facts.values()), default=None)
    return [run for run, found in facts.items() if (found.gaps, found.gap_hash) != fewest]


def same_inputs(runs: Sequence[Key], x: Array, periods: Sequence[float | None]) -> list[list[Key]]:
    """The groups of two or more runs at one point."""
    x = x.copy()
    for column, period in enumerate(periods):
        if period:
            # 370.1 less a turn is not quite 10.1.
            x[:, column] = np.round(x[:, column] / period % 1, 12) % 1
    groups: dict[tuple[float, ...], list[Key]] = {}
    for run, point in zip(runs, x.tolist(), strict=True):
        groups.setdefault(tuple(point), []).append(run)
    return [group for group in groups.values() if len(group) > 1]


def repeats(groups: list[list[Key]], facts: Mapping[Key, RunFacts]) -> dict[Key, Key]:
    """Each run that has the inputs and the output of an earlier one, with that one."""
    found, noisy = {}, False
    for group in groups:
        firsts: dict[int | None, Key] = {}
        for run in filter(facts.__contains__, group):
            if (first := firsts.setdefault(facts[run].checksum, run)) != run:
                found[run] = first
        noisy |= len(firsts) > 1
    return {run: first for run, first in found.items() if not (noisy and _alike_by_chance(facts[run]))}


def _alike_by_chance(facts: RunFacts) -> bool:
    """Replicates of a random simulator can agree where they are wholly dry, or a single count."""
    low, high = facts.extremes.span()
    return facts.blank or (low == high and low.is_integer())


def repeat_warnings(pairs: Iterable[tuple[str, str]], place: str) -> list[str]:
    words = [f"run {run} repeats {first}" for run, first in pairs]
    return [
        f"{place}: {len(words)} exact repeat{'s were' if len(words) > 1 else ' was'} merged, having the inputs and the "
        f"output of an earlier run: {listing(words, 5)}. Delete those rows, or correct them if they should differ."
    ] * bool(words)
