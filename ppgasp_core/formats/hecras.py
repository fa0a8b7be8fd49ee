"""The 2-D flow areas of a HEC-RAS plan's HDF5 file, joined into one mesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry, Window
from ..mesh import Mesh
from .declared_crs import stated_crs
from .field import Field, Request
from .packing import stored_block, unpacked, unpacked_type

_AREAS = "/2D Flow Areas/"
_CENTRES, _PEAK = "Cells Center Coordinate", "Maximum Water Surface"
_UNITS = {"Feet": "ft", "Meters": "m"}
_UNIT_KEYS = ("Units", "Units per row", "Row 0", "WSEL", "Depth", "Velocity")
Find = Callable[[str], xr.Variable]


def _area(path: str) -> str:
    return path.partition(_AREAS)[2].partition("/")[0]


def area_variables(paths: list[str], request: Request) -> list[str]:
    """The wanted variable in each area that has it; none if it is not a variable of HEC-RAS's areas."""
    if request.stacked or (request.coordinates and not request.coordinates[0].endswith(_CENTRES)):
        return []
    wanted = (request.variable or _PEAK).strip("/")
    found = [path for path in paths if path.partition(_AREAS)[2].count("/") == 1 and f"/{path}".endswith(f"/{wanted}")]
    # The DSS blocks repeat the base output at other intervals.
    found = [path for path in found if "/Base Output/" in path] or found
    return sorted(found) if len(set(map(_area, found))) == len(found) else []


def hecras_field(chosen: list[str], paths: list[str], find: Find, attrs: dict[str, Any]) -> Field:
    variables = [find(path) for path in chosen]
    if "/Summary Output/" in chosen[0]:
        # Below the row of values is a row of their times.
        variables = [each[0] if each.ndim == 2 else each for each in variables]
    first = variables[0]
    if first.ndim != 1 + ("Time Series/" in chosen[0]):
        raise InputError(f'{chosen[0]} does not hold a value for each cell. Set variable = "{_PEAK}"')
    places = [_places(_area(path), each.shape[-1], paths, find) for path, each in zip(chosen, variables, strict=True)]
    counts = [each.shape[-1] if at is None else len(at) for each, (at, _) in zip(variables, places, strict=True)]
    starts = np.cumsum([0, *counts])
    coords = {}
    if all(at is not None for at, _ in places):
        centres = np.concatenate([at for at, _ in places])
        coords = {"x": xr.Variable("cell", centres[:, 0]), "y": xr.Variable("cell", centres[:, 1])}
    steps = first.shape[:-1]
    if steps and (clock := f"{chosen[0].partition(_AREAS)[0]}/Time") in paths:
        times = find(clock)
        # A run that stopped early leaves the rest of its rows unwritten.
        steps = (min(*steps, times.size, *map(int, np.ravel(times.attrs.get("Number of actual Time Steps", [])))),)
        coords["time"] = xr.Variable("time", times.values[: steps[0]], {"units": "days"})
    dims = ("time", "cell")[-first.ndim :]
    geometry = Geometry(dims, (*steps, int(starts[-1])), coords, stated_crs(attrs), _units(first))
    if meshes := [mesh for _, mesh in places if mesh]:
        geometry = replace(geometry, mesh=_joined(meshes) if len(meshes) == len(places) else None)

    def read(window: Window) -> Any:
        parts = []
        for each, start, count in zip(variables, starts, counts, strict=False):
            low, high = (int(np.clip(end - start, 0, count)) for end in (window[-1].start, window[-1].stop))
            if low < high:
                parts.append(unpacked(each[(*window[:-1], slice(low, high))]))
        return np.concatenate(parts, axis=-1)

    # Each further area starts its chunks anew, off the first one's grid.
    block = stored_block(first) if len(variables) == 1 else None
    return Field(geometry, unpacked_type(first), read, downward=chosen[0].endswith("Depth"), block=block)


def _places(area: str, size: int, paths: list[str], find: Find) -> tuple[Any, Mesh | None]:
    """The centres of an area's real cells, and their mesh. For values on the cells' sides, the sides' middles."""

    def stored(name: str) -> Any:
        path = f"Geometry{_AREAS}{area}/{name}"
        return find(path).values if path in paths else None

    centres, corners, points = map(stored, (_CENTRES, "Cells FacePoint Indexes", "FacePoints Coordinate"))
    if centres is None or len(centres) != size:
        sides = stored("Faces FacePoint Indexes")
        return (points[sides].mean(axis=1) if points is not None and np.shape(sides)[:1] == (size,) else None), None
    # The ghost cells round the edge come last. They have two corners and no ground.
    if corners is None or points is None:
        ground = stored("Cells Minimum Elevation")
        return centres if ground is None else centres[: np.flatnonzero(~np.isnan(ground))[-1] + 1], None
    real = np.flatnonzero((corners >= 0).sum(axis=1) > 2)[-1] + 1
    return centres[:real], Mesh.of("cell", "face", points[:, 0], points[:, 1], corners[:real])


def _joined(meshes: list[Mesh]) -> Mesh:
    width, starts = max(mesh.faces.shape[1] for mesh in meshes), np.cumsum([0, *(len(mesh.x) for mesh in meshes)])
    faces = [
        np.pad(np.where(own < 0, -1, own + int(start)), ((0, 0), (0, width - own.shape[1])), constant_values=-1)
        for own, start in zip((mesh.faces for mesh in meshes), starts, strict=False)
    ]
    x, y = np.concatenate([mesh.x for mesh in meshes]), np.concatenate([mesh.y for mesh in meshes])
    return Mesh.of("cell", "face", x, y, np.concatenate(faces))


def _units(variable: xr.Variable) -> str | None:
    """Each release of HEC-RAS has its own attribute for them."""
    given = {key.partition(":")[0]: value for key, value in variable.attrs.items()}
    units = next((str(np.ravel(given[key])[0]).strip() for key in _UNIT_KEYS if key in given), None)
    return units and _UNITS.get(units, units)
