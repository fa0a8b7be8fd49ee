"""Work on arrays: here if they are in memory, and on the current Dask scheduler if they are lazy."""

import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ...cluster.pool import InlinePool
from ...geometry import Geometry, Tiling, Window, window_shape
from ...gp.arrays import Array, blocks
from ...gp.fitting.cell_sample import CellSample, merge_samples
from ...gp.prediction.model import Cells, Model
from ...grid_mapping import field_attributes, placed_coordinates
from ...progress import Progress
from ...store.layout import STORES, own_names
from ...surface.cells import areas_within
from .run_array import RunArray
from .totals import Totals
from .workplace import Layout, Runs, Tile, TileFunction, Value, Workplace

_TILES_AT_ONCE = 64


@dataclass(frozen=True)
class _Work:
    """All that a tile's task needs but the runs."""

    function: TileFunction
    shared: tuple[object, ...]
    geometry: Geometry
    tiling: Tiling
    leading: dict[str, tuple[int, ...]]
    """Each field's shape before the cells."""
    types: dict[str, Any]
    prepared: dict[int, Cells] | None
    area_factors: list[Any]

    def run(self, number: int, block: Array, truth: Array | None = None) -> tuple[dict[str, Array], Totals]:
        tile = _ArrayTile(self, number, block, block if truth is None else truth)
        totals = self.function(tile, *self.shared)
        return tile.fields, totals or Totals()


class _ArrayTile(Tile):
    def __init__(self, work: _Work, number: int, block: Array, truth: Array) -> None:
        self.work, self.number, self.window = work, number, work.tiling.window(number)
        self.y, self._truth = (values.reshape(len(values), -1) for values in (block, truth))
        self.fields: dict[str, Array] = {}

    @property
    def geometry(self) -> Geometry:
        return self.work.geometry

    @property
    def areas(self) -> Array:
        return areas_within(self.work.area_factors, self.geometry.dims, self.window)

    def cells(self, model: Model) -> Cells:
        prepared = {} if self.work.prepared is None else self.work.prepared
        if self.number not in prepared:
            prepared[self.number] = model.cells(self.y)
        return prepared[self.number]

    def truth(self, rows: slice) -> Array:
        return self._truth[rows]

    def rows_at_once(self, name: str) -> int:
        return sys.maxsize

    def write(self, name: str, values: Array, *leading: int | slice, signed: str | None = None) -> None:
        shape, dtype = (*self.work.leading[name], self.y.shape[1]), self.work.types[name]
        if values.shape == shape:
            self.fields[name] = values.astype(dtype, copy=False)
        else:
            self.fields.setdefault(name, np.empty(shape, dtype))[leading] = values


class InArrays(Workplace):
    """The result is the Dataset `result`."""

    runs: RunArray
    in_this_process = True

    def __init__(self, runs: RunArray, prepared: dict[int, Cells] | None = None) -> None:
        """`prepared` keeps what prediction derives from each tile."""
        self.runs, self.prepared = runs, prepared
        self.pool, self.progress, self.scratch, self.result_type = InlinePool(), Progress(), None, float
        self.layout = Layout("runs", {}, xr.Dataset())
        self.result = xr.Dataset()

    def each(self, function: Callable[..., Value], first: object, *arrays: RunArray) -> Iterator[Value]:
        """function(first, number, each array's block), for each tile in turn."""
        tiling = self.runs.tiling
        if not any(array.lazy for array in arrays):
            for tile in range(len(tiling)):
                yield function(first, tile, *(array.values[(slice(None), *tiling.window(tile))] for array in arrays))
            return
        import dask

        shared, parts = _once(first), [array.chunked(tiling).to_delayed().ravel() for array in arrays]
        for some in blocks(len(tiling), _TILES_AT_ONCE):
            tiles = range(some.start, some.stop)
            yield from dask.compute(
                *(dask.delayed(function)(shared, tile, *(part[tile] for part in parts)) for tile in tiles)
            )

    def sample(self, size: int, seed: int) -> CellSample:
        runs = self.runs
        asked = runs.tiling, size, seed, partial(areas_within, runs.area_factors, runs.geometry.dims)
        return merge_samples(self.each(_sample_tile, asked, runs), size)

    def prepare(self, layout: Layout) -> None:
        self.layout = layout

    def over_tiles(
        self,
        label: str,
        function: TileFunction,
        *shared: object,
        truth: Runs | None = None,
        defer: bool = False,
        by_value: bool = True,
    ) -> Totals:
        assert truth is None or isinstance(truth, RunArray)
        runs, layout, totals = self.runs, self.layout, Totals()
        leading = {name: tuple(layout.leading(name)) for name in layout.fields}
        arrays = [runs, *filter(None, [truth])]
        prepared = None if any(array.lazy for array in arrays) else self.prepared
        work = _Work(function, shared, runs.geometry, runs.tiling, leading, layout.fields, prepared, runs.area_factors)
        if defer and runs.lazy:
            fields = _deferred(work, runs)
        else:
            tiles = []
            for found, own in self.each(_Work.run, work, *arrays):
                tiles.append(found)
                totals.add(own)
            fields = (
                tiles[0]
                if len(tiles) == 1
                else {name: np.concatenate([t[name] for t in tiles], -1) for name in leading}
            )
        self.result = as_dataset(
            layout.kind, {name: fields[name] for name in leading}, layout.small, runs.user_geometry
        )
        return totals

    def add(self, small: xr.Dataset) -> None:
        self.result = self.result.merge(small, combine_attrs="override")


def _sample_tile(asked: tuple[Tiling, int, int, Callable[[Window], Array]], number: int, block: Array) -> CellSample:
    (tiling, size, seed, areas), y = asked, block.reshape(len(block), -1)
    return CellSample.of(y, tiling.cell_range(number).start, size, seed, areas(tiling.window(number)))


def _once(value: object) -> object:
    """One copy in the graph, which Dask neither searches nor hashes."""
    import dask

    return dask.delayed(value, traverse=False, name=f"shared-{uuid.uuid4().hex}")


def _deferred(work: _Work, runs: RunArray) -> dict[str, Any]:
    """A tile gives all its fields at once, so they are the rows of one Dask array."""
    rows = np.cumsum([0, *map(prod, work.leading.values())]).tolist()
    chunked = runs.chunked(runs.tiling)
    stacked = chunked.map_blocks(
        _stacked_fields,
        work=_once(work),
        chunks=(rows[-1], *chunked.chunks[1:]),
        meta=np.empty((0,) * chunked.ndim, np.result_type(*work.types.values())),
    )
    return {
        name: stacked[start:stop].reshape(*shape, *runs.tiling.shape).astype(work.types[name])
        for (name, shape), start, stop in zip(work.leading.items(), rows, rows[1:], strict=False)
    }


def _stacked_fields(block: Array, work: _Work, block_id: tuple[int, ...] = ()) -> Array:
    number = int(np.ravel_multi_index(block_id[1:], work.tiling.counts))
    fields, window = work.run(number, block)[0], work.tiling.window(number)
    return np.concatenate([fields[name].reshape(-1, *window_shape(window)) for name in work.leading])


def as_dataset(kind: str, fields: dict[str, Any], small: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    """Like the store of that kind. The fields' cells may lie along their last axis."""
    arrays = {}
    for name, values in fields.items():
        declared = STORES[kind][name]
        shaped = values.reshape((*values.shape[: len(declared.leading)], *geometry.shape))
        attributes = declared.attributes(geometry.units) | field_attributes(geometry)
        arrays[name] = xr.Variable((*declared.leading, *geometry.dims), shaped, attributes)
    coords = own_names(placed_coordinates(geometry), {*fields, *map(str, small.variables)})
    return small.assign(arrays).assign_coords(coords).assign_attrs({"crs": geometry.crs} if geometry.crs else {})
