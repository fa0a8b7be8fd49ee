"""Small pictures of large stored fields: the largest value in each block of cells."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from ..cluster.pool import Pool
from ..geometry import Geometry, Window
from ..gp.arrays import Array
from ..store.fields import FieldStore

_SERIES_POINTS = 2000
_WORST_IS_LOWEST = {"coverage"}


def shown_dims(geometry: Geometry) -> tuple[str, ...]:
    """The dimensions of a picture. The others are reduced to their largest value."""
    if geometry.position_names:
        north, east = (geometry.coords[name].dims for name in geometry.position_names)
        return tuple(map(str, dict.fromkeys((*north, *east))))
    return tuple(dim for dim in geometry.dims if geometry.sizes[dim] > 1)[-2:] or geometry.dims[-1:]


def _factors(geometry: Geometry, side: int) -> list[int]:
    shown = shown_dims(geometry)
    if len(shown) == 1:
        # The order of a mesh's points says nothing about where they are, so they cannot be pooled by it.
        side = geometry.cells if geometry.position_names else _SERIES_POINTS
    return [ceil(size / side) if dim in shown else size for dim, size in geometry.sizes.items()]


def pooled(values: Array, window: Window, factors: list[int], combine: Any) -> tuple[Window, Array]:
    """Pool the trailing axes into blocks that start at multiples of the factors."""
    target = []
    for axis, (part, factor) in enumerate(zip(window, factors, strict=True), values.ndim - len(window)):
        target.append(slice(part.start // factor, (part.stop - 1) // factor + 1))
        if factor > 1:
            starts = np.maximum(np.arange(target[-1].start, target[-1].stop) * factor - part.start, 0)
            values = combine.reduceat(values, starts, axis=axis)
    return tuple(target), values


def _combine(name: str) -> Any:
    return np.fmin if name in _WORST_IS_LOWEST else np.fmax


def pool_tile(
    tile: int, store: FieldStore, names: Sequence[str], factors: list[int]
) -> dict[str, tuple[Window, Array]]:
    window = store.tiling.window(tile)
    return {name: pooled(store.array(name)[(..., *window)], window, factors, _combine(name)) for name in names}


def coarse_geometry(geometry: Geometry, factors: list[int]) -> Geometry:
    """Blocks lie at their centres, evenly spaced even where the last block is short."""
    by_dim = dict(zip(geometry.dims, factors, strict=True))
    coords = {}
    for name, coord in geometry.coords.items():
        coords[name] = coord.isel({dim: slice(None, None, by_dim[str(dim)]) for dim in coord.dims})
        if name in (geometry.map_dims or ()):
            step = (float(coord.values[-1]) - float(coord.values[0])) / (coord.size - 1)
            coords[name] = coords[name].astype(float) + step * (by_dim[name] - 1) / 2
    shape = tuple(ceil(size / factor) for size, factor in zip(geometry.shape, factors, strict=True))
    return replace(geometry, shape=shape, coords=coords)


def overview(pool: Pool, store: FieldStore, names: Sequence[str], side: int) -> xr.Dataset:
    """The named variables over the shown dimensions, at most `side` blocks along each."""
    factors = _factors(store.geometry, side)
    coarse, stored = coarse_geometry(store.geometry, factors), store.dataset()
    values = {
        name: np.full((*stored[name].shape[: -len(factors)], *coarse.shape), np.nan, stored[name].dtype)
        for name in names
    }
    for _, found in pool.map(pool_tile, range(len(store.tiling)), store, names, factors):
        for name, (window, block) in found.items():
            values[name][(..., *window)] = _combine(name)(values[name][(..., *window)], block)
    leading = {str(dim) for name in names for dim in stored[name].dims} - set(coarse.dims)
    coords = coarse.coords | {dim: stored[dim].variable for dim in leading}
    dataset = xr.Dataset({name: (stored[name].dims, values[name], stored[name].attrs) for name in names}, coords)
    return _shown(dataset, store.geometry, factors)


def overview_of(dataset: xr.Dataset, example: str) -> xr.Dataset:
    """The same view, at full size, of fields in memory. `example` has just the field's dimensions."""
    if not dataset[example].dims:
        dataset = dataset.expand_dims("output", axis=-1)
    geometry = Geometry.of(dataset[example])
    hidden = [dim for dim in geometry.dims if dim not in shown_dims(geometry)]
    fields = dataset[[name for name, array in dataset.data_vars.items() if set(geometry.dims) <= set(array.dims)]]
    if hidden:
        worst = {
            name: (array.min if name in _WORST_IS_LOWEST else array.max)(hidden, keep_attrs=True)
            for name, array in fields.items()
        }
        fields = xr.Dataset(worst).expand_dims(hidden)
    return _shown(fields, geometry, [1] * len(geometry.dims))


def _shown(dataset: xr.Dataset, geometry: Geometry, factors: list[int]) -> xr.Dataset:
    shown = shown_dims(geometry)
    hidden = [dim for dim in geometry.dims if dim not in shown]
    dataset = dataset.isel(dict.fromkeys(hidden, 0), drop=True).transpose(..., *shown)
    block = max(factor for dim, factor in zip(geometry.dims, factors, strict=True) if dim in shown)
    return dataset.assign_attrs(block=block, reduced=[dim for dim in hidden if geometry.sizes[dim] > 1])
