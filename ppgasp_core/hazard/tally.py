"""Streams samples of some cells into hazard maps. Nothing here grows with the number of samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from .counting_limits import BINS
from .distributions import CASES, Array
from .map_check import SHARED_ERROR
from .occurrence import Rate

_LEAST_REACH = 1 / 4096
"""Of a cell's spread over the runs."""
_NEGLIGIBLE = 1e-6
"""Of the smallest tail at which a level is read."""


@dataclass(frozen=True)
class Question:
    """What is asked of every cell."""

    years: tuple[float, ...]
    tails: Array
    """Years × quantiles: the event probabilities at which the levels are read."""
    rate: Rate
    replicates: int
    interval: float | None
    """The level of the low and high maps, or None for no such maps."""
    without_event: float = np.nan
    """The level where it is likely enough that no event comes: the floor, if all cells share one."""
    ceiling: tuple[float, float] | None = None
    """Extrapolated levels rise by at most the first times a cell's range, or times the second if that is more."""
    doubted: float = 0.0
    """The probability of the events that lie too far from the runs to rule anything out."""
    unseen: float = 0.0
    """The event probability that the samples may miss, where that is enough to matter."""


@dataclass(frozen=True)
class Weights:
    """A block's weights, scaled so that each replicate's add up to one."""

    plain: Array
    outside: Array
    """The same, but zero for samples inside the design."""
    doubted: Array
    cases: Array | None
    crowd: Array
    """For each sample, the share of all events that have the same nearest run."""


@dataclass(frozen=True)
class LevelScale:
    """What the levels need to know of some cells' latent values."""

    floor: float
    lows: Array
    highs: Array
    """Over the runs."""
    to_output: Callable[[Array], Array]


class Tally:
    """Counts each event as 0 or 1, by the emulator's median (GB Algorithm 1)."""

    def __init__(self, thresholds: Array, question: Question, scale: LevelScale | None = None) -> None:
        """`thresholds` are thresholds × cells. Without a scale there are no levels."""
        from . import counting, histograms  # Late, so that only workers load the compiler.

        self.counting, self.histograms = counting, histograms
        self.thresholds, self.question = thresholds, question
        self.scale = scale if question.tails.size else None
        self.current, self.outside, self.doubted, *self.bounds = (np.zeros(thresholds.T.shape) for _ in range(5))
        self.case_mass: dict[int | None, Array] = {}
        """Under each draw of what was learned: for the lower bound, the upper, and under None the map itself."""
        self.probabilities: list[Array] = []
        self.levels: list[Array] = []
        if self.scale:
            self.histogram, self.pooled = np.zeros((2, thresholds.shape[1], BINS), "float32")
            self.axes = np.zeros((thresholds.shape[1], 6))
            self.axes[:, 4], self.axes[:, 5] = self.scale.lows, _LEAST_REACH * (self.scale.highs - self.scale.lows)

    def add(self, cells: slice, weights: Weights, central: Array, bounds: tuple[Array, Array] | None) -> None:
        """Count a block of cells × samples: the emulator's median and, if asked for, its interval."""
        thresholds, sides = self.thresholds[:, cells], dict(enumerate(bounds or ()))
        for own, mass in (
            (weights.plain, self.current),
            (weights.outside, self.outside),
            (weights.doubted, self.doubted),
        ):
            if own.any():
                self.counting.add_exceedances(central, thresholds, own, mass[cells])
        if self.scale:
            self.histograms.add_to_histograms(central, weights.plain, *self._bins(cells))
        if weights.cases is None:
            for side, values in sides.items():
                self.counting.add_exceedances(values, thresholds, weights.plain, self.bounds[side][cells])
            return
        for which, values in ((None, central), *sides.items()):
            for index, threshold in enumerate(thresholds):
                self._add_cases(which, cells, index, values > threshold[:, None], weights.cases)

    def _add_cases(self, side: int | None, cells: slice, index: int, chances: Array, cases: Array) -> None:
        if side not in self.case_mass:
            self.case_mass[side] = np.zeros((*self.current.shape, CASES), "float32")
        self.case_mass[side][cells, index] += chances.astype("float32", copy=False) @ cases

    def _bins(self, cells: slice) -> tuple[float, float, Array, Array, Array]:
        assert self.scale
        negligible = _NEGLIGIBLE * self.question.tails.min()
        return negligible, self.scale.floor, self.axes[cells], self.histogram[cells], self.pooled[cells]

    def end_replicate(self) -> None:
        self.probabilities.append(self.current)
        self.current = np.zeros_like(self.current)
        if self.scale:
            self.levels.append(self._levels(self.histogram, 1))
            self.pooled += self.histogram
            self.histogram[:] = 0

    def _levels(self, counts: Array, mass: float) -> Array:
        assert self.scale
        tails = self.question.tails
        order = np.argsort(tails, axis=None)
        latent = np.empty((len(counts), tails.size))
        self.histograms.upper_quantiles(counts, self.axes, mass * tails.ravel()[order], self.scale.floor, latent)
        levels = self.scale.to_output(latent.T)[np.argsort(order)].reshape(*tails.shape, -1)
        levels[tails >= 1] = self.question.without_event
        return levels

    def maps(self) -> dict[str, Array]:
        """The variables of hazard.zarr, with cells along the last axis."""
        question, replicates = self.question, self.question.replicates
        event = np.minimum(np.mean(self.probabilities, axis=0).T, 1)
        error = np.hypot(_standard_error(self.probabilities).T, question.unseen)
        # All draws of the learned parameters: one holds for every event of a period, so the average comes last.
        cases, ratios = event[..., None], np.ones(1)
        if None in self.case_mass:
            ratios = (self.case_mass[None].swapaxes(0, 1) + 1e-30).astype(float)
            ratios /= ratios.mean(axis=-1, keepdims=True)
            cases = np.minimum(cases * ratios, 1)
        slopes = np.array(
            [np.mean(question.rate.chance_slope(cases, years) * ratios, axis=-1) for years in question.years]
        )
        maps = {
            "event_probability": event,
            "event_probability_error": error,
            "probability": np.array([question.rate.chance(cases, years).mean(axis=-1) for years in question.years]),
            "probability_error": slopes * error,
        }
        if self.scale:
            maps |= {"level": self._levels(self.pooled, replicates), "level_error": _standard_error(self.levels)}
        bounds = (
            [] if question.interval is None else [self._bound(side, _end(side, question.interval)) for side in (0, 1)]
        )
        return _with_doubts(maps, question, self.outside.T / replicates, self.doubted.T / replicates, bounds)

    def _bound(self, side: int, probability: float) -> tuple[Array, Array]:
        """That quantile over what was learned, with every event at that end of the emulator's interval."""
        return self._over_learned(self.bounds[side], self.case_mass.get(side), probability)

    def _over_learned(self, mass: Array, cases: Array | None, probability: float) -> tuple[Array, Array]:
        """That quantile of the event probability, and of the exceedances a year, over what was learned."""
        rate, replicates = self.question.rate, self.question.replicates
        if cases is None:
            event = np.minimum(mass.T / replicates, 1)
            return event, rate.quantile(probability) * event
        cases = np.minimum(cases / replicates, 1)
        yearly = cases * rate.cases().astype("float32")
        return np.quantile(cases, probability, axis=-1).T, np.quantile(yearly, probability, axis=-1).T


def _end(side: int, interval: float) -> float:
    return (1 + (2 * side - 1) * interval) / 2


def _with_doubts(
    maps: dict[str, Array], question: Question, outside: Array, doubted: Array, bounds: list[tuple[Array, Array]]
) -> dict[str, Array]:
    """Adds `outside_share` and the low and high cases, in which the doubted events never and always exceed.

    `outside` and `doubted` are those events' parts of the event probability. Bounds are those of `Tally._bound`.
    """
    event, missed = maps["event_probability"], np.maximum(question.doubted - doubted, 0)
    maps["outside_share"] = np.minimum((outside + missed) / np.where(event + missed > 0, event + missed, 1), 1)
    luck = 2 * maps["event_probability_error"] * bool(question.unseen)
    for side, (bound, yearly) in enumerate(bounds):
        name, limit, change = ("upper", np.maximum, missed + luck) if side else ("lower", np.minimum, -doubted - luck)
        yearly = np.maximum(yearly + change * question.rate.quantile(_end(side, question.interval or 0)), 0)
        maps[f"event_probability_{name}"] = limit(np.clip(bound + change, 0, 1), event)
        maps[f"probability_{name}"] = limit(
            [-np.expm1(-yearly * years) for years in question.years], maps["probability"]
        )
    return maps


class ChanceTally(Tally):
    """Counts each event's chance of exceeding.

    The simulator's own event probability is taken as a beta variable about that count. Its variance comes from the
    events that could go either way: each errs by itself, and partly with those that have the same nearest run.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.variance = np.zeros(self.current.shape)

    def add_chances(self, cells: slice, index: int, weights: Weights, chances: Array) -> None:
        """Count a block of cells × samples, for one threshold."""
        plain, sums = weights.plain, np.zeros((len(chances), 4))
        shared = plain * (plain / self.question.replicates + SHARED_ERROR * weights.crowd)
        self.counting.add_chances(chances, plain, weights.outside, weights.doubted, shared, sums)
        for total, part in zip((self.current, self.outside, self.doubted, self.variance), sums.T, strict=True):
            total[cells, index] += part
        if weights.cases is not None:
            self._add_cases(None, cells, index, chances, weights.cases)

    def add_spreads(self, cells: slice, weights: Weights, *spreads: Array) -> None:
        """For the levels: the samples' means, scales and classes, and the classes' points and masses."""
        self.histograms.add_spreads_to_histograms(*spreads, weights.plain, *self._bins(cells))

    def _bound(self, side: int, probability: float) -> tuple[Array, Array]:
        mass, replicates = np.sum(self.probabilities, axis=0), self.question.replicates
        event, variance = np.minimum(mass.T / replicates, 1), self.variance.T / replicates
        unsure = (variance > 1e-14 * event) & (event > 0) & (event < 1)
        p, bound = event[unsure], event.copy()
        size = np.maximum(p * (1 - p) / variance[unsure] - 1, 1e-3)
        bound[unsure] = betaincinv(p * size, (1 - p) * size, probability)
        learned, yearly = self._over_learned(mass, self.case_mass.get(None), probability)
        rate = self.question.rate.mean
        return np.minimum(_joined(event, bound, learned, side), 1), rate * _joined(event, bound, yearly / rate, side)


def _joined(centre: Array, one: Array, other: Array, side: int) -> Array:
    """The low or high bound from two independent causes, whose logarithms add in quadrature."""
    sign = 2 * side - 1
    logs = [np.log(np.maximum(each, 1e-300, dtype=float)) for each in (centre, one, other)]
    return centre * np.exp(sign * np.hypot(*(np.maximum(sign * (each - logs[0]), 0) for each in logs[1:])))


def _standard_error(replicates: list[Array]) -> Array:
    if len(replicates) == 1:
        return np.zeros_like(replicates[0])
    return np.std(replicates, axis=0, ddof=1) / np.sqrt(len(replicates))


def constant_maps(values: Array, thresholds: Array, question: Question, outside: float) -> dict[str, Array]:
    """The same maps for cells that every event gives the same value; NaN stays NaN."""
    blank = 0 * np.abs(values)
    event = (values > thresholds[:, None]) + blank
    chance = np.array([question.rate.chance(np.ones(1), years) * event for years in question.years])
    maps = {
        "event_probability": event,
        "event_probability_error": 0 * event,
        "probability": chance,
        "probability_error": 0 * chance,
    }
    if question.tails.size:
        level = np.where(question.tails[..., None] >= 1, blank + question.without_event, values)
        maps |= {"level": level, "level_error": 0 * np.abs(level)}
    ends = [] if question.interval is None else [_end(side, question.interval) for side in (0, 1)]
    bounds = [(event, question.rate.quantile(end) * event) for end in ends]
    return _with_doubts(maps, question, outside * event, question.doubted * event, bounds)


def as_stored(thresholds: Array, dtype: np.dtype) -> Array:
    """Rounded like the runs: a depth of 0.1 in 32 bits is a little above 0.1, but does not exceed it."""
    with np.errstate(over="ignore"):
        return thresholds.astype(dtype).astype(float)
