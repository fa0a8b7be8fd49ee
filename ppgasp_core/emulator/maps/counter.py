"""What each event does in a block of cells, under one emulator."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ...gp.arrays import Array, blocks
from ...gp.prediction.intervals import HEIGHT_EDGES, WIDTH_EDGES, CalibratedIntervals
from ...gp.prediction.model import Model
from ...gp.solvers.interface import Matrix
from ...hazard.exceedance import Exceedance
from ...hazard.levels import LevelScale, SourceLevels
from ...hazard.sampling import BLOCK_SAMPLES
from ...hazard.tally import Tally, Weights, as_stored
from .stream import EventBlock, narrowed


class Counter:
    """Each event counts its calibrated chance or, without `exceedance`, 0 or 1 by the emulator's median."""

    def __init__(
        self,
        model: Model,
        y: Array,
        thresholds: Array,
        exceedance: Exceedance | None,
        interval: float | None,
        dtype: str,
    ) -> None:
        from ...hazard import counting  # Late, so that only workers load the compiler.

        self.loops, self.exceedance, self.cells = counting, exceedance, (cells := model.cells(y))
        self.varying, thresholds = cells.varying, as_stored(thresholds, y.dtype)
        self.always = (cells.fixed > thresholds[:, None]) + 0 * np.abs(cells.fixed)
        """Thresholds × cells: 0 or 1 for the cells that do not vary, and NaN for those that are not modelled."""
        # Finite, so that their distances from the means are too.
        limit = np.sqrt(np.finfo(dtype).max)
        self.thresholds = np.clip(cells.thresholds(thresholds), -limit, limit).astype(dtype)
        self.with_scales = exceedance is not None or interval is not None
        if model.shares_weights and len(self.varying):
            self.basis = narrowed(cells.basis.T, dtype)
            self.energy = narrowed(cells.energy.T, dtype) if self.with_scales else None
        if exceedance:
            self.edges = [tuple(edges.astype(dtype)) for edges in exceedance.edges]
            self.table = exceedance.table.astype(dtype).ravel()
        elif interval is not None:
            self.interval_classes = _interval_classes(model, interval, dtype)

    def level_scale(self) -> LevelScale:
        cells, transform = self.cells, self.cells.model.transform
        ends, ground = (cells.latent.min(axis=0), cells.latent.max(axis=0)), cells.ground[self.varying]
        return LevelScale(
            cells.fixed, self.varying, transform.floor, *ends, cells.output, lambda y: transform.threshold(y - ground)
        )

    def count(self, block: EventBlock, weights: Weights, tally: Tally, levels: SourceLevels | None) -> None:
        for some, mean, squares in self._predictions(block):
            if self.exceedance is None:
                for side, values in self._medians(mean, squares):
                    tally.add_values(some, self.thresholds[:, some], weights, values, side)
                    if levels:
                        levels.add_values(some, weights, values, side)
                continue
            spreads = self._spreads(mean, squares)
            if levels:
                levels.add_spreads(some, weights, *spreads)
            for index, chances in enumerate(self._chances(some, *spreads)):
                tally.add_chances(some, index, weights, chances)

    def chances(self, block: EventBlock) -> Iterator[tuple[slice, int | None, int, Array]]:
        """Some varying cells, a side as the tally takes it, a threshold's index, and those cells × events."""
        for some, mean, squares in self._predictions(block):
            if self.exceedance is None:
                for side, values in self._medians(mean, squares):
                    for index, threshold in enumerate(self.thresholds):
                        yield some, side, index, (values > threshold[some, None]).astype(mean.dtype)
            else:
                for index, chances in enumerate(self._chances(some, *self._spreads(mean, squares))):
                    yield some, None, index, chances

    def _predictions(self, block: EventBlock) -> Iterator[tuple[slice, Array, Any]]:
        """Some varying cells, and their means and squared scales."""
        if not (count := len(self.varying)):
            return
        if not self.cells.model.shares_weights:
            mean, scale = (np.ascontiguousarray(values.T) for values in self.cells.latent_at(block.x))
            yield slice(0, count), mean, scale * scale if self.with_scales else None
            return
        # Few runs make the products cheap, and then the counting should find its block still in the cache.
        for some in blocks(count, int(np.clip(self.basis.shape[1], 48, 768)) * BLOCK_SAMPLES // len(block.x)):
            squares = None if self.energy is None else _times(self.energy[some], block.scale_weights)
            yield some, _times(self.basis[some], block.mean_weights), squares

    def _medians(self, mean: Array, squares: Array | None) -> list[tuple[int | None, Array]]:
        if squares is None:
            return [(None, mean)]
        self.loops.widen(mean, squares, *self.interval_classes, lower := np.empty_like(mean))
        return [(None, mean), (0, lower), (1, squares)]

    def _spreads(self, mean: Array, squares: Array) -> tuple[Array, Array, Array]:
        """The means, scales and classes."""
        self.loops.classify(mean, squares, *self.edges, classes := np.empty(mean.shape, "uint32"))
        return mean, squares, classes

    def _chances(self, some: slice, mean: Array, scale: Array, classes: Array) -> Iterator[Array]:
        chances = np.empty_like(mean)
        for threshold in self.thresholds:
            self.loops.look_up(mean, scale, classes, self.table, threshold[some], chances)
            yield chances


def _times(cells: Array, weights: Matrix) -> Array:
    return np.ascontiguousarray((weights @ cells.T).T) if sparse.issparse(weights) else cells @ weights.T


def _interval_classes(model: Model, level: float, dtype: Any) -> tuple[Any, ...]:
    """The arguments of `counting.widen`. Intervals with a single class get it in every place."""
    intervals = model.intervals
    typical = intervals.typical if isinstance(intervals, CalibratedIntervals) else 0.0
    count = (len(HEIGHT_EDGES) + 1) * (len(WIDTH_EDGES) + 1)
    tables = (np.resize(intervals.multipliers((1 + sign * level) / 2), count).astype(dtype) for sign in (-1, 1))
    return tuple(HEIGHT_EDGES.astype(dtype)), tuple((WIDTH_EDGES * typical).astype(dtype)), *tables
