"""Pushes sampled events through the emulator into a tally.

The kriging weights of a block of events are the same for every cell, so they are computed once and kept.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...gp.arrays import Array, blocks
from ...gp.prediction.intervals import HEIGHT_EDGES, WIDTH_EDGES, CalibratedIntervals
from ...gp.prediction.model import Cells, Model
from ...gp.solvers.interface import Matrix
from ...hazard.counting_limits import CELLS_AT_ONCE
from ...hazard.exceedance import Exceedance
from ...hazard.sampling import BLOCK_SAMPLES, Sampler
from ...hazard.settings import HazardSettings
from ...hazard.tally import ChanceTally, Question, Tally, Weights, constant_maps
from .events import Events

_NEGLIGIBLE = 1e-15
"""Smaller weights are dropped: products of them would be denormal floats, which are very slow."""
Watcher = Callable[[slice, int, int, Array], None]
"""Sees (varying cells, block number, row, cells × events). A row is a threshold's chances or, when medians are
counted, the latent median, lower bound or upper bound."""


@dataclass(frozen=True)
class EventBlock:
    x: Array
    mean_weights: Matrix
    scale_weights: Matrix | None
    weights: Array
    outside: Array
    """Events × inputs: beyond the runs."""
    case_weights: Array | None
    crowd: Array

    @classmethod
    def sample(
        cls, model: Model, sampler: Sampler, number: int, settings: HazardSettings, shares: Array, dtype: Any
    ) -> "EventBlock":
        """`shares` are those of the events that lie nearest to each run."""
        samples, bounds = sampler.block(number), settings.uncertainty
        x = model.design_range.clip(samples.x) if settings.outside == "clip" else samples.x
        mean, scale = model.weights(x) if bounds or settings.counting == "calibrated" else (model.mean_weights(x), None)
        cases = None if samples.case_weights is None or not bounds else samples.case_weights.astype("float32")
        scale = None if scale is None else _narrowed(scale, dtype)
        crowd = shares[model.nearest_runs(model.structure.x, x)].astype(dtype)
        return cls(
            x, _narrowed(mean, dtype), scale, samples.weights, model.design_range.outside(samples.x), cases, crowd
        )

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        for name, value in vars(self).items():
            if sparse.issparse(value):
                arrays |= {f"{name}.{part}": getattr(value, part) for part in ("data", "indices", "indptr", "shape")}
            elif value is not None:
                arrays[name] = value
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "EventBlock":
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:

            def restored(name: str) -> Any:
                if f"{name}.data" not in arrays:
                    return arrays.get(name)
                parts = tuple(arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr"))
                return sparse.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))

            return cls(*map(restored, cls.__annotations__))

    def totals(self) -> dict[str, Any]:
        return {
            "weight": self.weights.sum(),
            "cases": 0.0 if self.case_weights is None else self.case_weights.sum(axis=0, dtype=float),
            "outside": self.weights @ np.column_stack([self.outside, self.outside.any(axis=1)]),
        }


def _narrowed(matrix: Matrix, dtype: Any) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix, dtype=dtype)
    matrix = np.array(matrix, dtype=dtype, order="C")
    if dtype == "float32":
        matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return matrix


def working_type(model: Model, typical_wet_value: float) -> str:
    """32-bit floats for fields that start at zero, where their rounding is far below the emulator's error."""
    if not model.shares_weights or model.structure.solver_name not in ("dense", "vecchia"):
        # The other solvers multiply R⁻¹y, whose terms are large and cancel.
        return "float64"
    return (
        "float32"
        if typical_wet_value and 1e-4 < model.transform.forward(np.array(typical_wet_value)) < 1e8
        else "float64"
    )


@dataclass(frozen=True)
class EventStream:
    """All blocks in order, with what normalises each replicate."""

    load: Callable[[int], EventBlock]
    blocks_per_replicate: int
    weight_sums: list[float]
    case_sums: list[Any]
    outside: Array
    """The probability outside the design for each input, and last for any input."""
    dtype: str
    count: int

    @classmethod
    def from_totals(
        cls,
        load: Callable[[int], EventBlock],
        sampler: Sampler,
        totals: Iterable[tuple[int, dict[str, Any]]],
        dtype: str,
    ) -> "EventStream":
        sums: list[dict[str, Any]] = [{"weight": 0.0, "cases": 0.0, "outside": 0.0} for _ in range(sampler.replicates)]
        for number, found in sorted(totals, key=lambda pair: pair[0]):
            replicate = sums[number // sampler.blocks_per_replicate]
            for name in replicate:
                replicate[name] = replicate[name] + np.asarray(found[name])
        outside = np.mean([each["outside"] / each["weight"] for each in sums], axis=0)
        weights, cases = ([each[name] for each in sums] for name in ("weight", "cases"))
        return cls(
            load,
            sampler.blocks_per_replicate,
            weights,
            cases,
            outside,
            dtype,
            sampler.replicates * sampler.per_replicate,
        )

    def run(self, tally: Tally, count: Callable[[int, EventBlock, Weights], None]) -> dict[str, Array]:
        for replicate, (total, case_totals) in enumerate(zip(self.weight_sums, self.case_sums, strict=True)):
            for number in range(replicate * self.blocks_per_replicate, (replicate + 1) * self.blocks_per_replicate):
                block = self.load(number)
                plain = (block.weights / total).astype(self.dtype)
                cases = None if block.case_weights is None else (block.case_weights / case_totals).astype("float32")
                count(number, block, Weights(plain, plain * block.outside.any(axis=1), cases, block.crowd))
            tally.end_replicate()
        return tally.maps()


def as_stored(thresholds: Array, y: Array) -> Array:
    """Rounded like the runs: a depth of 0.1 in 32 bits is a little above 0.1, but does not exceed it."""
    with np.errstate(over="ignore"):
        return thresholds.astype(y.dtype).astype(float)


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
    thresholds = as_stored(thresholds, y)
    varying = np.flatnonzero(y.max(axis=0) > y.min(axis=0))
    constants = constant_maps(y.min(axis=0), thresholds, question, events.outside[-1])
    maps = {name: values.astype(np.result_type(y.dtype, "float32")) for name, values in constants.items()}
    del constants
    for part in np.array_split(varying, -(-len(varying) // CELLS_AT_ONCE)) if len(varying) else []:
        cells = model.cells(y.take(part, axis=1))
        found = _tally(cells, events, thresholds, question, exceedance, watcher and watcher(part))
        for name, values in found.items():
            maps[name][..., part] = values
    return maps


def question_for(settings: HazardSettings, events: Events, floored: bool) -> Question:
    interval = settings.interval if settings.uncertainty else None
    return Question(
        tuple(settings.years),
        tuple(settings.levels),
        events.rate,
        events.sampler.replicates,
        interval,
        0.0 if floored else np.nan,
    )


def maps_in_memory(model: Model, y: Array, settings: HazardSettings, events: Events, dtype: str) -> dict[str, Array]:
    """The maps of a few cells by their medians, with no store."""
    sampler, shares = events.sampler, np.zeros(len(model.structure.x))
    kept = [EventBlock.sample(model, sampler, number, settings, shares, dtype) for number in range(sampler.blocks)]
    stream = EventStream.from_totals(kept.__getitem__, sampler, enumerate(block.totals() for block in kept), dtype)
    return hazard_maps(
        model, y, stream, np.array(settings.thresholds), question_for(settings, events, model.transform.floored), None
    )


def latent_thresholds(model: Model, thresholds: Array, dtype: str) -> Array:
    """Finite, so that their distances from the means are too."""
    limit = np.sqrt(np.finfo(dtype).max)
    return np.clip(model.transform.threshold(thresholds), -limit, limit).astype(dtype)


def _tally(
    cells: Cells,
    events: EventStream,
    thresholds: Array,
    question: Question,
    exceedance: Exceedance | None,
    watch: Watcher | None,
) -> dict[str, Array]:
    model, dtype, count = cells.model, events.dtype, len(cells.varying)
    about = count, latent_thresholds(model, thresholds, dtype), question, model.transform.floor, model.transform.inverse
    counter = (
        _Medians(Tally(*about), model) if exceedance is None else _Chances(ChanceTally(*about), exceedance, events)
    )
    with_scales = exceedance is not None or question.interval is not None
    if model.shares_weights:
        basis, energy = _narrowed(cells.basis.T, dtype), _narrowed(cells.energy.T, dtype) if with_scales else None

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
                if watch:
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
        self.quadrature = exceedance.quadrature(question.tails.min(), events.count) if question.quantiles else None

    def add(self, some: slice, weights: Weights, mean: Array, squares: Array) -> Iterator[Array]:
        counting, classes, chances = self.tally.counting, np.empty(mean.shape, "uint32"), np.empty_like(mean)
        counting.classify(mean, squares, *self.edges, classes)
        scale = squares
        if self.quadrature:
            self.tally.add_spreads(some, weights, mean, scale, classes, *self.quadrature)
        for index, threshold in enumerate(self.tally.thresholds):
            counting.look_up(mean, scale, classes, self.table, threshold, chances)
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
