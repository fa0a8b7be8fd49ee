"""The sampled events, with their kriging weights: those are the same for every cell, so they are computed once."""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ... import files
from ...gp.arrays import Array, blocks
from ...gp.prediction.model import Model
from ...gp.solvers.interface import Matrix
from ...hazard.breakdown import class_marks
from ...hazard.counting_limits import KEPT_EVENT_BYTES
from ...hazard.map_check import SHARED_ERROR
from ...hazard.settings import HazardSettings
from ...hazard.tally import Weights
from ...store.chunks import DamagedStore
from ...store.spool import Spool
from ...store.workdir import Draft
from ..event_source import EventSource
from ..tiles.in_stores import resumed
from ..tiles.workplace import Fitted, Value, Workplace
from .outside import outside_columns
from .survey import Survey

_MOST_SAMPLING_PARTS = 64
_MOST_KEPT_WEIGHTS = 1 << 25
_NEGLIGIBLE = 1e-15
"""Smaller shares of a row's largest weight are dropped: their products would be denormal, which is very slow."""


@dataclass(frozen=True)
class Recipe:
    """All that a source's blocks are made from, but the model."""

    settings: HazardSettings
    source: EventSource
    share: float
    """The source's, of all events."""
    survey: Survey
    dtype: str


@dataclass(frozen=True)
class EventBlock:
    x: Array
    mean_weights: Matrix
    scale_weights: Matrix | None
    weights: Array
    outside: Array
    """As `outside_columns` gives it."""
    doubted: Array
    case_weights: Array | None
    crowd: Array
    """For each event, the share of all events that have the same nearest run."""
    marks: Array
    """As `class_marks` gives them."""

    @classmethod
    def sample(cls, model: Model, recipe: Recipe, number: int) -> "EventBlock":
        settings, survey, dtype = recipe.settings, recipe.survey, recipe.dtype
        samples, bounds = recipe.source.sampler.block(number), settings.uncertainty
        x = model.design_range.clip(samples.x) if settings.outside == "clip" else samples.x
        mean, scale = model.weights(x) if bounds or settings.counting == "calibrated" else (model.mean_weights(x), None)
        cases = None if samples.case_weights is None else samples.case_weights.astype("float32")
        scale = None if scale is None else narrowed(scale, dtype)
        crowd = survey.shares[model.nearest_runs(model.structure.x, x)].astype(dtype)
        places = outside_columns(model.design_range, samples.x), survey.doubts(model.design_range, samples.x)
        marks = class_marks(survey.classes, samples.x)
        # Each run's weights lie side by side, as patches pick runs.
        mean = narrowed(mean, dtype) if sparse.issparse(mean) else narrowed(mean.T, dtype, 0).T
        return cls(x, mean, scale, samples.weights, *places, cases, crowd, marks)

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

    def totals(self) -> dict[str, Array]:
        return {
            "weight": self.weights.sum(),
            "cases": np.zeros(()) if self.case_weights is None else self.case_weights.sum(axis=0, dtype=float),
            "outside": self.weights @ np.column_stack([self.outside, self.doubted]),
            "marks": self.weights @ self.marks,
        }


def narrowed(matrix: Matrix, dtype: DTypeLike, runs_axis: int = 1) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix, dtype=dtype)
    matrix = np.array(matrix, dtype=dtype, order="C")
    if dtype == "float32":
        sizes = np.abs(matrix)
        matrix *= sizes >= _NEGLIGIBLE * np.minimum(sizes.max(axis=runs_axis, keepdims=True, initial=0), 1)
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
    """The probability outside the design for each input, in its gaps, and last in all."""
    doubted: float
    class_shares: Array
    """The probability of each of the blocks' marks."""
    dtype: str
    count: int
    share: float

    @classmethod
    def from_totals(
        cls, load: Callable[[int], EventBlock], recipe: Recipe, totals: Iterable[tuple[int, dict[str, Array]]]
    ) -> "EventStream":
        sampler = recipe.source.sampler
        sums: list[dict[str, Any]] = [{} for _ in range(sampler.replicates)]
        for number, found in sorted(totals, key=lambda pair: pair[0]):
            replicate = sums[number // sampler.blocks_per_replicate]
            replicate |= {name: replicate.get(name, 0.0) + np.asarray(values) for name, values in found.items()}
        outside, marks = (np.mean([own[name] / own["weight"] for own in sums], axis=0) for name in ("outside", "marks"))
        weights, cases = ([each[name] for each in sums] for name in ("weight", "cases"))
        beyond, about = (outside[:-1], float(outside[-1]), marks), (recipe.dtype, sampler.count, recipe.share)
        return cls(load, sampler.blocks_per_replicate, weights, cases, *beyond, *about)

    @property
    def replicates(self) -> int:
        return len(self.weight_sums)

    def replicate(self, replicate: int) -> Iterator[tuple[EventBlock, Weights]]:
        total, case_totals = self.weight_sums[replicate], self.case_sums[replicate]
        for number in range(replicate * self.blocks_per_replicate, (replicate + 1) * self.blocks_per_replicate):
            block = self.load(number)
            plain = (block.weights / total).astype(self.dtype)
            cases = None if block.case_weights is None else (block.case_weights / case_totals).astype("float32")
            shared = plain * (plain * (self.share / self.replicates) + SHARED_ERROR * block.crowd)
            rows = np.array([plain, shared, plain * block.outside[:, -1], plain * block.doubted], self.dtype)
            yield block, Weights(rows, cases)


def event_stream(place: Workplace, fitted: Fitted, recipe: Recipe, position: int, sources: int) -> EventStream:
    """Of one of so many sources. The blocks wait in scratch files, where the workplace has any."""
    if (draft := place.scratch) is None:
        return stream_in_memory(fitted.model, recipe)
    count, stored = recipe.source.sampler.blocks, _StoredBlocks(draft, position, KEPT_EVENT_BYTES // sources)
    groups = [range(some.start, some.stop) for some in blocks(count, -(-count // _MOST_SAMPLING_PARTS))]
    step, shared = f"events-{position}", (fitted.model, place.pool.submit(unchanged, recipe), stored)
    found = resumed(place.pool, place.progress, draft, step, "sampling events", sample_events, groups, *shared)
    totals = [pair for at, group in found for pair in zip(groups[at], group, strict=True)]
    return EventStream.from_totals(stored, recipe, totals)


def stream_in_memory(model: Model, recipe: Recipe) -> EventStream:
    """Blocks that are too many to keep are made again whenever they are needed."""
    sampler = recipe.source.sampler
    load: Callable[[int], EventBlock] = partial(EventBlock.sample, model, recipe)
    if sampler.count * len(recipe.survey.shares) <= _MOST_KEPT_WEIGHTS:
        load = list(map(load, range(sampler.blocks))).__getitem__
    return EventStream.from_totals(load, recipe, ((n, load(n).totals()) for n in range(sampler.blocks)))


def unchanged(value: Value) -> Value:
    """As a task, it leaves its argument on the workers."""
    return value


def sample_events(numbers: range, model: Model, recipe: Recipe, stored: "_StoredBlocks") -> list[dict[str, Array]]:
    totals = []
    for number in numbers:
        block = EventBlock.sample(model, recipe, number)
        files.write_bytes(stored.path(number), block.to_bytes())
        totals.append(block.totals())
    return totals


class _StoredBlocks:
    """Every few thousand cells need all the blocks. A worker keeps those that fit, and fetches the rest only once."""

    def __init__(self, draft: Draft, source: int, room: int) -> None:
        self.draft, self.source, self.room, self.whole_room = draft, source, room, room
        self.kept: dict[int, EventBlock] = {}
        self.fetched = Spool(draft.path) if files.is_remote(draft.path) else None

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.draft, self.source, self.whole_room)

    def path(self, number: int) -> str:
        return self.draft.work(f"events/{self.source}-{number}.npz")

    def __call__(self, number: int) -> EventBlock:
        if number in self.kept:
            return self.kept[number]
        if self.fetched and number in self.fetched:
            return EventBlock.from_bytes(self.fetched[number])
        path = self.path(number)
        try:
            block = EventBlock.from_bytes(content := files.read_bytes(path))
        except (FileNotFoundError, BadZipFile, ValueError, EOFError):
            raise DamagedStore(path, "missing or damaged") from None
        if len(content) <= self.room:
            self.kept[number], self.room = block, self.room - len(content)
        elif self.fetched:
            self.fetched[number] = content
        return block
