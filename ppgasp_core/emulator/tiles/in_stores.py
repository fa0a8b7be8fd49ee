"""Work from store to store. Each worker reads and writes its own tiles, and an interrupted run resumes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from ...cluster.pool import Handle, Pool
from ...geometry import Geometry, Tiling, Window, window_shape
from ...gp.arrays import Array, blocks
from ...gp.fitting.cell_sample import CellSample, merge_samples
from ...progress import Progress
from ...store.cuts import Cut
from ...store.fields import FieldStore, add_variables, create_store
from ...store.workdir import Draft
from .stored_tile import TileTask
from .totals import Totals
from .workplace import Layout, Runs, TileFunction, Workplace

_MOST_SAMPLES = 256
_TILES_TO_A_SAMPLE = 64
"""So that a task ends well within a job's walltime."""
Samples = dict[tuple[int, int], Handle]
"""By their size and seed."""


def resumed(
    pool: Pool,
    progress: Progress,
    draft: Draft,
    step: str,
    label: str,
    function: Callable[..., object],
    items: Sequence[object],
    *shared: object,
) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(item, *shared)), skipping the parts that an interrupted run finished."""
    done = {int(name) for name in draft.finished(step)}
    if done:
        progress.note(f"  resuming: {len(done)} of {len(items)} parts were done")
    with progress.bar(label, len(items)) as advance:
        for position in sorted(done):
            advance()
            yield position, draft.result(step, position)
        left = ((position, item) for position, item in enumerate(items) if position not in done)
        for (position, _), result in pool.map(_Part(function, draft, step), left, *shared):
            advance()
            yield position, result


class _Part:
    """Runs on a worker, and marks its part as done once all of it is stored."""

    def __init__(self, function: Callable[..., object], draft: Draft, step: str) -> None:
        self.function, self.draft, self.step = function, draft, step
        self.__name__ = function.__name__

    def __call__(self, numbered: tuple[int, object], *shared: object) -> object:
        result = self.function(numbered[1], *shared)
        self.draft.finish(self.step, numbered[0], result)
        return result


class _AsText:
    def __init__(self, function: Callable[..., Totals]) -> None:
        self.function, self.__name__ = function, function.__name__

    def __call__(self, *arguments: object) -> str:
        return self.function(*arguments).to_text()


@dataclass(frozen=True)
class StoreWindow:
    """A part of a store's field, as runs of their own."""

    store: FieldStore
    window: Window

    @property
    def geometry(self) -> Geometry:
        return self.store.geometry.within(self.window)

    @property
    def tiling(self) -> Tiling:
        return Tiling.with_cells(window_shape(self.window), self.store.tiling.tile_cells)

    @property
    def dtype(self) -> np.dtype:
        return self.store.dtype

    @property
    def count(self) -> int:
        return self.store.count

    def _in_store(self, window: Window) -> Window:
        return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(self.window, window, strict=True))

    def modelled_window(self, window: Window, rows: slice) -> Array:
        return self.store.modelled_window(self._in_store(window), rows)

    def constant(self, window: Window) -> Array | None:
        return self.store.constant(self._in_store(window))  # type: ignore[no-any-return]

    def areas(self, window: Window) -> Array:
        return self.store.areas(self._in_store(window))


class InStores(Workplace):
    """The result is the store in the draft that is named after its kind."""

    def __init__(
        self, runs: Runs, pool: Pool, progress: Progress, draft: Draft, samples: Samples | None = None
    ) -> None:
        """`samples` keeps those of these runs for later stages, as each takes a pass over the field."""
        self._sampled, self._samples = runs, {} if samples is None else samples
        self.runs, self.pool, self.progress, self.result_type = runs, pool, progress, runs.dtype
        self.scratch = self.draft = draft
        self.result: FieldStore | None = None

    def sample(self, size: int, seed: int) -> Handle:
        kept = self._samples if self.runs is self._sampled else {}
        if (size, seed) not in kept:
            kept[size, seed] = self._sample(size, seed)
        return kept[size, seed]

    def _sample(self, size: int, seed: int) -> Handle:
        """Merged on the workers, a few parts at a time."""
        count = max(2 * self.pool.size, len(self.runs.tiling) // _TILES_TO_A_SAMPLE)
        groups = tile_groups(self.runs, min(count, _MOST_SAMPLES))
        parts = [self.pool.submit(sample_tiles, tiles, self.runs, size, seed) for tiles in groups]
        while len(parts) > 1:
            parts = [self.pool.submit(merge_parts, size, *parts[some]) for some in blocks(len(parts), 8)]
        return parts[0]

    def prepare(self, layout: Layout) -> None:
        name, tiling = f"{layout.kind}.zarr", self.runs.tiling
        cuts = {field: Cut.of_result(tiling, layout.leading(field), layout.rows) for field in layout.fields}
        parts = layout.kind, self.runs.geometry, tiling, layout.fields, layout.small, self.draft.destination(name), cuts
        self.draft.start(str([tiling, cuts]), lambda: create_store(self.draft.out(name), *parts))
        self.result = FieldStore(self.draft.out(name))
        for field in layout.fields:
            # Opened once, here: they travel with the store.
            self.result.array(field)

    def over_tiles(
        self,
        label: str,
        function: TileFunction,
        *shared: object,
        truth: Runs | None = None,
        defer: bool = False,
        by_value: bool = True,
    ) -> Totals:
        totals, task = Totals(), TileTask(function, self.runs, truth, self.result, by_value)
        step, groups = "tiles" if self.result else "survey", self.runs.tiling.groups()
        for _, text in resumed(self.pool, self.progress, self.draft, step, label, task, groups, *shared):
            totals.add(Totals.from_text(text))
        return totals

    def in_parts(
        self, step: str, label: str, function: Callable[..., Totals], items: Sequence[object], *shared: object
    ) -> Iterator[tuple[int, Totals]]:
        found = resumed(self.pool, self.progress, self.draft, step, label, _AsText(function), items, *shared)
        return ((position, Totals.from_text(text)) for position, text in (found if items else ()))

    def add(self, small: xr.Dataset) -> None:
        assert self.result is not None
        add_variables(self.result.path, small)


def tile_groups(runs: Runs, count: int) -> list[list[range]]:
    """So many even shares of the field, each from all over it."""
    groups = runs.tiling.groups()
    return [groups[start::count] for start in range(min(count, len(groups)))]


def read_tile(runs: Runs, tile: int) -> Array:
    return runs.modelled_window(runs.tiling.window(tile), slice(None))


def sample_tiles(groups: list[range], runs: Runs, size: int, seed: int) -> CellSample:
    def sample(tile: int) -> CellSample:
        cells, window = runs.tiling.cell_range(tile), runs.tiling.window(tile)
        if (value := runs.constant(window)) is None:
            return CellSample.of(read_tile(runs, tile), cells.start, size, seed, runs.areas(window))
        one = CellSample.of(np.full((runs.count, 1), value), cells.start, size, seed, np.ones(1, "float32"))
        return replace(one, modelled=one.modelled * (cells.stop - cells.start))

    return merge_samples(map(sample, chain(*groups)), size)


def merge_parts(size: int, *parts: CellSample) -> CellSample:
    return merge_samples(parts, size)
