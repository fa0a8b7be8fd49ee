"""Gives a NetCDF variable's cells their places: coordinates, mesh and coordinate system."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry, coordinate_tolerance
from ..mesh import Mesh
from .crs import crs_name, metres_in, parse_crs
from .declared_crs import far_apart, grid_mapping, mapping_crs, stated_crs, unrotated, zone_crs
from .field import RUN_DIMS, Field, Request
from .meshes import OWN_LAYOUTS, Topology, Variables, bounds_mesh, find_topology, read_mesh
from .packing import loaded

Pair = dict[str, xr.Variable]
"""East and then north, by name."""

_NAMES = {"X": "x|xc|lon|longitude|east|easting", "Y": "y|yc|lat|latitude|north|northing"}
_STANDARD = {
    "X": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "Y": ("projection_y_coordinate", "latitude", "grid_latitude"),
}
_DEGREES = {"X": r"degrees?[_ ]?e(ast)?", "Y": r"degrees?[_ ]?n(orth)?"}
_ROTATED_POLE = "rotated_latitude_longitude"
_ROTATED = ("grid_longitude", "grid_latitude")


def _axis(name: str, variable: xr.Variable, prefix: str = "(.*_)?") -> str | None:
    attrs = variable.attrs
    for axis, names in _NAMES.items():
        declared = attrs.get("axis") == axis or attrs.get("standard_name") in _STANDARD[axis]
        in_degrees = re.fullmatch(_DEGREES[axis], str(attrs.get("units")).lower())
        if variable.dtype.kind in "iuf" and (
            declared or in_degrees or re.fullmatch(f"{prefix}({names})", name.lower())
        ):
            return axis
    return None


def _says_degrees(variable: xr.Variable) -> bool:
    standard, units = variable.attrs.get("standard_name"), str(variable.attrs.get("units")).lower()
    return standard not in _ROTATED and (units.startswith("degree") or standard in ("longitude", "latitude"))


def _pair(names: Iterable[str], variables: Mapping[Any, xr.Variable], rank: Callable[[str], Any]) -> list[str]:
    """The best easting, with the best northing of its kind."""
    ranked = sorted(names, key=rank)
    easts, norths = ([name for name in ranked if _axis(name, variables[name]) == axis] for axis in "XY")
    pairs = [[east, north] for east in easts for north in norths]
    return min(pairs, key=lambda pair: len({_says_degrees(variables[name]) for name in pair}), default=[])


def _counts(axis: Any) -> bool:
    return axis.dtype.kind in "iuf" and any(np.array_equal(axis, np.arange(len(axis)) + first) for first in (0, 1))


def _found_pair(dataset: xr.Dataset, array: xr.DataArray, geographic: bool) -> list[str]:
    variables, listed = dataset.variables, str(array.encoding.get("coordinates", "")).split()
    # SFINCS leaves its 2-D x and y among the outputs.
    names = [
        str(name)
        for name, each in variables.items()
        if name != array.name and set(each.dims) <= set(array.dims) and not set(each.dims) <= set(RUN_DIMS)
        if name in array.coords or _axis(str(name), each, prefix="")
    ]

    def rank(name: str) -> tuple[bool, ...]:
        each = variables[name]
        rotated, other_kind = each.attrs.get("standard_name") in _ROTATED, _says_degrees(each) != geographic
        # Axes that count in ones from 0 or 1, without units, only number the cells.
        counts = name in array.dims and "units" not in each.attrs and _counts(each.values)
        plain = _axis(name, each, prefix="")
        return rotated, counts, name not in array.dims, not plain and name not in listed, other_kind

    return _pair(names, variables, rank)


def positions_once(stack: xr.Dataset, request: Request) -> xr.Dataset:
    """Files that were joined into a stack often repeat their positions and mesh for each run."""
    for name, each in list(stack.variables.items()):
        geometric = name in OWN_LAYOUTS or "cf_role" in each.attrs or str(name).endswith("face_nodes")
        repeated = each.ndim > 1 and each.dims[0] in RUN_DIMS and name != request.variable
        if repeated and (geometric or _axis(str(name), each, "(.*(node|face)_)?")):
            first = each[0].load()
            if all(first.equals(each[run]) for run in range(1, len(each))):
                stack = stack.assign({name: first})
    return stack


def placed(field: Field, dataset: xr.Dataset, array: xr.DataArray, request: Request, named: Pair | None) -> Field:
    """`named` are the coordinates that the study names."""
    variables, topology = dataset.variables, find_topology(dataset.variables, array.dims)
    holders = [array.attrs, topology.attrs if topology else {}]
    crs = stated_crs(grid_mapping(dataset, holders, ""), array.attrs, dataset.attrs)
    # Without a system, only longitudes say where on Earth the cells are.
    geographic = parse_crs(crs or request.crs or "EPSG:4326").is_geographic
    pair, mesh = _on_topology(topology, variables, named, geographic) if topology else (named, None)
    if not pair and field.geometry.dims == array.dims:
        pair = {name: loaded(variables[name]) for name in _found_pair(dataset, array, geographic)}
    if not pair or len(pair) != 2:
        return replace(field, geometry=replace(field.geometry, crs=crs))
    (east_name, east), (_, north) = pair.items()
    mapping = grid_mapping(dataset, [*holders, east.attrs], east_name)
    if mapping.get("grid_mapping_name") == _ROTATED_POLE and not _says_degrees(east):
        pair = unrotated(mapping, east, north)
        east, north = pair.values()
    mesh = mesh or (bounds_mesh(east, north, variables) if set(east.dims) <= set(field.geometry.dims) else None)
    field, origin = with_positions(field, pair), _origin(dataset, east, north)
    crs, implied, notes = _systems(mapping, array.attrs, dataset.attrs, east, north)
    if request.crs and not crs:
        crs, guessed, notes = crs_name(request.crs), bool(notes), ()
        middle = np.add([np.nanmean(east.values), np.nanmean(north.values)], origin)
        doubt = implied and implied != crs and not guessed
        if implied and doubt and far_apart(implied, middle * _scale(east, implied), crs, middle * _scale(east, crs)):
            notes = (f"The files' positions seem to be in {implied[:60]}, but were read as {crs[:60]}. Check crs.",)
            crs, notes = (implied, ()) if request.beside else (crs, notes)
    geometry = replace(field.geometry, crs=crs or implied, mesh=mesh)
    return replace(field, geometry=_moved(geometry, origin, _scale(east, geometry.crs)), notes=field.notes + notes)


def _on_topology(
    topology: Topology, variables: Variables, named: Pair | None, geographic: bool
) -> tuple[Pair | None, Mesh | None]:
    """The cells' positions and their mesh, both in degrees or both not."""
    nodes, cells = (
        _pair(listed, variables, lambda name: _says_degrees(variables[name]) != geographic) or listed[:2]
        for listed in (topology.coordinates(place, variables) for place in ("node", topology.location))
    )
    pair = named or {name: loaded(variables[name]) for name in cells}
    if len(nodes) != 2:
        return pair, None
    corners = [pair[name] if name in pair else loaded(variables[name]) for name in nodes]
    alike = bool(pair) and _says_degrees(next(iter(pair.values()))) == _says_degrees(corners[0])
    mesh = read_mesh(topology, variables, corners[0].values, corners[1].values) if alike or not named else None
    if mesh and not alike:
        centres = zip("xy", mesh.centres(), corners, strict=True)
        pair = {name: xr.Variable(mesh.dim, at, _units_of(node)) for name, at, node in centres}
    return pair, mesh


def _units_of(node: xr.Variable) -> dict[str, Any]:
    return {key: node.attrs[key] for key in ("units", "standard_name", "grid_mapping") if key in node.attrs}


def _systems(
    mapping: Mapping[Any, Any],
    own: Mapping[Any, Any],
    overall: Mapping[Any, Any],
    east: xr.Variable,
    north: xr.Variable,
) -> tuple[str | None, str | None, tuple[str, ...]]:
    """The system that the file states, the one that it implies, and doubts about the latter."""
    crs = stated_crs(mapping, own, overall)
    implied = None if crs else mapping_crs(mapping, metres_in(east.attrs.get("units")) or 1)
    # ADCIRC labels Cartesian meshes (ics = 1) as degrees too.
    fits = str(overall.get("ics")) != "1" and not (abs(north.values) > 90).any() and not (abs(east.values) > 720).any()
    if _says_degrees(east) and _says_degrees(north) and fits:
        known = crs or implied
        # A projection, or a rotated pole, is not that of the true longitudes beside it.
        if not known or not parse_crs(known).is_geographic or mapping.get("grid_mapping_name") == _ROTATED_POLE:
            return None, "EPSG:4326", ()
    return (crs, implied, ()) if crs or implied else (None, *zone_crs(overall))


def _origin(dataset: xr.Dataset, east: xr.Variable, north: xr.Variable) -> tuple[float, float]:
    """ANUGA measures from xllcorner and yllcorner. Other files may only repeat their corner there."""
    x, y = (float(dataset.attrs.get(key, 0)) for key in ("xllcorner", "yllcorner"))
    if not (x or y) or "number_of_points" in dataset.dims:
        return x, y
    west, south = np.nanmin(east.values), np.nanmin(north.values)
    return (x, y) if np.hypot(west, south) < np.hypot(west - x, south - y) / 2 else (0, 0)


def _scale(east: xr.Variable, crs: str | None) -> float:
    """From the coordinates' units to those of the system."""
    metres = metres_in(east.attrs.get("units"))
    if not (metres and crs and parse_crs(crs).is_projected):
        return 1
    scale = metres / parse_crs(crs).linear_units_factor[1]
    # "Feet" are whichever feet the system has.
    return 1 if abs(scale - 1) < 1e-5 else float(scale)


def _moved(geometry: Geometry, origin: tuple[float, float], scale: float) -> Geometry:
    if (origin, scale) == ((0, 0), 1) or not geometry.position_names:
        return geometry
    coords, mesh = dict(geometry.coords), geometry.mesh
    for name, start in zip(reversed(geometry.position_names), origin, strict=True):
        values, attrs = coords[name].values.astype(float), dict(coords[name].attrs)
        if geometry.map_dims:
            # In doubles, the rounding of single floats would count as unevenness.
            values = np.linspace(values[0], values[-1], len(values))
        if scale != 1:
            unit = parse_crs(str(geometry.crs)).linear_units
            attrs["units"] = "m" if metres_in(unit) == 1 else unit
        attrs.pop("actual_range", None)
        coords[name] = xr.Variable(coords[name].dims, (values + start) * scale, attrs)
    if mesh:
        mesh = Mesh(mesh.dim, mesh.on, (mesh.x + origin[0]) * scale, (mesh.y + origin[1]) * scale, mesh.faces)
    return replace(geometry, coords=coords, mesh=mesh)


def named_pair(names: tuple[str, str], find: Callable[[str], xr.Variable]) -> Pair:
    """One name twice is a variable with a column, or a row, for each of x and y."""
    if names[0] != names[1]:
        return {name.rpartition("/")[2]: loaded(find(name)) for name in names}
    both = loaded(find(names[0]))
    if both.ndim < 2 or not {2, 3} & {both.shape[0], both.shape[-1]}:
        raise InputError(f'{names[0]} has the shape {both.shape}, not two columns. Set coordinates = ["x", "y"]')
    across = both.dims[-1 if both.shape[-1] in (2, 3) else 0]
    return {name: both.isel({across: at}) for at, name in enumerate("xy")}


def with_positions(field: Field, pair: Pair) -> Field:
    """The field with these as its only positions."""
    geometry = field.geometry
    if not field.named or any(geometry.sizes.get(str(d)) != n for each in pair.values() for d, n in each.sizes.items()):
        geometry, pair = _matched_by_size(field, pair)
    on_axes = all(name in geometry.dims for name in pair)
    coords = {
        name: coord
        for name, coord in geometry.coords.items()
        if name not in pair and (not _axis(name, coord) or (on_axes and name not in geometry.dims))
    }
    geometry = replace(geometry, coords=pair | coords)
    if geometry.position_names != tuple(reversed(pair)):
        marked = zip(pair.items(), "XY", strict=True)
        pair = {name: xr.Variable(each.dims, each.values, each.attrs | {"axis": axis}) for (name, each), axis in marked}
        geometry = replace(geometry, coords=pair | coords)
    return replace(field, geometry=geometry if on_axes else _on_axes(geometry, pair), named=True)


def _matched_by_size(field: Field, pair: Pair) -> tuple[Geometry, Pair]:
    """For plain HDF5, where only their lengths tie coordinates to dimensions."""
    geometry, (east, north) = field.geometry, pair.values()

    def last(shape: tuple[int, ...], taken: tuple[int, ...] = ()) -> tuple[int, ...]:
        spans = (tuple(range(at, at + len(shape))) for at in reversed(range(len(geometry.shape) - len(shape) + 1)))
        free = (span for span in spans if not any(at in taken or geometry.dims[at] == "run" for at in span))
        return next((span for span in free if tuple(geometry.shape[at] for at in span) == shape), ())

    along_east = last(east.shape)
    along_north = (last(north.shape, along_east) if north.ndim == 1 else ()) or last(north.shape)
    if not (along_east and along_north):
        raise InputError(
            f"its coordinates have the shapes {east.shape} and {north.shape}, which do not fit the output's "
            f"{geometry.shape}. Correct coordinates"
        )
    own = {at: "cell" for at in along_east if along_east == along_north and east.ndim == 1}
    if not field.named or {"x", "y", "layer", "output"} & set(geometry.dims):
        names = {dim: dim if dim == "run" else own.get(at, f"dim_{at}") for at, dim in enumerate(geometry.dims)}
        geometry = geometry.renamed(names)
    spans = zip(pair.items(), (along_east, along_north), strict=True)
    return geometry, {
        name: xr.Variable([geometry.dims[at] for at in span], each.values, each.attrs) for (name, each), span in spans
    }


def _on_axes(geometry: Geometry, pair: Pair) -> Geometry:
    """Coordinates that each vary along one dimension become the axes of a grid, whatever their shape in the file."""
    axes = {name: line for name, each in pair.items() if (line := _line(each)) is not None}
    dims = {str(line.dims[0]): name for name, line in axes.items()}
    if len(dims) != 2 or set(axes) & (set(geometry.dims) - set(dims)):
        return geometry
    coords = {name: coord for name, coord in geometry.coords.items() if name not in {*pair, *dims}}
    geometry = replace(geometry, coords=coords).renamed(dims)
    lines = {name: xr.Variable(name, line.values, line.attrs) for name, line in axes.items()}
    return replace(geometry, coords=lines | geometry.coords)


def _line(coord: xr.Variable) -> xr.Variable | None:
    if coord.ndim != 2:
        return coord if coord.ndim == 1 else None
    for across in (0, 1):
        low, high = np.fmin.reduce(coord.values, across), np.fmax.reduce(coord.values, across)
        if np.isfinite(low).all() and np.ptp(low) > 0 and (high - low).max() <= coordinate_tolerance(low):
            return xr.Variable(coord.dims[1 - across], low, coord.attrs)
    return None
