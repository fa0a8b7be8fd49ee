"""Small pictures of large stored fields: the largest value in each block of cells, or in each pixel."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr

from ..cluster.pool import Pool
from ..formats.maps import positions_crs
from ..geometry import MOST_GROUPS, Geometry, Window, whole, window_shape
from ..gp.arrays import Array
from ..store.fields import FieldStore
from ..surface.canvas import Canvas, picture_pixels
from ..surface.cells import Pixels, Surface, surface_of

_SERIES_POINTS, _NOTEBOOK_SIDE = 2000, 500
_VALUES_AT_ONCE, _TILES_TO_A_TASK = 1 << 20, 8
_WORST_IS_LOWEST = {"coverage"}
Wanted = Mapping[str, Window]
"""For each variable, the part of its leading dimensions to read."""


def shown_dims(geometry: Geometry) -> tuple[str, ...]:
    """The dimensions of the picture of an even grid, or of cells with no positions. The others are reduced."""
    return (
        geometry.map_dims or tuple(dim for dim in geometry.dims if geometry.sizes[dim] > 1)[-2:] or geometry.dims[-1:]
    )


def _factors(geometry: Geometry, side: int) -> list[int]:
    shown = shown_dims(geometry)
    side = _SERIES_POINTS if len(shown) == 1 else side
    return [ceil(size / side) if dim in shown else size for dim, size in geometry.sizes.items()]


def drawn_geometry(geometry: Geometry, surface: Surface, pixels: Pixels) -> Geometry:
    """The field's other dimensions, and then the pixels' rows and columns."""
    others = reduce(Geometry.without, surface.dims, geometry)
    others = others.renamed({name: f"{name}_" for name in "yx"})
    units = (
        {"units": "degrees"}
        if surface.geographic
        else {key: surface.x.attrs[key] for key in surface.x.attrs.keys() & {"units"}}
    )
    coords = others.coords | {"y": xr.Variable("y", pixels.y, units), "x": xr.Variable("x", pixels.x, units)}
    return Geometry(
        (*others.dims, "y", "x"), (*others.shape, *pixels.shape), coords, positions_crs(geometry), geometry.units
    )


@dataclass(frozen=True)
class _Drawing:
    """Cells that are no even grid, on their way to being one."""

    geometry: Geometry
    surface: Surface
    canvas: Canvas

    @classmethod
    def of(cls, geometry: Geometry, side: int) -> "_Drawing | None":
        surface = None if geometry.map_dims else surface_of(geometry)
        return cls(geometry, surface, Canvas.of(surface, picture_pixels(surface, side))) if surface else None

    def part(self, name: str, values: Array, window: Window) -> tuple[Array, Array]:
        """The pixels that a window's cells show in, and their worst values for each map."""
        dims, plane = self.geometry.dims, self.surface.dims
        hidden = tuple(at - len(dims) for at, dim in enumerate(dims) if dim not in plane)
        values = _combine(name).reduce(values, axis=hidden).reshape(*values.shape[: -len(dims)], -1)
        pixels, cells = self.canvas.pairs(self.surface, tuple(window[dims.index(dim)] for dim in plane))
        order = np.argsort(pixels)
        shown, starts = np.unique(pixels[order], return_index=True)
        return shown, _combine(name).reduceat(values[..., cells[order]], starts, axis=-1) if len(shown) else values[
            ..., :0
        ]

    def frame(self) -> xr.Dataset:
        """The picture's coordinates and attributes."""
        geometry, pixels = self.geometry, self.canvas.pixels
        coords = drawn_geometry(geometry, self.surface, pixels).coords
        hidden = [dim for dim in geometry.dims if dim not in self.surface.dims and geometry.sizes[dim] > 1]
        block = ceil(np.sqrt(np.prod(self.surface.shape) / max(1, np.sum(self.canvas.owners >= 0))))
        return xr.Dataset(coords={dim: coords[dim] for dim in "yx"}, attrs={"block": block, "reduced": hidden})


def _drawn(
    frame: xr.Dataset, fields: xr.Dataset, field_dims: int, parts: Iterable[list[tuple[str, Array, Array]]]
) -> xr.Dataset:
    shape = frame.sizes["y"], frame.sizes["x"]
    flat = {
        name: np.full((*each.shape[:-field_dims], np.prod(shape)), np.nan, each.dtype) for name, each in fields.items()
    }
    for part in parts:
        for name, pixels, values in part:
            flat[name][..., pixels] = _combine(name)(flat[name][..., pixels], values)
    for key, each in fields.items():
        leading = each.dims[:-field_dims]
        frame[key] = (*leading, "y", "x"), flat[key].reshape(*each.shape[:-field_dims], *shape), each.attrs
        frame = frame.assign_coords({dim: each[dim].variable for dim in leading})
    return frame


def drawing_of(store: FieldStore, side: int) -> _Drawing | None:
    return _Drawing.of(store.geometry, side)


def _wanted(fields: xr.Dataset, field_dims: int, only: Mapping[str, slice]) -> Wanted:
    return {
        str(name): tuple(only.get(str(dim), slice(0, each.sizes[dim])) for dim in each.dims[:-field_dims])
        for name, each in fields.items()
    }


def _windows(store: FieldStore, tiles: range, wanted: Wanted) -> Iterator[tuple[str, Window, Array]]:
    """Pieces of each field that hold all its wanted maps, of a size that is quick to read."""
    for name, maps in wanted.items():
        for _, window in store.tiling.bands(tiles, _VALUES_AT_ONCE // prod(window_shape(maps))):
            yield name, window, store.array(name)[(*maps, *window)]


def draw_tiles(tiles: range, store: FieldStore, wanted: Wanted, drawing: _Drawing) -> list[tuple[str, Array, Array]]:
    return [(name, *drawing.part(name, values, window)) for name, window, values in _windows(store, tiles, wanted)]


def pooled(values: Array, window: Window, factors: list[int], combine: Any) -> tuple[Window, Array]:
    """Pool the trailing axes into blocks that start at multiples of the factors."""
    target = []
    for axis, (part, factor) in enumerate(zip(window, factors, strict=True), values.ndim - len(window)):
        target.append(slice(part.start // factor, (part.stop - 1) // factor + 1))
        if factor > 1:
            starts = np.maximum(np.arange(target[-1].start, target[-1].stop) * factor - part.start, 0)
            values = _reduced(combine, values, starts, axis)
    return tuple(target), values


def _reduced(combine: Any, values: Array, starts: Array, axis: int) -> Array:
    """`reduceat` is slow along any axis but the last."""
    if axis == values.ndim - 1:
        return combine.reduceat(values, starts, axis=axis)  # type: ignore[no-any-return]
    return np.stack([combine.reduce(part, axis=axis) for part in np.split(values, starts[1:], axis)], axis)


def _combine(name: str) -> Any:
    return np.fmin if name in _WORST_IS_LOWEST else np.fmax


def pool_tiles(tiles: range, store: FieldStore, wanted: Wanted, factors: list[int]) -> list[tuple[str, Window, Array]]:
    return [
        (name, *pooled(values, window, factors, _combine(name)))
        for name, window, values in _windows(store, tiles, wanted)
    ]


def pooled_fields(pool: Pool, store: FieldStore, wanted: Wanted, factors: list[int]) -> dict[str, Array]:
    """The worst value in each block of so many cells along each dimension."""
    shape = [ceil(size / factor) for size, factor in zip(store.tiling.shape, factors, strict=True)]
    values = {
        name: np.full((*window_shape(maps), *shape), np.nan, store.array(name).dtype) for name, maps in wanted.items()
    }
    # A tile is read sooner than a task is sent.
    tasks = min(max(2 * pool.size, len(store.tiling) // _TILES_TO_A_TASK), MOST_GROUPS)
    for _, found in pool.map(pool_tiles, store.tiling.groups(tasks), store, wanted, factors):
        for name, window, block in found:
            values[name][(..., *window)] = _combine(name)(values[name][(..., *window)], block)
    return values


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


def overview(
    pool: Pool, store: FieldStore, names: Sequence[str], side: int, only: Mapping[str, slice] | None = None
) -> xr.Dataset:
    """The named variables over the shown dimensions, at most `side` blocks along each. `only` picks some maps."""
    stored = store.dataset()[list(names)].isel(only or {})
    wanted = _wanted(stored, len(store.tiling.shape), only or {})
    if store.geometry.position_names and not store.geometry.map_dims:
        drawing = pool.broadcast(drawing_of, store, side)
        parts = pool.map(draw_tiles, store.tiling.groups(), store, wanted, drawing)
        (frame,) = pool.gather([pool.submit(_Drawing.frame, drawing)])
        return _drawn(frame, stored, len(store.tiling.shape), (part for _, part in parts))
    factors = _factors(store.geometry, side)
    coarse, values = coarse_geometry(store.geometry, factors), pooled_fields(pool, store, wanted, factors)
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
    if drawing := _Drawing.of(geometry, _NOTEBOOK_SIDE):
        part = [
            (str(name), *drawing.part(str(name), each.values, whole(geometry.shape))) for name, each in fields.items()
        ]
        return _drawn(drawing.frame(), fields, len(geometry.dims), [part])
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
