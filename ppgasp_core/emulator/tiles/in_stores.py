"""Work from store to store. Each worker reads and writes its own tiles, and an interrupted run resumes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...cluster.pool import Handle, Pool
from ...geometry import Geometry, Tiling, Window, window_shape
from ...gp.arrays import Array, blocks
from ...gp.fitting.cell_sample import CellSample, merge_samples
from ...progress import Progress
from ...store.fields import FieldStore, add_variables, create_store
from ...store.signature import signature
from ...store.workdir import Draft
from .totals import Totals
from .workplace import Layout, Runs, Tile, TileFunction, Workplace

_MOST_GROUPS = 256
_VALUES_AT_ONCE = 1 << 20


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

    def _in_store(self, window: Window) -> Window:
        return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(self.window, window, strict=True))

    def modelled_window(self, window: Window, rows: slice) -> Array:
        return self.store.modelled_window(self._in_store(window), rows)

    def areas(self, window: Window) -> Array:
        return self.store.areas(self._in_store(window))


class _StoredTile(Tile):
    def __init__(self, number: int, runs: Runs, truth: Runs | None, target: FieldStore | None) -> None:
        self.number, self.runs, self._truth, self._target = number, runs, truth, target
        self.window, self.totals = runs.tiling.window(number), Totals()
        self.y = runs.modelled_window(self.window, slice(None))

    @cached_property
    def geometry(self) -> Geometry:
        return self.runs.geometry

    @property
    def areas(self) -> Array:
        return self.runs.areas(self.window)

    def truth(self, rows: slice) -> Array:
        return self.y[rows] if self._truth is None else self._truth.modelled_window(self.window, rows)

    def rows_at_once(self, name: str) -> int:
        assert self._target is not None
        chunk: int = self._target.array(name).chunks[-1 - len(self.window)]
        return chunk * max(1, _VALUES_AT_ONCE // (chunk * self.runs.tiling.tile_cells))

    def write(self, name: str, values: Array, *leading: int | slice, signed: str | None = None) -> None:
        assert self._target is not None
        self._target.write(name, self.number, values, *leading)
        if signed:
            first_row = next((rows.start for rows in leading if isinstance(rows, slice)), 0)
            found = signature(values, self.runs.tiling.cell_range(self.number).start, first_row)
            self.totals.add(Totals(signatures={signed: found}))


class _TileTask:
    def __init__(self, function: TileFunction, runs: Runs, truth: Runs | None, target: FieldStore | None) -> None:
        self.function, self.sources = function, (runs, truth, target)
        self.__name__ = function.__name__

    def __call__(self, number: int, *shared: object) -> str:
        tile = _StoredTile(number, *self.sources)
        tile.totals.add(self.function(tile, *shared) or Totals())
        return tile.totals.to_text()


class InStores(Workplace):
    """The result is the store in the draft that is named after its kind."""

    def __init__(self, runs: Runs, pool: Pool, progress: Progress, draft: Draft) -> None:
        self.runs, self.pool, self.progress, self.result_type = runs, pool, progress, runs.dtype
        self.scratch = self.draft = draft
        self.result: FieldStore | None = None

    def sample(self, size: int, seed: int) -> Handle:
        """Merged on the workers, a few parts at a time."""
        groups = tile_groups(self.runs, min(2 * self.pool.size, _MOST_GROUPS))
        parts = [self.pool.submit(sample_tiles, tiles, self.runs, size, seed) for tiles in groups]
        while len(parts) > 1:
            parts = [self.pool.submit(merge_parts, size, *parts[some]) for some in blocks(len(parts), 8)]
        return parts[0]

    def prepare(self, layout: Layout) -> None:
        path, runs = self.draft.out(f"{layout.kind}.zarr"), self.runs
        parts = layout.kind, runs.geometry, runs.tiling, layout.fields, layout.small, layout.rows
        self.draft.start(str(runs.tiling), lambda: create_store(path, *parts))
        self.result = FieldStore(path)

    def over_tiles(
        self, label: str, function: TileFunction, *shared: object, truth: Runs | None = None, defer: bool = False
    ) -> Totals:
        totals, task, tiles = Totals(), _TileTask(function, self.runs, truth, self.result), range(len(self.runs.tiling))
        step = "tiles" if self.result else "survey"
        for _, text in resumed(self.pool, self.progress, self.draft, step, label, task, tiles, *shared):
            totals.add(Totals.from_text(text))
        return totals

    def add(self, small: xr.Dataset) -> None:
        assert self.result is not None
        add_variables(self.result.path, small)


def tile_groups(runs: Runs, count: int) -> list[range]:
    return [range(start, len(runs.tiling), count) for start in range(min(count, len(runs.tiling)))]


def read_tile(runs: Runs, tile: int) -> Array:
    return runs.modelled_window(runs.tiling.window(tile), slice(None))


def sample_tiles(tiles: range, runs: Runs, size: int, seed: int) -> CellSample:
    def sample(tile: int) -> CellSample:
        first, areas = runs.tiling.cell_range(tile).start, runs.areas(runs.tiling.window(tile))
        return CellSample.of(read_tile(runs, tile), first, size, seed, areas)

    return merge_samples(map(sample, tiles), size)


def merge_parts(size: int, *parts: CellSample) -> CellSample:
    return merge_samples(parts, size)
