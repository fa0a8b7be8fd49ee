"""The one thing that every reader gives: a lazily read array that knows where its cells are."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry, Window, whole, window_shape

MOST_CELLS = 20_000_000_000
"""Cells in a run: twenty times the largest simulators known to us."""
RUN_DIMS = ("run", "runs", "member", "realization", "realisation", "ensemble", "ens", "sample", "simulation")
_REDUCED_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Request:
    """What the study says about a file's content."""

    variable: str | None = None
    stacked: bool = False
    """The file holds many runs."""
    id_column: str = "run"
    columns: tuple[str, ...] = ()
    not_columns: tuple[str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    coordinates: tuple[str, str] | None = None
    """The variables or columns of the cells' eastings and northings. One name twice has both, as two columns."""
    crs: str | None = None
    """The study's coordinate system, which stands where a file only implies one."""
    beside: bool = False
    """The file is a mask or a ground, so `crs` is not its own, and gives way if the file implies a far other one."""


@dataclass(frozen=True)
class Field:
    geometry: Geometry
    dtype: Any
    read: Callable[[Window], Any]
    """The values in a window, with NaN for declared no-data."""
    windowed: bool = True
    """Reading a window costs far less than reading everything."""
    named: bool = True
    """The names of the dimensions come from the file."""
    quantity: str | None = None
    """What the file says it holds, as "kind of name:name". Only names of one kind can be compared."""
    notes: tuple[str, ...] = ()
    downward: bool = False
    """The file says that the values count downwards, as a depth does."""
    block: tuple[int, ...] | None = None
    """The shape of the pieces that the file is compressed in, each of which is decoded whole."""

    @classmethod
    def of(cls, values: Any, geometry: Geometry | None = None, **details: Any) -> "Field":
        """A field that is already in memory."""
        named = geometry is not None
        geometry = geometry or Geometry.unnamed(values.shape)
        return cls(geometry, float_type(values.dtype), values.__getitem__, False, named, **details)

    def values(self) -> Any:
        return self.read(whole(self.geometry.shape))

    def select(self, dim: str, index: int) -> "Field":
        axis = self.geometry.dims.index(dim)

        def read(window: Window) -> Any:
            return self.read((*window[:axis], slice(index, index + 1), *window[axis:])).squeeze(axis)

        rest = self.geometry.without(dim)
        # Files that were joined into a stack often have their positions once for each run.
        placed = (name for name in self.geometry.position_names or () if name not in rest.coords)
        kept = {name: coord.isel({dim: index}) for name in placed if (coord := self.geometry.coords[name]).ndim > 1}
        return replace(self, geometry=replace(rest, coords=rest.coords | kept), read=read, block=self._without(axis))

    def _without(self, axis: int) -> tuple[int, ...] | None:
        return self.block and self.block[:axis] + self.block[axis + 1 :]

    def reduce(self, dim: str, how: str) -> "Field":
        """Reduce over a dimension, a few steps at a time. Steps with no-data are skipped, except by "last"."""
        axis, length = self.geometry.dims.index(dim), self.geometry.sizes[dim]
        if how == "last":
            return self.select(dim, length - 1)
        combine = {"max": np.fmax, "min": np.fmin, "sum": np.add, "mean": np.add}[how]

        def read(window: Window) -> Any:
            step, total, counts = max(1, _REDUCED_AT_ONCE // prod(window_shape(window))), None, 0
            for start in range(0, length, step):
                steps = self.read((*window[:axis], slice(start, min(start + step, length)), *window[axis:]))
                if combine is np.add:
                    counts += np.sum(~np.isnan(steps), axis=axis)
                    steps = np.where(np.isnan(steps), 0, steps)
                part = combine.reduce(steps, axis=axis, dtype=float)
                total = part if total is None else combine(total, part)
            if combine is np.add:
                return np.asarray(total) / np.where(counts, counts if how == "mean" else 1, np.nan)
            return np.asarray(total)

        return replace(self, geometry=self.geometry.without(dim), read=read, block=self._without(axis))

    def flip(self, dim: str) -> "Field":
        axis, length = self.geometry.dims.index(dim), self.geometry.sizes[dim]
        coords = {
            name: coord.isel({dim: slice(None, None, -1)}, missing_dims="ignore")
            for name, coord in self.geometry.coords.items()
        }

        def read(window: Window) -> Any:
            mirrored = slice(length - window[axis].stop, length - window[axis].start)
            return np.flip(self.read((*window[:axis], mirrored, *window[axis + 1 :])), axis)

        return replace(self, geometry=replace(self.geometry, coords=coords), read=read)

    def transpose(self, dims: tuple[str, ...]) -> "Field":
        order = [self.geometry.dims.index(dim) for dim in dims]
        geometry = replace(self.geometry, dims=dims, shape=tuple(self.geometry.sizes[dim] for dim in dims))

        def read(window: Window) -> Any:
            return self.read(tuple(window[dims.index(dim)] for dim in self.geometry.dims)).transpose(order)

        return replace(self, geometry=geometry, read=read, block=self.block and tuple(self.block[at] for at in order))

    def mapped(self, change: Callable[[Any], Any]) -> "Field":
        return replace(self, read=lambda window: change(self.read(window)))


def is_id_name(name: str) -> bool:
    return bool(re.fullmatch(r"id|(run|case|sim|simulation|member)[ _-]?(id|no|number)?", name.lower()))


def label_names(names: Iterable[str], request: Request) -> list[str]:
    """Of the arrays in a file without named dimensions, those that would be coordinates."""
    return [
        name
        for name in names
        if name != request.variable and (name in ("x", "y", request.id_column) or is_id_name(name))
    ]


def with_labels(field: Field, labels: dict[str, Any], request: Request) -> Field:
    """Gives an array without named dimensions the run ids, x and y that lie beside it."""
    shape, ids = field.geometry.shape, [name for name in labels if name not in ("x", "y")]
    if not (set(labels) - set(ids) or (ids and request.stacked)):
        return field
    dims = list(Geometry.unnamed(shape[request.stacked :]).dims)
    if request.stacked:
        last = bool(ids) and shape[0] != len(labels[ids[0]]) == shape[-1]
        dims.insert(len(dims) if last else 0, "run")
    coords: dict[str, xr.Variable] = {
        name: xr.Variable(name, labels[name]) for name in ("x", "y") if name in labels and name in dims
    }
    coords |= {name: xr.Variable("output", labels[name]) for name in ("x", "y") if name in labels and "output" in dims}
    coords |= {name: xr.Variable("run", labels[name]) for name in ids if request.stacked}
    for name, coord in coords.items():
        if coord.size != (size := shape[dims.index(str(coord.dims[0]))]):
            raise InputError(f"its array {name} has {coord.size} values, not {size}. Save the output as {tuple(dims)}")
    return replace(field, geometry=replace(field.geometry, dims=tuple(dims), coords=coords), named=True)


def float_type(dtype: Any) -> Any:
    """The smallest float that holds the type's values."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {dtype}, not numbers. Save the output as floats")
    return np.dtype("float32") if np.can_cast(dtype, "float32") else np.dtype("float64")


def check_size(shape: tuple[int, ...], most: int = MOST_CELLS, cure: str = "Check the file's header") -> None:
    cells = prod(shape)
    if cells > most:
        raise InputError(f"it claims {cells:,} cells, and the limit is {most:,}. {cure}")
    if min(shape, default=1) < 1:
        raise InputError(f"it claims the shape {shape}, which holds no cell. Check the file's header")


ZERO_NODATA_NOTE = "The files declare 0 as no-data; those cells were read as real zeros."


def blank(values: Any, nodata: float | None) -> Any:
    """Floats with NaN for the no-data value. Dry cells are data, so a no-data value of 0 blanks nothing."""
    values = np.asarray(values, dtype=float_type(values.dtype))
    if not nodata or np.isnan(nodata):
        return values
    with np.errstate(over="ignore"):
        marker = values.dtype.type(nodata)
    # Headers often print the largest floats with too few digits to match exactly.
    hit = np.isclose(values, marker, rtol=1e-5, atol=0) if abs(nodata) > 1e9 else values == marker
    return np.where(hit, np.nan, values).astype(values.dtype, copy=False)
