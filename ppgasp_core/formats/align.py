"""Brings a field onto another's cells: by turning it over where that is exact, by resampling on request."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..geometry import Geometry, Window, coordinate_tolerance, window_shape
from .crs import parse_crs, same_crs
from .field import Field
from .times import time_dims


class Mismatch(InputError):
    """A readable file that does not lie on the same cells as the others."""


def align(field: Field, target: Geometry, resample: str | None = None) -> Field:
    own = field.geometry
    if own.units and target.units and unit_name(own.units) != unit_name(target.units):
        raise Mismatch(f"its units are {own.units!r}, but the runs have {target.units!r}. Convert it")
    field = _in_order(field, target)
    difference = _difference(field, target)
    if difference is None:
        for dim in target.dims:
            if _reversed(field.geometry, target, dim):
                field = field.flip(dim)
        return replace(field, geometry=target)
    on_maps = field.geometry.dims == field.geometry.map_dims == target.dims == target.map_dims
    if resample and on_maps:
        return _resampled(field, target, resample)
    cure = ', or set resample = "bilinear" (or "nearest", "average", "max")' if on_maps else ""
    raise Mismatch(f"{difference}. Write it on the same cells{cure}")


def spread(field: Field, target: Geometry, resample: str | None = None) -> Field:
    """A map on the target's cells, the same at every step of the target's other dimensions."""
    for dim in time_dims(field.geometry):
        if field.geometry.sizes[dim] == 1 and target.sizes.get(dim) != 1:
            field = field.select(dim, 0)
    own, flat = field.geometry, replace(target, units=None)
    if field.named and set(own.dims) <= set(target.dims):
        kept = own.dims
    else:
        placed = {dim for name in target.position_names or () for dim in target.coords[name].dims}
        kept = tuple(map(str, placed)) if len(placed) == len(own.dims) else target.dims[-len(own.dims) :]
    for dim in set(target.dims) - set(kept):
        flat = flat.without(dim)
    aligned = align(field, flat, resample)

    def read(window: Window) -> Any:
        parts, sizes = dict(zip(target.dims, window, strict=True)), window_shape(window)
        shape = [size if dim in flat.dims else 1 for dim, size in zip(target.dims, sizes, strict=True)]
        return np.broadcast_to(aligned.read(tuple(parts[dim] for dim in flat.dims)).reshape(shape), sizes)

    block = aligned.block and tuple(
        aligned.block[flat.dims.index(dim)] if dim in flat.dims else size for dim, size in target.sizes.items()
    )
    return replace(aligned, geometry=target, read=read, block=block)


def unit_name(units: str) -> str:
    name = units.strip()
    return "m" if name.lower() in ("meter", "meters", "metre", "metres") else name


def _in_order(field: Field, target: Geometry) -> Field:
    """The field with the target's names and order of dimensions, as far as they can be told."""
    own = field.geometry
    if len(own.dims) != len(target.dims):
        return field
    if set(own.dims) != set(target.dims) or not field.named:
        names = dict(zip(own.map_dims, target.map_dims, strict=True)) if own.map_dims and target.map_dims else {}
        names |= {dim: dim for dim in own.dims if field.named and dim in target.dims and dim not in names}
        spare = [dim for dim in target.dims if dim not in names.values()]
        names |= dict(zip([dim for dim in own.dims if dim not in names], spare, strict=True))
        field = replace(field, geometry=own.renamed(names))
    return field if field.geometry.dims == target.dims else field.transpose(target.dims)


def _same(one: Any, other: Any) -> bool:
    if one.shape != other.shape:
        return False
    # Far cheaper than the tolerance, on a large mesh.
    if one.dtype == other.dtype and np.array_equal(one, other):
        return True
    if one.dtype.kind in "iuf" and other.dtype.kind in "iuf":
        return bool(np.allclose(one, other, rtol=0, atol=coordinate_tolerance(one, other), equal_nan=True))
    return bool((one.astype(str) == other.astype(str)).all())


def _reversed(own: Geometry, target: Geometry, dim: str) -> bool:
    one, other = own.axis(dim), target.axis(dim)
    return one is not None and other is not None and not _same(other, one) and _same(other, one[::-1])


def _difference(field: Field, target: Geometry) -> str | None:
    own = field.geometry
    if own.crs and target.crs and not same_crs(own.crs, target.crs):
        return f"its coordinate system is {own.crs[:60]}, but the runs have {target.crs[:60]}"
    cells = f"its cells are {own.describe()}, but the runs have {target.describe()}"
    if own.shape != target.shape:
        return f"it has another resolution or extent: {cells}"
    flips = {dim: slice(None, None, -1) for dim in target.dims if _reversed(own, target, dim)}
    for name, wanted in target.coords.items():
        if name in own.coords and set(own.coords[name].dims) == set(wanted.dims):
            found = own.coords[name].isel(flips, missing_dims="ignore").transpose(*wanted.dims)
            if not _same(wanted.values, found.values):
                if wanted.dtype.kind not in "iuf":
                    theirs, ours = listing(found.values, 5), listing(wanted.values, 5)
                    return f"its {name} labels are {theirs}, but the runs have {ours}"
                return f"its {name} coordinates differ: {cells}{_half_cell_hint(own, target, name)}"
    # Meshes and curved grids whose positions go by other names, such as x and mesh2d_face_x.
    for name, wanted_name in zip(own.position_names or (), target.position_names or (), strict=False):
        found, wanted = own.coords[name], target.coords[wanted_name]
        alike = wanted_name not in own.coords and found.dims == wanted.dims and name not in own.dims
        if alike and not _same(wanted.values, found.isel(flips, missing_dims="ignore").values):
            return f"its {name} coordinates differ from the runs' {wanted_name}"
    return None


def _half_cell_hint(own: Geometry, target: Geometry, name: str) -> str:
    one, other = own.axis(name), target.axis(name)
    if one is None or other is None or len(other) < 2:
        return ""
    shift = abs(float(one.min()) - float(other.min())) / (abs(float(other[1]) - float(other[0])) or 1)
    return " (half a cell apart: one header gives a corner where it means a centre)" * (abs(shift - 0.5) < 0.01)


def affine(geometry: Geometry) -> Any:
    """From (column, row) to (east, north), in the order in which the cells are stored."""
    from rasterio.transform import Affine

    assert geometry.map_dims is not None
    y, x = (geometry.axis(dim).astype(float) for dim in geometry.map_dims)
    dy, dx = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (y, x))
    return Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)


def _resampled(field: Field, target: Geometry, method: str) -> Field:
    """Cells that the file does not reach become no-data."""
    from rasterio.warp import Resampling, reproject

    # GDAL wants a coordinate system even where the grids have none; any shared one will do.
    shared = field.geometry.crs or target.crs or "EPSG:3857"
    values = np.full(target.shape, np.nan, field.dtype)
    reproject(
        np.ascontiguousarray(field.values(), field.dtype),
        values,
        src_transform=affine(field.geometry),
        dst_transform=affine(target),
        src_crs=parse_crs(shared),
        dst_crs=parse_crs(target.crs or shared),
        src_nodata=np.nan,
        dst_nodata=np.nan,
        resampling=Resampling[method],
    )
    if np.isnan(values).all():
        raise Mismatch(
            f"none of it lies on the runs' grid: its cells are {field.geometry.describe()}. Check its coordinates"
        )
    return Field.of(
        values,
        target,
        notes=(*field.notes, f"Some runs were resampled ({method}) onto the first run's grid."),
    )
