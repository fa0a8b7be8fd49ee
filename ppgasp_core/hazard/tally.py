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


@dataclass(frozen=True)
class Question:
    """What is asked of every cell."""

    years: tuple[float, ...]
    quantiles: tuple[float, ...]
    rate: Rate
    replicates: int
    interval: float | None
    """The level of the low and high maps, or None for no such maps."""
    without_event: float = 0.0
    """The level where it is likely enough that no event comes. Signed outputs have none, and get NaN."""

    @property
    def tails(self) -> Array:
        """Years × quantiles: the event probabilities at which the levels are read."""
        return np.array([[self.rate.tail_for(quantile, years) for quantile in self.quantiles] for years in self.years])


@dataclass(frozen=True)
class Weights:
    """A block's weights, scaled so that each replicate's add up to one."""

    plain: Array
    outside: Array
    """The same, but zero for samples inside the design."""
    cases: Array | None
    crowd: Array
    """For each sample, the share of all events that have the same nearest run."""


class Tally:
    """Counts each event as 0 or 1, by the emulator's median (GB Algorithm 1)."""

    def __init__(
        self,
        cells: int,
        thresholds: Array,
        question: Question,
        floor: float,
        to_output: Callable[[Array], Array],
    ) -> None:
        from . import counting  # Late, so that only workers load the compiler.

        self.counting = counting
        self.thresholds, self.question, self.floor, self.to_output = thresholds, question, floor, to_output
        shape = (cells, len(thresholds))
        self.current, self.outside, self.lower, self.upper = (np.zeros(shape) for _ in range(4))
        self.case_mass: Array | None = None
        self.probabilities: list[Array] = []
        self.levels: list[Array] = []
        bins = BINS if question.quantiles else 0
        self.histogram, self.pooled = (np.zeros((cells, bins), "float32") for _ in range(2))
        self.axes = np.zeros((cells, 4))

    def add(self, cells: slice, weights: Weights, central: Array, bounds: tuple[Array, Array] | None) -> None:
        """Count a block of cells × samples: the emulator's median and, if asked for, its interval."""
        self.counting.add_exceedances(central, self.thresholds, weights.plain, self.current[cells])
        if weights.outside.any():
            self.counting.add_exceedances(central, self.thresholds, weights.outside, self.outside[cells])
        if self.question.quantiles:
            histograms = self.histogram[cells], self.pooled[cells]
            self.counting.add_to_histograms(central, weights.plain, self.floor, self.axes[cells], *histograms)
        if bounds is None:
            return
        if weights.cases is None:
            for values, mass in zip(bounds, (self.lower, self.upper), strict=True):
                self.counting.add_exceedances(values, self.thresholds, weights.plain, mass[cells])
            return
        if self.case_mass is None:
            self.case_mass = np.zeros((2, *self.current.shape, CASES), "float32")
        for side, values in enumerate(bounds):
            for index, threshold in enumerate(self.thresholds):
                self.case_mass[side, cells, index] += (values > threshold).astype("float32") @ weights.cases

    def end_replicate(self) -> None:
        self.probabilities.append(self.current)
        self.current = np.zeros_like(self.current)
        if self.question.quantiles:
            self.levels.append(self._levels(self.histogram, 1))
            self.pooled += self.histogram
            self.histogram[:] = 0

    def _levels(self, counts: Array, mass: float) -> Array:
        tails = self.question.tails
        order = np.argsort(tails, axis=None)
        latent = np.empty((len(counts), tails.size))
        self.counting.upper_quantiles(counts, self.axes, mass * tails.ravel()[order], self.floor, latent)
        levels = self.to_output(latent).T[np.argsort(order)].reshape(*tails.shape, -1)
        levels[tails >= 1] = self.question.without_event
        return levels

    def maps(self) -> dict[str, Array]:
        """The variables of hazard.zarr, with cells along the last axis."""
        question, rate, replicates = self.question, self.question.rate, self.question.replicates
        mean = np.mean(self.probabilities, axis=0).T
        event, error = np.minimum(mean, 1), _standard_error(self.probabilities).T
        maps = {
            "event_probability": event,
            "event_probability_error": error,
            "outside_share": np.minimum(self.outside.T / replicates / np.where(mean > 0, mean, 1), 1),
            "probability": np.array([rate.chance(event, years) for years in question.years]),
            "probability_error": np.array([rate.chance_slope(event, years) * error for years in question.years]),
        }
        if question.quantiles:
            maps |= {
                "level": self._levels(self.pooled, replicates),
                "level_error": _standard_error(self.levels),
            }
        if question.interval is not None:
            for side, (name, limit) in enumerate((("lower", np.minimum), ("upper", np.maximum))):
                bound, yearly = self._bound(side, (1 + (2 * side - 1) * question.interval) / 2)
                chances = np.array([-np.expm1(-yearly * years) for years in question.years])
                maps[f"event_probability_{name}"] = limit(bound, event)
                maps[f"probability_{name}"] = limit(chances, maps["probability"])
        return maps

    def _bound(self, side: int, probability: float) -> tuple[Array, Array]:
        """That quantile over what was learned, with every event at that end of the emulator's interval."""
        cases = None if self.case_mass is None else self.case_mass[side]
        return self._over_learned((self.lower, self.upper)[side], cases, probability)

    def _over_learned(self, mass: Array, cases: Array | None, probability: float) -> tuple[Array, Array]:
        """That quantile of the event probability, and of the exceedances a year, over what was learned."""
        rate, replicates = self.question.rate, self.question.replicates
        if cases is None:
            event = np.minimum(mass.T / replicates, 1)
            return event, rate.quantile(probability) * event
        cases = np.minimum(cases / replicates, 1)
        yearly = cases * rate.cases().astype("float32")
        return np.quantile(cases, probability, axis=-1).T, np.quantile(yearly, probability, axis=-1).T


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
        plain, sums = weights.plain, np.zeros((len(chances), 3))
        shared = plain * (plain / self.question.replicates + SHARED_ERROR * weights.crowd)
        self.counting.add_chances(chances, plain, weights.outside, shared, sums)
        for total, part in zip((self.current, self.outside, self.variance), sums.T, strict=True):
            total[cells, index] += part
        if weights.cases is not None:
            if self.case_mass is None:
                self.case_mass = np.zeros((*self.current.shape, CASES), "float32")
            self.case_mass[cells, index] += chances.astype("float32", copy=False) @ weights.cases

    def add_spreads(self, cells: slice, weights: Weights, *spreads: Array) -> None:
        """For the levels: the samples' means, scales and classes, and the classes' points and masses."""
        histograms = self.histogram[cells], self.pooled[cells]
        self.counting.add_spreads_to_histograms(*spreads, weights.plain, self.floor, self.axes[cells], *histograms)

    def _bound(self, side: int, probability: float) -> tuple[Array, Array]:
        mass, replicates = np.sum(self.probabilities, axis=0), self.question.replicates
        event, variance = np.minimum(mass.T / replicates, 1), self.variance.T / replicates
        unsure = (variance > 1e-14 * event) & (event > 0) & (event < 1)
        p, bound = event[unsure], event.copy()
        size = np.maximum(p * (1 - p) / variance[unsure] - 1, 1e-3)
        bound[unsure] = betaincinv(p * size, (1 - p) * size, probability)
        learned, yearly = self._over_learned(mass, self.case_mass, probability)
        rate = self.question.rate.mean
        return np.minimum(_joined(event, bound, learned, side), 1), rate * _joined(event, bound, yearly / rate, side)


def _joined(centre: Array, one: Array, other: Array, side: int) -> Array:
    """The low or high bound from two independent causes, whose logarithms add in quadrature."""
    sign = 2 * side - 1
    logs = [np.log(np.maximum(each, 1e-300)) for each in (centre, one, other)]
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
        "outside_share": outside * event,
        "probability": chance,
        "probability_error": 0 * chance,
    }
    if question.quantiles:
        level = np.where(question.tails[..., None] >= 1, blank + question.without_event, values)
        maps |= {"level": level, "level_error": 0 * np.abs(level)}
    if question.interval is not None:
        for name, sign in (("lower", -1), ("upper", 1)):
            yearly = question.rate.quantile((1 + sign * question.interval) / 2)
            maps[f"event_probability_{name}"] = event
            maps[f"probability_{name}"] = np.array([-np.expm1(-yearly * years) * event for years in question.years])
    return maps


def as_stored(thresholds: Array, dtype: np.dtype) -> Array:
    """Rounded like the runs: a depth of 0.1 in 32 bits is a little above 0.1, but does not exceed it."""
    with np.errstate(over="ignore"):
        return thresholds.astype(dtype).astype(float)
