"""Where a field's cells are, and how a field is cut into tiles."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr

from .mesh import Mesh
from .portable import netcdf_attributes

Window = tuple[slice, ...]

_EAST_NAMES = {"x", "lon", "longitude", "easting", "east", "xc", "projection_x_coordinate"}
_NORTH_NAMES = {"y", "lat", "latitude", "northing", "north", "yc", "projection_y_coordinate"}
TILE_VALUES = 1 << 23
MOST_GROUPS = 1024
_SMALL_TILE = 2048
_TILES_WANTED = 8


@dataclass(frozen=True)
class Geometry:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    crs: str | None = None
    units: str | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        for name, coord in self.coords.items():
            mixed = coord.dtype == object and len({isinstance(label, str) for label in coord.values.flat}) > 1
            # Zarr gives labels NumPy's variable-width type, which most of NumPy cannot convert.
            values = coord.values.astype(object) if coord.dtype.kind == "T" else coord.values
            values = values.astype(str).astype(object) if mixed else values
            self.coords[name] = xr.Variable(coord.dims, values, netcdf_attributes(coord.attrs))

    @classmethod
    def unnamed(cls, shape: tuple[int, ...]) -> "Geometry":
        known = {0: (), 1: ("output",), 2: ("y", "x"), 3: ("layer", "y", "x")}
        return cls(known.get(len(shape), tuple(f"dim_{axis}" for axis in range(len(shape)))), shape)

    @classmethod
    def of(cls, array: xr.DataArray, crs: str | None = None) -> "Geometry":
        coords = {
            str(name): xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in array.coords.items()
            if coord.dims
        }
        crs, units = crs or array.attrs.get("crs"), array.attrs.get("units")
        return cls(tuple(map(str, array.dims)), array.shape, coords, crs and str(crs), units and str(units))

    @classmethod
    def grid(cls, y: Any, x: Any, crs: str | None = None, units: str | None = None) -> "Geometry":
        """A map, from the coordinates of its cell centres."""
        return cls(("y", "x"), (len(y), len(x)), {"y": xr.Variable("y", y), "x": xr.Variable("x", x)}, crs, units)

    def on_mesh(self, mesh: Mesh) -> "Geometry":
        """With the mesh's centres as the positions x and y, unless there are positions along its dimension."""
        placed = self.position_names and all(self.coords[name].dims == (mesh.dim,) for name in self.position_names)
        centres = {} if placed else dict(zip("xy", mesh.centres(), strict=True))
        return replace(
            self, coords=self.coords | {name: xr.Variable(mesh.dim, at) for name, at in centres.items()}, mesh=mesh
        )

    @property
    def cells(self) -> int:
        return prod(self.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def without(self, dim: str) -> "Geometry":
        sizes = {name: size for name, size in self.sizes.items() if name != dim}
        coords = {name: coord for name, coord in self.coords.items() if dim not in coord.dims}
        mesh = None if self.mesh and self.mesh.dim == dim else self.mesh
        return replace(self, dims=tuple(sizes), shape=tuple(sizes.values()), coords=coords, mesh=mesh)

    def within(self, window: Window) -> "Geometry":
        parts = dict(zip(self.dims, window, strict=True))
        coords = {name: coord.isel(parts, missing_dims="ignore") for name, coord in self.coords.items()}
        return replace(self, shape=window_shape(window), coords=coords, mesh=None)

    def renamed(self, names: dict[str, str]) -> "Geometry":
        def rename(dims: Any) -> tuple[str, ...]:
            return tuple(names.get(dim, dim) for dim in dims)

        coords = {
            names.get(name, name): xr.Variable(rename(coord.dims), coord.values, coord.attrs)
            for name, coord in self.coords.items()
        }
        mesh = self.mesh and replace(self.mesh, dim=names.get(self.mesh.dim, self.mesh.dim))
        return replace(self, dims=rename(self.dims), coords=coords, mesh=mesh)

    def axis(self, dim: str) -> Any:
        """The numeric coordinates along a dimension, or None."""
        coord = self.coords.get(dim)
        return coord.values if coord is not None and coord.ndim == 1 and coord.dtype.kind in "iuf" else None

    @property
    def position_names(self) -> tuple[str, str] | None:
        """The coordinates that give each cell's northing and easting."""
        north, east = self._named(_NORTH_NAMES, "Y"), self._named(_EAST_NAMES, "X")
        return (north, east) if north and east else None

    def _named(self, names: set[str], axis: str) -> str | None:
        def matches(name: str, attrs: dict[Any, Any]) -> bool:
            labels = {name.lower(), str(attrs.get("standard_name"))}
            return bool(labels & names) or attrs.get("axis") == axis or name.lower().endswith(f"_{axis.lower()}")

        found = [name for name, c in self.coords.items() if c.dtype.kind in "iuf" and matches(name, c.attrs)]
        return min(found, key=lambda name: name not in self.dims, default=None)

    @property
    def map_dims(self) -> tuple[str, str] | None:
        """The north and east dimensions, if the cells lie on an even grid with coordinates."""
        names = self.position_names
        if names is None or not all(name in self.dims and _is_even(self.axis(name)) for name in names):
            return None
        return names

    def describe(self) -> str:
        parts = []
        for dim, size in self.sizes.items():
            axis = self.axis(dim)
            parts.append(f"{dim}: {size}" + ("" if axis is None else f" from {axis[0]:.10g} to {axis[-1]:.10g}"))
        return f"({', '.join(parts)})"


def _is_even(axis: Any) -> bool:
    if axis is None or len(axis) < 2:
        return False
    even = np.linspace(float(axis[0]), float(axis[-1]), len(axis))
    return bool(np.abs(axis - even).max() <= coordinate_tolerance(axis) * 10)


def coordinate_tolerance(*axes: Any) -> float:
    """Differences this small are rounding: a thousandth of a cell, or the precision they were stored in."""
    values = np.asarray(axes[0], dtype=float)
    step = np.nanmax(values) - np.nanmin(values)
    precision = max(np.finfo(axis.dtype if axis.dtype.kind == "f" else float).eps for axis in axes)
    return float(max(1e-3 * step / values.size, max(precision, 1e-13) * np.nanmax(np.abs(values))))


@dataclass(frozen=True)
class Tiling:
    """Tiles are slabs, so the cells of each have consecutive numbers in the flattened field."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def with_cells(cls, shape: tuple[int, ...], cells: int) -> "Tiling":
        tile: list[int] = []
        for size in reversed(shape):
            most = max(1, min(size, cells))
            tile.insert(0, ceil(size / ceil(size / most)))
            cells //= size
        return cls(shape, tuple(tile))

    @classmethod
    def for_runs(cls, shape: tuple[int, ...], runs: int, values: int = TILE_VALUES) -> "Tiling":
        """Tiles whose runs fit easily in a worker. They change only when the number of runs doubles."""
        fitting = values >> max(5, (runs - 1).bit_length())
        shared_out = max(_SMALL_TILE, ceil(prod(shape) / _TILES_WANTED))
        return cls.with_cells(shape, max(1, min(fitting, shared_out)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(ceil(size / step) for size, step in zip(self.shape, self.tile, strict=True))

    @property
    def tile_cells(self) -> int:
        return prod(self.tile)

    def __len__(self) -> int:
        return prod(self.counts)

    def window(self, tile: int) -> Window:
        places = zip(np.unravel_index(tile, self.counts), self.tile, self.shape, strict=True)
        return tuple(slice(int(at) * step, min((int(at) + 1) * step, size)) for at, step, size in places)

    def cell_range(self, tile: int) -> slice:
        window = self.window(tile)
        first = int(np.ravel_multi_index([part.start for part in window], self.shape))
        return slice(first, first + prod(window_shape(window)))

    def grouped(self, most: int | None = None) -> "Tiling":
        """Larger slabs of whole tiles, at most so many: a tiling of the grid of tiles."""
        most = most or MOST_GROUPS
        size = ceil(len(self) / most)
        while len(groups := Tiling.with_cells(self.counts, size)) > most:
            size += 1 + size // 16
        return groups

    def groups(self, most: int | None = None) -> list[range]:
        """The tiles of each of those slabs. One task works on a slab, and stores it as a shard."""
        groups = self.grouped(most)
        return [range(tiles.start, tiles.stop) for tiles in map(groups.cell_range, range(len(groups)))]

    def bands(self, tiles: range, cells: int) -> Iterator[tuple[range, Window]]:
        """Cuts consecutive tiles into boxes of up to so many cells."""
        strides = [prod(self.counts[axis:]) for axis in range(len(self.counts) + 1)]
        start = tiles.start
        while start < tiles.stop:
            room = min(tiles.stop - start, max(1, cells // self.tile_cells))
            outer, stride = next(pair for pair in pairwise(strides) if start % pair[1] == 0 and pair[1] <= room)
            band = range(start, start + min(room // stride * stride, outer - start % outer))
            corners = zip(self.window(band[0]), self.window(band[-1]), strict=True)
            yield band, tuple(slice(first.start, last.stop) for first, last in corners)
            start = band.stop


def window_shape(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def whole(shape: tuple[int, ...]) -> Window:
    return tuple(slice(0, size) for size in shape)
