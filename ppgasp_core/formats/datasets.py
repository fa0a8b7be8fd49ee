"""NetCDF, HDF5 and Zarr, through xarray."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from .. import files
from ..errors import ChoiceError, InputError, listing, nearest
from ..geometry import Geometry
from .field import (
    MOST_CELLS,
    RUN_DIMS,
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
from .hecras import area_variables, hecras_field
from .meshes import OWN_LAYOUTS
from .packing import loaded, stored_block, unpacked, unpacked_type, zero_filled
from .positions import named_pair, placed, positions_once, with_positions

_POSITIONS = {"x", "y", "lon", "lat", "longitude", "latitude", "easting", "northing", "time"}
_RAW: dict[str, Any] = {"decode_cf": False, "chunks": None, "cache": False, "create_default_indexes": False}


@contextmanager
def open_netcdf(path: str, request: Request) -> Iterator[Field]:
    """NetCDF of any version, and plain HDF5. A variable in a group is named group/variable."""
    import netCDF4

    with warnings.catch_warnings():
        # HEC-RAS has tables of types that NetCDF lacks, and that we do not need.
        warnings.filterwarnings("ignore", ".*unsupported.*skipping")
        root = netCDF4.Dataset(path)
    with root:
        _check_classic_length(path, root)
        names = list(_variable_paths(root, ""))

        def find(wanted: str) -> xr.Variable:
            group, _, name = _full_path(names, wanted).rpartition("/")
            return _variable(root[group] if group else root, name)

        if chosen := area_variables(names, request):
            yield hecras_field(chosen, names, find, root.__dict__)
            return
        if request.variable:
            group, _, variable = _full_path(names, request.variable).rpartition("/")
        else:
            # Axes at the root may serve an output in a group.
            groups, variable = {name.rpartition("/")[0] for name in names if name not in root.dimensions} or {""}, None
            if len(groups) != 1 and "" not in groups:
                raise _choice_error(names, None)
            group = min(groups)
        raw = _dataset(root[group] if group else root)
        yield _field(raw, replace(request, variable=variable), find)


def _full_path(names: list[str], wanted: str) -> str:
    wanted = wanted.strip("/")
    found = [wanted] if wanted in names else [name for name in names if name.endswith(f"/{wanted}")]
    if len(found) != 1:
        raise _choice_error(found, None) if found else _choice_error(names, wanted)
    return found[0]


def _variable(group: Any, name: str) -> xr.Variable:
    """As it is stored, and not yet read."""
    return xr.backends.NetCDF4DataStore(group).open_store_variable(name, group.variables[name])  # type: ignore[no-any-return]


def _dataset(group: Any) -> xr.Dataset:
    """A group's variables and those above it, where CF lets coordinates lie."""
    variables: dict[str, xr.Variable] = {}
    sizes: dict[Any, int] = {}
    attrs: dict[str, Any] = {}
    while group is not None:
        attrs = group.__dict__ | attrs
        for name in group.variables:
            variable = _variable(group, name)
            if name not in variables and all(sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
                variables[name], sizes = variable, sizes | dict(variable.sizes)
        group = group.parent
    _check_sizes(sizes)
    # ADCIRC has scalars named like its dimensions, which xarray refuses.
    return xr.Dataset({name: each for name, each in variables.items() if each.ndim or name not in sizes}, attrs=attrs)


def _check_sizes(sizes: Any) -> None:
    if max(sizes.values(), default=0) > MOST_CELLS:
        check_size(tuple(sizes.values()))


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
    root = node

    def find(wanted: str) -> xr.Variable:
        members = root.members(max_depth=None) if isinstance(root, zarr.Group) else ()
        stored = {name: member for name, member in members if isinstance(member, zarr.Array)}
        found = stored[_full_path(list(stored), wanted)]
        attrs = {key: value for key, value in found.attrs.items() if key != "_ARRAY_DIMENSIONS"}
        return xr.Variable(_zarr_dims(found) or [f"phony_dim_{at}" for at in range(found.ndim)], found[...], attrs)

    if isinstance(node, zarr.Group):
        arrays = dict(node.arrays())
        if arrays and all(_zarr_dims(array) is not None or not array.shape for array in arrays.values()):
            with xr.open_dataset(path, engine="zarr", consolidated=False, **_RAW) as raw:
                _check_sizes(raw.sizes)
                yield _field(raw, request, find)
            return
        labels = {name: arrays[name][:] for name in label_names(arrays, request) if arrays[name].ndim == 1}
        node = arrays[
            choose_name(
                [name for name in arrays if name not in {*labels, *(request.coordinates or ())}], request.variable
            )
        ]
    dims, array = _zarr_dims(node), node
    geometry = Geometry(dims, node.shape) if dims else Geometry.unnamed(node.shape)
    fill: Any = node.attrs.get("_FillValue")
    nodata = fill if isinstance(fill, int | float) else None
    field = Field(geometry, float_type(node.dtype), lambda window: blank(array[window], nodata), named=bool(dims))
    field = with_labels(replace(field, block=node.chunks or None), labels, request)
    yield with_positions(field, named_pair(request.coordinates, find)) if request.coordinates else field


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
        return ChoiceError(f"it has no variable {wanted!r}. {nearest(wanted, names)}", names)
    return ChoiceError(f'it holds several variables ({listing(names)}). Name one: variable = "{names[0]}"', names)


def _field(raw: xr.Dataset, request: Request, find: Callable[[str], xr.Variable]) -> Field:
    raw = positions_once(raw, request) if request.stacked else raw
    dataset = xr.decode_cf(raw, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    dataset = dataset.set_coords([name for name in dataset.data_vars if _is_label(dataset[name], request)])
    array = dataset[choose_name(_outputs(dataset, request), request.variable)]
    variable, named = array.variable, not any(str(dim).startswith("phony_dim") for dim in array.dims)
    coords = {
        str(name): loaded(each.variable) for name, each in array.coords.items() if each.dims and name != array.name
    }
    geometry = Geometry(tuple(map(str, array.dims)), array.shape, coords) if named else Geometry.unnamed(array.shape)
    units, meaning = array.attrs.get("units"), str(array.attrs.get("standard_name", array.name)).lower()
    field = Field(
        replace(geometry, units=str(units) if units else None),
        unpacked_type(variable),
        lambda window: unpacked(variable[window]),
        named=named,
        # With no variable named, another file's only variable might be something else.
        quantity=None if request.variable or request.stacked else f"variable:{array.name}",
        notes=(ZERO_NODATA_NOTE,) * zero_filled(variable),
        downward=str(array.attrs.get("positive", "down" * ("depth" in meaning))).lower() == "down",
        block=stored_block(variable),
    )
    if not named:
        labels = [name for name in label_names(map(str, dataset.variables), request) if dataset[name].ndim == 1]
        labels = [name for name in labels if not (request.coordinates and name in ("x", "y"))]
        field = with_labels(field, {name: loaded(dataset[name].variable).values for name in labels}, request)
    return placed(field, dataset, array, request, request.coordinates and named_pair(request.coordinates, find))


def _is_label(array: xr.DataArray, request: Request) -> bool:
    name = str(array.name).lower()
    labels = name in _POSITIONS or name.endswith(("_x", "_y")) or name == request.id_column.lower() or is_id_name(name)
    return labels and array.ndim == 1 and array.name != request.variable


def _outputs(dataset: xr.Dataset, request: Request) -> list[str]:
    """The variables that could be the simulator's output."""
    arrays = {str(name): each for name, each in dataset.variables.items() if each.ndim and each.dtype.kind in "biuf"}
    if request.variable:
        return [name for name in arrays if name not in dataset.dims]
    others = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    others |= {*dataset.coords, *OWN_LAYOUTS, *request.not_columns, *(request.coordinates or ())}
    arrays = {name: array for name, array in arrays.items() if name not in others and "cf_role" not in array.attrs}
    if len(arrays) > 1:
        arrays = {name: array for name, array in arrays.items() if name.lower() not in _POSITIONS} or arrays
    run_dims = {*RUN_DIMS, request.id_column.lower()}
    stacks = [name for name, a in arrays.items() if a.ndim > 1 and run_dims & {str(dim).lower() for dim in a.dims}]
    return stacks if request.stacked and stacks else list(arrays)
