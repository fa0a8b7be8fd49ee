"""Pushes the sampled events through a block of cells into a tally."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...gp.arrays import Array, blocks, varies
from ...gp.prediction.intervals import HEIGHT_EDGES, WIDTH_EDGES, CalibratedIntervals
from ...gp.prediction.model import Cells, Model
from ...gp.solvers.interface import Matrix
from ...hazard.counting_limits import CELLS_AT_ONCE
from ...hazard.exceedance import Exceedance
from ...hazard.sampling import BLOCK_SAMPLES
from ...hazard.tally import ChanceTally, LevelScale, Question, Tally, Weights, as_stored, constant_maps
from .stream import EventBlock, EventStream, narrowed

Watcher = Callable[[slice, int, int, Array], None]
"""Sees (varying cells, block number, row, cells × events). A row is a threshold's chances or, when medians are
counted, the output's median, lower bound or upper bound."""


def hazard_maps(
    model: Model,
    y: Array,
    events: EventStream,
    thresholds: Array,
    question: Question,
    exceedance: Exceedance | None,
    watcher: Any = None,
) -> dict[str, Array]:
    """Every map for a block of cells; without `exceedance`, by counting medians.

    `watcher(cells)` may give a Watcher for some of them, by index.
    """
    thresholds, y = as_stored(thresholds, y.dtype), model.transform.dry.snapped(y)
    varying, floor = np.flatnonzero(varies(y)), model.transform.dry.level
    if model.transform.floored and floor is not None:
        question = replace(question, without_event=floor)
    constants = constant_maps(y.min(axis=0), thresholds, question, events.outside[-1])
    maps = {name: values.astype(np.result_type(y.dtype, "float32")) for name, values in constants.items()}
    del constants
    for part in np.array_split(varying, -(-len(varying) // CELLS_AT_ONCE)) if len(varying) else []:
        cells = model.cells(y.take(part, axis=1))
        found = _tally(cells, events, thresholds, question, exceedance, watcher and watcher(part))
        for name, values in found.items():
            maps[name][..., part] = values
    if question.ceiling:
        growth, spread = question.ceiling
        maps["level"] = np.minimum(maps["level"], y.min(axis=0) + growth * np.maximum(np.ptp(y, axis=0), spread))
    return maps


def _tally(
    cells: Cells,
    events: EventStream,
    thresholds: Array,
    question: Question,
    exceedance: Exceedance | None,
    watch: Watcher | None,
) -> dict[str, Array]:
    model, dtype, count = cells.model, events.dtype, len(cells.varying)
    # Finite, so that their distances from the means are too.
    limit = np.sqrt(np.finfo(dtype).max)
    levels = LevelScale(model.transform.floor, cells.latent.min(axis=0), cells.latent.max(axis=0), cells.output)
    about = np.clip(cells.thresholds(thresholds), -limit, limit).astype(dtype), question, levels
    counter = (
        _Medians(Tally(*about), model) if exceedance is None else _Chances(ChanceTally(*about), exceedance, events)
    )
    with_scales = exceedance is not None or question.interval is not None
    if model.shares_weights:
        basis, energy = narrowed(cells.basis.T, dtype), narrowed(cells.energy.T, dtype) if with_scales else None

    def predictions(block: EventBlock) -> Iterator[tuple[slice, Array, Any]]:
        """Some cells, and their means and squared scales."""
        if not model.shares_weights:
            mean, scale = (np.ascontiguousarray(values.T) for values in cells.latent_at(block.x))
            yield slice(None), mean, scale * scale if with_scales else None
            return
        # Few runs make the products cheap, and then the counting should find its block still in the cache.
        for some in blocks(count, int(np.clip(basis.shape[1], 48, 768)) * BLOCK_SAMPLES // len(block.x)):
            squares = None if energy is None else _times(energy[some], block.scale_weights)
            yield some, _times(basis[some], block.mean_weights), squares

    def add(number: int, block: EventBlock, weights: Weights) -> None:
        for some, mean, squares in predictions(block):
            for row, values in enumerate(counter.add(some, weights, mean, squares)):
                if watch and exceedance is None:
                    watch(some, number, row, model.transform.inverse(values) + cells.ground[some, None].astype(dtype))
                elif watch:
                    watch(some, number, row, values)

    return events.run(counter.tally, add)


class _Medians:
    def __init__(self, tally: Tally, model: Model) -> None:
        self.tally, level = tally, tally.question.interval
        self.classes = () if level is None else _interval_classes(model, level, tally.thresholds.dtype)

    def add(self, some: slice, weights: Weights, mean: Array, squares: Array | None) -> Iterator[Array]:
        """Counts a block, and yields the rows that a Watcher sees."""
        bounds = None if squares is None else (np.empty_like(mean), squares)
        if bounds:
            self.tally.counting.widen(mean, squares, *self.classes, bounds[0])
        self.tally.add(some, weights, mean, bounds)
        yield from (mean, *(bounds or ()))


class _Chances:
    def __init__(self, tally: ChanceTally, exceedance: Exceedance, events: EventStream) -> None:
        self.tally, question = tally, tally.question
        self.edges = [tuple(edges.astype(events.dtype)) for edges in exceedance.edges]
        self.table = exceedance.table.astype(events.dtype).ravel()
        self.quadrature = exceedance.quadrature(question.tails.min(), events.count) if question.tails.size else None

    def add(self, some: slice, weights: Weights, mean: Array, squares: Array) -> Iterator[Array]:
        counting, classes, chances = self.tally.counting, np.empty(mean.shape, "uint32"), np.empty_like(mean)
        counting.classify(mean, squares, *self.edges, classes)
        scale = squares
        if self.quadrature:
            self.tally.add_spreads(some, weights, mean, scale, classes, *self.quadrature)
        for index, threshold in enumerate(self.tally.thresholds):
            counting.look_up(mean, scale, classes, self.table, threshold[some], chances)
            self.tally.add_chances(some, index, weights, chances)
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
