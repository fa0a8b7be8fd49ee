"""The values that are exceeded at given rates, from each source's histograms of each cell."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .cases import bound, weighted
from .counting_limits import BINS
from .distributions import Array
from .question import Question, Source
from .tally import Weights, standard_error

_LEAST_REACH = 1 / 4096
"""Of a cell's spread over the runs."""
_NEGLIGIBLE = 1e-6
"""Of the smallest tail at which a level is read."""
_OCTAVES, _SEARCH_STEPS = 24, 13
_REPLICATE, _POOLED, _VARIANCE = range(3)
"""The layers of a histogram."""

Curve = Callable[[Array], Array]
"""From output values × cells to a sum over the events above them."""


@dataclass(frozen=True)
class LevelScale:
    """What the levels need to know of some cells under one emulator."""

    fixed: Array
    """The output of the cells that do not vary, and the lowest run of those that do."""
    varying: Array
    floor: float
    lows: Array
    highs: Array
    """With `floor`: latent values. Over the runs, of the varying cells."""
    to_output: Callable[[Array], Array]
    to_latent: Callable[[Array], Array]


class _Histogram:
    def __init__(self, scale: LevelScale, layers: int) -> None:
        from . import histograms  # Late, so that only workers load the compiler.

        self.loops, self.scale = histograms, scale
        self.counts, self.axes = np.zeros((len(scale.lows), layers, BINS), "float32"), np.zeros((len(scale.lows), 6))
        self.axes[:, 4], self.axes[:, 5] = scale.lows, _LEAST_REACH * (scale.highs - scale.lows)

    def quantiles(self, layer: int, tails: Array) -> Array:
        """Tails × cells: the outputs with so much weight above them."""
        order, latent = np.argsort(tails), np.empty((len(self.axes), len(tails)))
        self.loops.upper_quantiles(self.counts, layer, self.axes, tails[order], self.scale.floor, latent)
        found = np.tile(self.scale.fixed, (len(tails), 1))
        found[:, self.scale.varying] = self.scale.to_output(latent.T)[np.argsort(order)]
        return found

    def curve(self, layer: int, replicates: int, whole: float = 1.0) -> Curve:
        """`whole` is the sum over all events, which is what lies above a value below the floor."""
        scale, above = self.scale, np.cumsum(self.counts[:, layer, ::-1], axis=1)

        def at(values: Array) -> Array:
            latent = np.ascontiguousarray(scale.to_latent(values[:, scale.varying]))
            found, own = whole * (scale.fixed > values), np.empty_like(latent)
            self.loops.weights_above(above, self.axes, latent, own)
            found[:, scale.varying] = np.where(np.isneginf(latent), whole, np.clip(own / replicates, 0, 1))
            return found

        return at


class SourceLevels:
    """One source's events, binned by their value in each cell."""

    def __init__(
        self, question: Question, source: Source, scale: LevelScale, points: tuple[Array, Array] | None
    ) -> None:
        """`points` are those of `Exceedance.quadrature`, or None where medians are counted."""
        self.points, calibrated = points or (), points is not None
        self.source, self.scale, self.negligible = source, scale, _NEGLIGIBLE * source.tails.min()
        self.central = _Histogram(scale, 2 + calibrated)
        self.sides = [] if calibrated else [_Histogram(scale, 1) for _ in question.ends]

    def add_values(self, cells: slice, weights: Weights, values: Array, side: int | None = None) -> None:
        own = self.central if side is None else self.sides[side]
        bins = self.negligible, self.scale.floor, own.axes[cells], own.counts[cells]
        own.loops.add_to_histograms(values, weights.plain, *bins)

    def add_spreads(self, cells: slice, weights: Weights, *spreads: Array) -> None:
        """From the samples' means, scales and classes."""
        own = self.central
        bins = self.negligible, self.scale.floor, own.axes[cells], own.counts[cells]
        own.loops.add_spreads_to_histograms(*spreads, *self.points, weights.plain, weights.shared, *bins)

    @contextmanager
    def replicate(self) -> Iterator[None]:
        self.central.counts[:, _REPLICATE] = 0
        yield
        self.central.counts[:, _POOLED] += self.central.counts[:, _REPLICATE]

    def curves(self, side: int) -> tuple[Curve, Curve]:
        """`Sums.sides` and `Sums.variance`, at any values."""
        replicates = self.source.replicates
        if self.sides:
            return self.sides[side].curve(0, replicates), np.zeros_like
        return self.central.curve(_POOLED, replicates), self.central.curve(_VARIANCE, replicates, 0.0)

    def reach(self) -> Array:
        """The lowest and the highest output of each cell."""
        tails = np.array([2.0 * self.source.replicates, 0.0])
        found = np.array([self.central.quantiles(_POOLED, tails), *(side.quantiles(0, tails) for side in self.sides)])
        return np.array([found[:, 0].min(axis=0), found[:, 1].max(axis=0)])


class Levels:
    def __init__(self, question: Question, sources: list[SourceLevels], ceiling: Array | None, floor: float) -> None:
        """No level lies above its cell's `ceiling`. `floor` is the level where it is likely that no event comes."""
        self.question, self.sources, self.ceiling, self.floor = question, sources, ceiling, floor
        self.replicates: list[Array] = []

    def end_replicate(self) -> None:
        """A source with fewer replicates than the others takes part with its last."""
        self.replicates.append(self._central(_REPLICATE))

    def maps(self) -> dict[str, Array]:
        question, level = self.question, self._central(_POOLED)
        found = {"": level, "_error": standard_error(self.replicates or [level])}
        for side in range(len(question.ends)):
            found["_upper" if side else "_lower"] = (np.fmax if side else np.minimum)(self._case(side, level), level)
        split, maps = len(question.years) * len(question.quantiles), {}
        for ending, values in found.items():
            if question.quantiles:
                maps[f"level{ending}"] = values[:split].reshape(len(question.years), len(question.quantiles), -1)
            if question.return_periods:
                maps[f"return_level{ending}"] = values[split:]
        return maps

    def _central(self, layer: int) -> Array:
        """Where the sources' event probabilities, each as a share of its own tail, add up to one."""
        masses = [each.source.replicates if layer == _POOLED else 1 for each in self.sources]
        parts = list(zip(self.sources, masses, strict=True))

        def highest(share: float) -> Array:
            """Of the levels at which each source has that share."""
            found = []
            for each, mass in parts:
                tails = share * each.source.tails
                found.append(np.where(tails[:, None] < 1, each.central.quantiles(layer, mass * tails), -np.inf))
            return np.max(found, axis=0)

        level = highest(1)
        if len(parts) > 1:
            curves = [(each.central.curve(layer, mass), each.source.tails[:, None]) for each, mass in parts]
            lowest = np.min([each.central.quantiles(layer, np.array([2.0 * mass])) for each, mass in parts], axis=0)
            start, end = (np.maximum(each, lowest) for each in (level, highest(1 / len(parts))))
            level = _search(start, end, lambda at: np.sum([curve(at) / own for curve, own in curves], axis=0) > 1)
        return self._limited(level, np.sum([1 / each.source.tails for each in self.sources], axis=0) > 1)

    def _case(self, side: int, level: Array) -> Array:
        """Where that case of the exceedances a year is the level's. All doubted events move it, wherever they lie."""
        question, sign, curves = self.question, 2 * side - 1, [each.curves(side) for each in self.sources]
        rates = [float(source.rate.quantile(question.ends[side])) for source in question.sources]
        each = list(zip(question.sources, rates, strict=True))
        change = weighted(question, [(own.doubted + 2 * own.unseen) * rate / own.rate.mean for own, rate in each])

        def often_enough(events: list[Array], variances: list[Array]) -> Array:
            learned = [
                (rate * p if own.learned is None else np.interp(p, own.learned[0], own.learned[1 + side]))
                / own.rate.mean
                for (own, rate), p in zip(each, events, strict=True)
            ]
            yearly = question.rate * (bound(question, side, events, variances, learned) + sign * change)
            return yearly > question.level_rates[:, None]

        def further(values: Array) -> Array:
            events, variances = ([pair[which](values) for pair in curves] for which in (0, 1))
            return often_enough(events, variances) == bool(side)

        reaches = np.array([source.reach() for source in self.sources])
        lowest, highest = reaches[:, 0].min(axis=0), reaches[:, 1].max(axis=0)
        highest = highest if self.ceiling is None else self.ceiling
        start = np.clip(np.where(np.isnan(level), lowest, level), lowest, highest)
        found = _search(start, np.broadcast_to(highest if side else lowest, start.shape), further)
        return self._limited(found, often_enough([np.ones((1, 1))] * len(each), [np.zeros((1, 1))] * len(each))[:, 0])

    def _limited(self, levels: Array, some_event: Array) -> Array:
        levels = levels if self.ceiling is None else np.minimum(levels, self.ceiling)
        blank = 0 * np.abs(np.sum([each.scale.fixed for each in self.sources], axis=0))
        return np.where(some_event[:, None], levels, self.floor) + blank


def _search(start: Array, end: Array, further: Callable[[Array], Array]) -> Array:
    """The value between start and end up to which `further` holds, to a thousandth of its distance from the start."""
    if not np.any(np.abs(end - start) > 0):
        return start
    octaves, step = np.full(start.shape, -_OCTAVES / 2), _OCTAVES / 4
    for _ in range(_SEARCH_STEPS):
        octaves += np.where(further(start + (end - start) * np.exp2(octaves)), step, -step)
        step /= 2
    inside = np.where(octaves < 4 * step - _OCTAVES, start, start + (end - start) * np.exp2(octaves))
    return np.where(octaves > -4 * step, end, inside)
