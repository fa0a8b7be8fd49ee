"""NetCDF, HDF5 and Zarr, through xarray."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .. import files
from ..errors import InputError, listing, nearest
from ..geometry import Geometry, Window
from .crs import crs_name
from .field import (
    MOST_CELLS,
    ZERO_NODATA_NOTE,
    Field,
    Request,
    blank,
    check_size,
    float_type,
    is_id_name,
    label_names,
    with_labels,
)

RUN_DIMS = ("run", "runs", "member", "realization", "realisation", "ensemble", "sample", "simulation")
_POSITIONS = {"x", "y", "lon", "lat", "longitude", "latitude", "easting", "northing", "time"}
_FILL_KEYS = ("_FillValue", "missing_value")
_RAW: dict[str, Any] = {"decode_cf": False, "chunks": None, "cache": False, "create_default_indexes": False}


@contextmanager
def open_netcdf(path: str, request: Request) -> Iterator[Field]:
    """NetCDF of any version, and plain HDF5. A variable in a group is named group/variable."""
    import netCDF4

    with netCDF4.Dataset(path) as root:
        _check_classic_length(path, root)
        names = list(_variable_paths(root, ""))
    wanted = (request.variable or "").strip("/")
    groups = {name.rpartition("/")[0] for name in names if not wanted or name == wanted or name.endswith(f"/{wanted}")}
    if len(groups) != 1 and (wanted or "" not in groups):
        raise _choice_error(names, request.variable)
    group = "" if "" in groups else groups.pop()
    with xr.open_dataset(path, engine="netcdf4", group=group or None, **_RAW) as raw:
        yield _field(raw, replace(request, variable=wanted.rpartition("/")[2] or None))


def _variable_paths(group: Any, prefix: str) -> Iterator[str]:
    yield from (prefix + name for name in group.variables)
    for name, child in group.groups.items():
        yield from _variable_paths(child, f"{prefix}{name}/")


def _check_classic_length(path: str, root: Any) -> None:
    """The NetCDF library reads zeros past the end of a cut-off classic file."""
    if not root.data_model.startswith("NETCDF3"):
        return
    need = sum(variable.size * variable.dtype.itemsize for variable in root.variables.values())
    complete = os.path.getsize(path) > need
    if complete and root.data_model != "NETCDF3_64BIT_DATA":
        from scipy.io import netcdf_file

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                netcdf_file(path, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                complete = False
    if not complete:
        raise InputError("it is cut off: it is shorter than its header promises. Copy or run it again")


@contextmanager
def open_zarr(path: str, request: Request) -> Iterator[Field]:
    import zarr

    _refuse_pickles(path)
    node = zarr.open(path, mode="r")
    labels: dict[str, Any] = {}
    if isinstance(node, zarr.Group):
        arrays = dict(node.arrays())
        if arrays and all(_zarr_dims(array) is not None or not array.shape for array in arrays.values()):
            with xr.open_dataset(path, engine="zarr", consolidated=False, **_RAW) as raw:
                yield _field(raw, request)
            return
        labels = {name: arrays[name][:] for name in label_names(arrays, request) if arrays[name].ndim == 1}
        node = arrays[choose_name([name for name in arrays if name not in labels], request.variable)]
    dims, array = _zarr_dims(node), node
    geometry = Geometry(dims, node.shape) if dims else Geometry.unnamed(node.shape)
    fill: Any = node.attrs.get("_FillValue")
    nodata = fill if isinstance(fill, int | float) else None
    field = Field(geometry, float_type(node.dtype), lambda window: blank(array[window], nodata), named=bool(dims))
    yield with_labels(field, labels, request)


def _zarr_dims(array: Any) -> tuple[str, ...] | None:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(dims) if dims and all(dims) else None


def _refuse_pickles(path: str) -> None:
    def pickled(node: Any) -> bool:
        if isinstance(node, dict):
            return "pickle" in str(node.get("id", node.get("name"))).lower() or any(map(pickled, node.values()))
        return isinstance(node, list) and any(map(pickled, node))

    for name in files.tree(path):
        metadata = files.name_of(name) in (".zarray", ".zmetadata", "zarr.json")
        if metadata and pickled(json.loads(files.read_bytes(files.join(path, name)))):
            raise InputError(f"{name} uses the pickle codec, which can run code. Save the store without it")


def choose_name(names: list[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    raise _choice_error(names, wanted)


def _choice_error(names: list[str], wanted: str | None) -> InputError:
    if not names:
        return InputError("it holds no numeric array. Check that it is the simulator's output")
    if wanted:
        return InputError(f"it has no variable {wanted!r}. {nearest(wanted, names)}")
    return InputError(f'it holds several variables ({listing(names)}). Name one: variable = "{names[0]}"')


def _field(raw: xr.Dataset, request: Request) -> Field:
    if max(raw.sizes.values(), default=0) > MOST_CELLS:
        check_size(tuple(raw.sizes.values()))
    zero_filled = {name for name, variable in raw.variables.items() if _drop_zero_fill(variable.attrs)}
    dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
    dataset = dataset.set_coords([name for name in dataset.data_vars if _is_label(dataset[name], request)])
    array = dataset[choose_name(_outputs(dataset, request), request.variable)]
    geometry = Geometry.of(array, _crs(dataset, array))
    named = not any(dim.startswith("phony_dim") for dim in geometry.dims)

    def read(window: Window) -> Any:
        return np.asarray(array.variable[window].values)

    notes = (ZERO_NODATA_NOTE,) * (array.name in zero_filled)
    # With no variable named, another file's only variable might be something else.
    quantity = None if request.variable or request.stacked else f"variable:{array.name}"
    field = Field(geometry, float_type(array.dtype), read, named=named, quantity=quantity, notes=notes)
    if named:
        return field
    unnamed = replace(Geometry.unnamed(array.shape), crs=geometry.crs, units=geometry.units)
    labels = {
        name: dataset[name].values
        for name in label_names(map(str, dataset.variables), request)
        if dataset[name].ndim == 1
    }
    return with_labels(replace(field, geometry=unnamed), labels, request)


def _drop_zero_fill(attrs: dict[Any, Any]) -> bool:
    keys = [key for key in _FILL_KEYS if np.all(attrs.get(key, 1) == 0) and not attrs.get("add_offset")]
    for key in keys:
        del attrs[key]
    return bool(keys)


def _is_label(array: xr.DataArray, request: Request) -> bool:
    name = str(array.name).lower()
    labels = name in _POSITIONS or name.endswith(("_x", "_y")) or name == request.id_column.lower() or is_id_name(name)
    return labels and array.ndim == 1 and array.name != request.variable


def _outputs(dataset: xr.Dataset, request: Request) -> list[str]:
    """The variables that could be the simulator's output."""
    arrays = {
        str(name): array for name, array in dataset.data_vars.items() if array.ndim and array.dtype.kind in "biuf"
    }
    if request.variable:
        return list(arrays)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    arrays = {name: array for name, array in arrays.items() if name not in bounds and "cf_role" not in array.attrs}
    if len(arrays) > 1:
        arrays = {name: array for name, array in arrays.items() if name.lower() not in _POSITIONS} or arrays
    run_dims = {*RUN_DIMS, request.id_column.lower()}
    stacks = [name for name, a in arrays.items() if a.ndim > 1 and run_dims & {str(dim).lower() for dim in a.dims}]
    return stacks if request.stacked and stacks else list(arrays)


def _crs(dataset: xr.Dataset, array: xr.DataArray) -> str | None:
    mapping = dataset.variables.get(array.attrs.get("grid_mapping", "spatial_ref"))
    for attrs in (mapping.attrs if mapping is not None else {}, array.attrs, dataset.attrs):
        for key in ("crs_wkt", "spatial_ref", "crs"):
            if isinstance(attrs.get(key), str):
                return crs_name(attrs[key])
    return None
