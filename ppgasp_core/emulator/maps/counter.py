"""What each event does in a block of cells, under one emulator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...gp.arrays import Array
from ...gp.prediction.intervals import HEIGHT_EDGES, WIDTH_EDGES, CalibratedIntervals
from ...gp.prediction.model import Model
from ...hazard.exceedance import Exceedance
from ...hazard.levels import LevelScale, SourceLevels
from ...hazard.tally import Chances, Weights, as_stored
from .patches import Patches
from .stream import EventBlock, EventStream


class Counter:
    """Each event counts its calibrated chance or, without `exceedance`, 0 or 1 by the emulator's median."""

    def __init__(
        self,
        model: Model,
        y: Array,
        thresholds: Array,
        exceedance: Exceedance | None,
        interval: float | None,
        stream: EventStream,
    ) -> None:
        """`stream` is that of any source of this emulator."""
        from ...hazard import counting  # Late, so that only workers load the compiler.

        self.loops, self.exceedance, self.cells = counting, exceedance, (cells := model.cells(y))
        self.varying, thresholds, dtype = cells.varying, as_stored(thresholds, y.dtype), stream.dtype
        self.always = (cells.fixed > thresholds[:, None]) + 0 * np.abs(cells.fixed)
        """Thresholds × cells: 0 or 1 for the cells that do not vary, and NaN for those that are not modelled."""
        # Finite, so that their distances from the means are too.
        limit = np.sqrt(np.finfo(dtype).max)
        self.thresholds = np.clip(cells.thresholds(thresholds), -limit, limit).astype(dtype)
        with_scales = exceedance is not None or interval is not None
        self.patches = Patches(cells, dtype, with_scales, stream.count // stream.replicates)
        if exceedance:
            self.edges = [tuple(edges.astype(dtype)) for edges in exceedance.edges]
            self.lines = exceedance.lines(dtype)
        elif interval is not None:
            self.interval_classes = _interval_classes(model, interval, dtype)

    def level_scale(self) -> LevelScale:
        cells, transform = self.cells, self.cells.model.transform
        ends, ground = (cells.latent.min(axis=0), cells.latent.max(axis=0)), cells.ground[self.varying]
        return LevelScale(
            cells.fixed, self.varying, transform.floor, *ends, cells.output, lambda y: transform.threshold(y - ground)
        )

    def chances(self, block: EventBlock, levels: tuple[SourceLevels, Weights] | None = None) -> Iterator[Chances]:
        """Events that are left out have no chance in those cells. On the way, all are added to `levels`, if given."""
        limit = None if levels or not self.exceedance else (self.exceedance.reach, self.thresholds.min(axis=0))
        for some, events, mean, squares in self.patches.predictions(block, limit):
            chances = np.empty_like(mean)
            if self.exceedance is None:
                for side, values in self._medians(mean, squares):
                    if levels:
                        levels[0].add_values(some, levels[1], values, side)
                    for index, threshold in enumerate(self.thresholds):
                        yield Chances(some, events, side, index, np.greater(values, threshold[some], out=chances))
                continue
            self.loops.classify(mean, squares, *self.edges, classes := np.empty(mean.shape, "uint32"))
            if levels:
                levels[0].add_spreads(some, levels[1], (mean, squares, classes))
            for index, threshold in enumerate(self.thresholds):
                self.loops.look_up(mean, squares, classes, self.lines, threshold[some], chances)
                yield Chances(some, events, None, index, chances)

    def _medians(self, mean: Array, squares: Array | None) -> list[tuple[int | None, Array]]:
        if squares is None:
            return [(None, mean)]
        self.loops.widen(mean, squares, *self.interval_classes, lower := np.empty_like(mean))
        return [(None, mean), (0, lower), (1, squares)]


def _interval_classes(model: Model, level: float, dtype: Any) -> tuple[Any, ...]:
    """The arguments of `counting.widen`. Intervals with a single class get it in every place."""
    intervals = model.intervals
    typical = intervals.typical if isinstance(intervals, CalibratedIntervals) else 0.0
    count = (len(HEIGHT_EDGES) + 1) * (len(WIDTH_EDGES) + 1)
    tables = (np.resize(intervals.multipliers((1 + sign * level) / 2), count).astype(dtype) for sign in (-1, 1))
    return tuple(HEIGHT_EDGES.astype(dtype)), tuple((WIDTH_EDGES * typical).astype(dtype)), *tables
