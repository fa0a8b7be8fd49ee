"""Pushes sampled events through the emulator into a tally (GB Algorithm 1).

The kriging weights of a block of events are the same for every cell, so they are computed once and kept.
"""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...gp.arrays import Array, blocks
from ...gp.intervals import HEIGHT_EDGES, WIDTH_EDGES, CalibratedIntervals
from ...gp.model import Cells, Model
from ...gp.solvers.interface import Matrix
from ...hazard.counting_limits import CELLS_AT_ONCE
from ...hazard.sampling import BLOCK_SAMPLES, Sampler
from ...hazard.settings import HazardSettings
from ...hazard.tally import Question, Tally, Weights, constant_maps
from .hazard_inputs import Events

_NEGLIGIBLE = 1e-15
"""Smaller weights are dropped: products of them would be denormal floats, which are very slow."""
Watcher = Callable[[slice, int, list[Array]], None]
"""Sees (varying cells, block number, [median] or [median, lower, upper]) on the latent scale."""


@dataclass(frozen=True)
class EventBlock:
    x: Array
    mean_weights: Matrix
    scale_weights: Matrix | None
    weights: Array
    outside: Array
    """Events × inputs: beyond the runs."""
    case_weights: Array | None

    @classmethod
    def sample(cls, model: Model, sampler: Sampler, number: int, clip: bool, bounds: bool, dtype: Any) -> "EventBlock":
        samples = sampler.block(number)
        x = model.design_range.clip(samples.x) if clip else samples.x
        mean, scale = model.weights(x) if bounds else (model.mean_weights(x), None)
        cases = None if samples.case_weights is None or not bounds else samples.case_weights.astype("float32")
        scale = None if scale is None else _narrowed(scale, dtype)
        return cls(x, _narrowed(mean, dtype), scale, samples.weights, model.design_range.outside(samples.x), cases)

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
        return cls(load, sampler.blocks_per_replicate, weights, cases, outside, dtype)

    def run(self, tally: Tally, count: Callable[[int, EventBlock, Weights], None]) -> dict[str, Array]:
        for replicate, (total, case_totals) in enumerate(zip(self.weight_sums, self.case_sums, strict=True)):
            for number in range(replicate * self.blocks_per_replicate, (replicate + 1) * self.blocks_per_replicate):
                block = self.load(number)
                plain = (block.weights / total).astype(self.dtype)
                cases = None if block.case_weights is None else (block.case_weights / case_totals).astype("float32")
                count(number, block, Weights(plain, plain * block.outside.any(axis=1), cases))
            tally.end_replicate()
        return tally.maps()


def as_stored(thresholds: Array, y: Array) -> Array:
    """Rounded like the runs: a depth of 0.1 in 32 bits is a little above 0.1, but does not exceed it."""
    with np.errstate(over="ignore"):
        return thresholds.astype(y.dtype).astype(float)


def hazard_maps(
    model: Model, y: Array, events: EventStream, thresholds: Array, question: Question, watcher: Any = None
) -> dict[str, Array]:
    """Every map for a block of cells. `watcher(cells)` may give a Watcher for some of them, by index."""
    thresholds = as_stored(thresholds, y)
    varying = np.flatnonzero(y.max(axis=0) > y.min(axis=0))
    constants = constant_maps(y.min(axis=0), thresholds, question, events.outside[-1])
    maps = {name: values.astype(np.result_type(y.dtype, "float32")) for name, values in constants.items()}
    del constants
    for part in np.array_split(varying, -(-len(varying) // CELLS_AT_ONCE)) if len(varying) else []:
        found = _tally(model.cells(y.take(part, axis=1)), events, thresholds, question, watcher and watcher(part))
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
    """The maps of a few cells, with no store."""
    sampler, clip = events.sampler, settings.outside == "clip"
    kept = [
        EventBlock.sample(model, sampler, number, clip, settings.uncertainty, dtype) for number in range(sampler.blocks)
    ]
    stream = EventStream.from_totals(kept.__getitem__, sampler, enumerate(block.totals() for block in kept), dtype)
    return hazard_maps(
        model, y, stream, np.array(settings.thresholds), question_for(settings, events, model.transform.floored)
    )


def _tally(
    cells: Cells, events: EventStream, thresholds: Array, question: Question, watch: Watcher | None
) -> dict[str, Array]:
    from ...hazard import counting

    transform, dtype, count = cells.model.transform, events.dtype, len(cells.varying)
    tally = Tally(count, transform.threshold(thresholds).astype(dtype), question, transform.floor, transform.inverse)
    if not cells.model.shares_weights:
        return events.run(tally, partial(_add_separately, cells, tally, question.interval, watch))
    basis = _narrowed(cells.basis.T, dtype)
    energy = None if question.interval is None else _narrowed(cells.energy.T, dtype)
    classes = None if question.interval is None else _interval_classes(cells.model, question.interval, dtype)

    def add(number: int, block: EventBlock, weights: Weights) -> None:
        # Few runs make the products cheap, and then the counting should find its block still in the cache.
        step = int(np.clip(basis.shape[1], 48, 768)) * BLOCK_SAMPLES // len(block.x)
        for some in blocks(count, step):
            central, bounds = _times(basis[some], block.mean_weights), None
            if energy is not None and classes is not None:
                bounds = np.empty_like(central), _times(energy[some], block.scale_weights)
                counting.widen(central, bounds[1], *classes, bounds[0])
            tally.add(some, weights, central, bounds)
            if watch:
                watch(some, number, [central, *(bounds or ())])

    return events.run(tally, add)


def _add_separately(
    cells: Cells,
    tally: Tally,
    level: float | None,
    watch: Watcher | None,
    number: int,
    block: EventBlock,
    weights: Weights,
) -> None:
    """For an emulator whose cells have their own weights."""
    mean, scale = (np.ascontiguousarray(values.T) for values in cells.latent_at(block.x))
    reach = cells.model.intervals.multipliers((1 + (level or 0)) / 2)[0] * scale
    bounds = None if level is None else (mean - reach, mean + reach)
    tally.add(slice(None), weights, mean, bounds)
    if watch:
        watch(slice(None), number, [mean, *(bounds or ())])


def _times(cells: Array, weights: Matrix) -> Array:
    return np.ascontiguousarray((weights @ cells.T).T) if sparse.issparse(weights) else cells @ weights.T


def _interval_classes(model: Model, level: float, dtype: str) -> tuple[Any, ...]:
    """The arguments of `counting.widen`. Intervals with a single class get it in every place."""
    intervals = model.intervals
    typical = intervals.typical if isinstance(intervals, CalibratedIntervals) else 0.0
    count = (len(HEIGHT_EDGES) + 1) * (len(WIDTH_EDGES) + 1)
    tables = (np.resize(intervals.multipliers((1 + sign * level) / 2), count).astype(dtype) for sign in (-1, 1))
    return tuple(HEIGHT_EDGES.astype(dtype)), tuple((WIDTH_EDGES * typical).astype(dtype)), *tables
