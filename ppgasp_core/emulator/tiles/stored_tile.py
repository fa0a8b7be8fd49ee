"""A task's work on a group of stored tiles. Cells that hold one and the same value in all runs are computed once."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...geometry import Geometry, Window
from ...gp.arrays import Array, blocks
from ...store.fields import FieldStore, TileWriter
from ...store.signature import signature, wave_sums, waves
from .totals import Totals
from .workplace import Runs, Tile, TileFunction

_VALUES_AT_ONCE = 1 << 20
_FEWEST_PLAIN_CELLS = 8192
"""In a task. Fewer do not pay for the two extra calls."""


@dataclass(frozen=True)
class TileTask:
    function: TileFunction
    runs: Runs
    truth: Runs | None
    target: FieldStore | None
    by_value: bool

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, tiles: range, *shared: object) -> str:
        totals, plains = Totals(), dict[bytes, _Plain]()
        with self.target.writer() if self.target else nullcontext() as writer:
            for number in tiles:
                tile = _StoredTile(self, number, writer)
                if self.by_value and (value := tile.set_plain_cells_aside(len(tiles))) is not None:
                    if (key := value.tobytes()) not in plains:
                        plains[key] = _Plain.of(self, tile.window, value, shared)
                    tile.plain = plains[key]
                totals.add(tile.computed(shared))
        return totals.to_text()

    def rows_at_once(self, name: str) -> int:
        assert self.target is not None
        tiling = self.runs.tiling
        chunk: int = self.target.array(name).chunks[-1 - len(tiling.tile)]
        return chunk * max(1, _VALUES_AT_ONCE // (chunk * tiling.tile_cells))


class _StoredTile(Tile):
    def __init__(self, task: TileTask, number: int, writer: TileWriter | None) -> None:
        self.task, self.number, self.writer = task, number, writer
        self.window, self.span = task.runs.tiling.window(number), task.runs.tiling.cell_range(number)
        self.size = self.span.stop - self.span.start
        self.kept: Array | slice = slice(None)
        """The cells that the function sees."""
        self.plain: _Plain | None = None
        """What it gives for each of the others."""
        self.totals = Totals()

    @cached_property
    def y(self) -> Array:  # type: ignore[override]
        return self.task.runs.modelled_window(self.window, slice(None))

    def set_plain_cells_aside(self, tiles: int) -> Array | None:
        """Leaves out a constant tile's cells, or else those that are always 0. Returns their value."""
        runs, truth, cells = self.task.runs, self.task.truth, self.size
        if cells * tiles < _FEWEST_PLAIN_CELLS:
            return None
        value = runs.constant(self.window)
        if value is not None and (truth is None or _same(value, truth.constant(self.window))):
            self.kept = np.empty(0, np.intp)
            return np.asarray(value)
        wet = (self.y != 0).any(axis=0)
        for rows in blocks(truth.count, len(self.y)) if truth else ():
            wet |= (self.truth(rows) != 0).any(axis=0)
        if (dry := cells - wet.sum()) * tiles < _FEWEST_PLAIN_CELLS or dry < cells / 4:
            return None
        self.kept = np.flatnonzero(wet)
        self.y = self.y.take(self.kept, axis=1)
        return np.zeros((), runs.dtype)

    def computed(self, shared: tuple[object, ...]) -> Totals:
        if self.plain and not self._seen:
            for name, values, leading, signed in self.plain.writes.values():
                self.write(name, values[..., :0], *leading, signed=signed)
        else:
            self.totals.add(self.task.function(self, *shared) or Totals())
        if self.plain:
            area = self._all_areas.sum(dtype=float) - self.areas.sum(dtype=float)
            self.totals.add(self.plain.totals(self.size - self._seen, area))
        return self.totals

    @property
    def _seen(self) -> int:
        return len(self._cells)

    @cached_property
    def _cells(self) -> Array:
        own = np.arange(self.size) if isinstance(self.kept, slice) else self.kept
        return self.span.start + own

    @property
    def geometry(self) -> Geometry:
        return self.task.runs.geometry

    @cached_property
    def _all_areas(self) -> Array:
        return self.task.runs.areas(self.window)

    @property
    def areas(self) -> Array:
        return self._all_areas[self.kept]

    def truth(self, rows: slice) -> Array:
        truth = self.task.truth
        return self.y[rows] if truth is None else truth.modelled_window(self.window, rows)[:, self.kept]

    def rows_at_once(self, name: str) -> int:
        return self.task.rows_at_once(name)

    @cached_property
    def _waves(self) -> Array:
        return waves(self._cells)

    def write(self, name: str, values: Array, *leading: int | slice, signed: str | None = None) -> None:
        assert self.writer is not None
        whole, others = values, None
        if self.plain:
            whole = others = self.plain.writes[_call(name, leading)][1]
            if self._seen:
                whole = np.repeat(others, self.size, axis=-1)
                whole[..., self.kept] = values
        self.writer.write(name, self.number, whole, *leading)
        if signed:
            first_row = next((rows.start for rows in leading if isinstance(rows, slice)), 0)
            found = signature(values, self._waves, first_row)
            if others is not None:
                rest = wave_sums(self.span) - self._waves.sum(axis=0)
                found += signature(others, rest[None], first_row, self.size - self._seen)
            self.totals.add(Totals(signatures={signed: found}))


def _same(value: Array, other: Array | None) -> bool:
    return other is not None and bool(value == other or (np.isnan(value) and np.isnan(other)))


def _call(name: str, leading: tuple[int | slice, ...]) -> str:
    return repr((name, leading))


_Write = tuple[str, Array, tuple[int | slice, ...], str | None]


class _OneCell(Tile):
    def __init__(self, task: TileTask, window: Window, value: Array, area: float) -> None:
        self.task, self.window, self.area = task, window, area
        self.y = np.full((task.runs.count, 1), value, task.runs.dtype)
        self.writes: dict[str, _Write] = {}

    @property
    def geometry(self) -> Geometry:
        return self.task.runs.geometry

    @property
    def areas(self) -> Array:
        return np.array([self.area])

    def truth(self, rows: slice) -> Array:
        source = self.task.truth or self.task.runs
        return np.full((source.count, 1), self.y[0, 0], source.dtype)[rows]

    def rows_at_once(self, name: str) -> int:
        return self.task.rows_at_once(name)

    def write(self, name: str, values: Array, *leading: int | slice, signed: str | None = None) -> None:
        self.writes[_call(name, leading)] = name, values.copy(), leading, signed


@dataclass(frozen=True)
class _Plain:
    """The function's results for one cell. Its sums count cells or add up areas, which two areas tell apart."""

    writes: dict[str, _Write]
    with_area_one: Totals
    with_area_two: Totals

    @classmethod
    def of(cls, task: TileTask, window: Window, value: Array, shared: tuple[object, ...]) -> "_Plain":
        cells = [_OneCell(task, window, value, area) for area in (1.0, 2.0)]
        return cls(cells[0].writes, *(task.function(cell, *shared) or Totals() for cell in cells))

    def totals(self, cells: int, area: float) -> Totals:
        one, two = self.with_area_one.sums, self.with_area_two.sums
        sums = {name: cells * (2 * one[name] - two[name]) + area * (two[name] - one[name]) for name in one}
        return replace(self.with_area_one, sums=sums)
