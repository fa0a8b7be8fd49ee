"""The values that are exceeded at given rates, from each source's histograms of each cell.

Levels are read near the top of a histogram, so values below a cut are not binned. The cut is a guess, and
`Levels.misread` tells the cells in which it was too high.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
_SPARE_TAILS, _SPARE_EVENTS, _CUT_STEPS = 1.5, 6, 7
"""Above a cut lie so many times the largest tail, and so many events' weight more."""
_MEDIAN = np.zeros((1, 1, 1)), np.array([[[1.0, 0.0]]])
"""The quadrature of a value that is certain."""

Curve = Callable[[Array], Array]
"""From output values × cells to a sum over the events above them."""
Spreads = tuple[Array, Array, Array]
"""The latent means, scales and classes of events × cells."""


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


class _Rule:
    """A quadrature, in the forms that the loops take."""

    def __init__(self, quadrature: tuple[Array, Array], dtype: str, negligible: float) -> None:
        self.points, self.shares, self.negligible = quadrature[0].astype(dtype), quadrature[1], negligible
        self.ends = self.points[-1, -1] + 1j * self.points[0, 0]
        self.middle = self.points[0, np.searchsorted(self.shares[0, :, 0].cumsum(), 0.5)]
        self._last: tuple[Weights, Array] | None = None

    def masses(self, weights: Weights) -> Array:
        """Events × points. They are kept, as all cells take the same block in turn."""
        if self._last is None or self._last[0] is not weights:
            each = self.shares[np.arange(len(weights.plain)) % len(self.shares)] * weights.rows[:2].T[:, None]
            self._last = weights, np.ascontiguousarray(each, "float32").view("complex64")[..., 0]
        return self._last[1]


class _Histogram:
    def __init__(self, scale: LevelScale, layers: int) -> None:
        from . import histograms  # Late, so that only workers load the compiler.

        self.loops, self.scale = histograms, scale
        self.counts, self.axes = np.zeros((len(scale.lows), layers, BINS), "float32"), np.zeros((len(scale.lows), 6))
        self.axes[:, 4], self.axes[:, 5] = scale.lows, _LEAST_REACH * (scale.highs - scale.lows)

    def add(self, cells: slice, spreads: Spreads, rule: "_Rule", weights: Weights, cuts: Array | float) -> None:
        axes, layers, dtype = self.axes[cells], self.counts[cells], spreads[0].dtype
        low, high = np.full((2, len(axes)), [[np.inf], [-np.inf]], dtype)
        self.loops.find_spans(*spreads, rule.ends, weights.plain > rule.negligible, low, high)
        self.loops.fit_axes(*spreads[:2], weights.plain, low, high, self.scale.floor, axes, layers)
        wet = (self.scale.floor < high) & (high < np.inf)
        origin, step, _, _, pivot, reach = np.where(wet, axes.T, 1)
        rulers = np.array([np.where(wet, cuts, np.inf), pivot, 1 / reach, origin, 1 / step], dtype)
        self.loops.add_points(*spreads, rule.points, rule.masses(weights), rulers, layers)

    def quantiles(self, layer: int, tails: Array) -> Array:
        """Tails × cells: the outputs with so much weight above them."""
        order, latent = np.argsort(tails), np.empty((len(self.axes), len(tails)))
        self.loops.upper_quantiles(self.counts, layer, self.axes, tails[order], self.scale.floor, latent)
        found = np.tile(self.scale.fixed, (len(tails), 1))
        found[:, self.scale.varying] = self.scale.to_output(latent.T)[np.argsort(order)]
        return found

    def curve(self, layer: int, replicates: int, whole: float = 1.0) -> Curve:
        """`whole` is the sum over all events, which is what lies above a value below the floor."""
        scale, above = self.scale, np.empty((len(self.axes), BINS), "float32")
        self.loops.sum_from_top(self.counts, layer, above)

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
        self,
        question: Question,
        source: Source,
        scale: LevelScale,
        points: tuple[Array, Array] | None,
        dtype: str,
        cut: bool,
    ) -> None:
        """`points` are those of `Exceedance.quadrature`, or None where medians are counted."""
        self.rule, calibrated = _Rule(points or _MEDIAN, dtype, _NEGLIGIBLE * source.tails.min()), points is not None
        self.source, self.scale = source, scale
        self.central = _Histogram(scale, 2 + calibrated)
        self.sides = [] if calibrated else [_Histogram(scale, 1) for _ in question.ends]
        self.cuts = np.full(len(scale.lows), np.nan if cut and calibrated else scale.floor)
        """Latent values; NaN until the first block has come."""

    def add_values(self, cells: slice, weights: Weights, values: Array, side: int | None = None) -> None:
        spreads = values, np.zeros_like(values), np.zeros(values.shape, "uint32")
        (self.central if side is None else self.sides[side]).add(cells, spreads, self.rule, weights, self.scale.floor)

    def add_spreads(self, cells: slice, weights: Weights, spreads: Spreads) -> None:
        if np.isnan(self.cuts[cells.start]):
            self.cuts[cells] = self._cut(weights.plain, *spreads)
        self.central.add(cells, spreads, self.rule, weights, self.cuts[cells])

    def _cut(self, weights: Array, mean: Array, scale: Array, classes: Array) -> Array:
        """A value that enough of these events exceed as likely as not, by bisection."""
        values, total, floor = mean + self.rule.middle.take(classes) * scale, weights.sum(), self.scale.floor
        enough = _SPARE_TAILS * (self.source.tails.max() + self.source.doubted + 2 * self.source.unseen) * total
        enough += _SPARE_EVENTS * (weights @ weights) / max(total, 1e-30)
        low, high, cuts = np.maximum(values.min(axis=0), floor), values.max(axis=0), np.full(values.shape[1], floor)
        for _ in range(_CUT_STEPS):
            safe = weights @ (values > (middle := (low + high) / 2)).astype(weights.dtype) > enough
            low, high, cuts = np.where(safe, middle, low), np.where(safe, high, middle), np.where(safe, middle, cuts)
        return np.maximum(cuts, floor)

    def whole_above(self) -> Array:
        """For each cell: the output above which no bin has lost anything to the cut."""
        found, tops = np.full(len(self.scale.fixed), -np.inf), np.empty(len(self.cuts))
        self.central.loops.bin_tops(self.central.axes, self.cuts, tops)
        found[self.scale.varying] = np.where(self.cuts > self.scale.floor, self.scale.to_output(tops), -np.inf)
        return found

    def begin_replicate(self) -> None:
        self.central.counts[:, _REPLICATE] = 0

    def curves(self, side: int) -> tuple[Curve, Curve]:
        """`Sums.sides` and `Sums.variance`, at any values."""
        return (self.sides[side].curve(0, self.source.replicates), np.zeros_like) if self.sides else self._curves

    @cached_property
    def _curves(self) -> tuple[Curve, Curve]:
        replicates = self.source.replicates
        return self.central.curve(_POOLED, replicates), self.central.curve(_VARIANCE, replicates, 0.0)

    @cached_property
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

    def misread(self, maps: dict[str, Array]) -> Array:
        """The cells in which one of `maps`, or a replicate's level, may have been read below a cut."""
        whole = np.max([source.whole_above() for source in self.sources], axis=0)
        read = [values for name, values in maps.items() if "level" in name and "error" not in name] + self.replicates
        lowest = np.vstack([values.reshape(-1, len(whole)) for values in read]).min(axis=0)
        return np.flatnonzero(~(lowest > whole) & (whole != -np.inf))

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

        reaches = np.array([source.reach for source in self.sources])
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
