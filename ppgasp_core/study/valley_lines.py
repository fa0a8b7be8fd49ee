"""The lines of `report.valleys`, on the runs' map and few enough for the page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, listing
from ..formats.blame import blamed_on
from ..formats.crs import metres_in, projection
from ..formats.features import read_drawn
from ..formats.maps import LON_LAT, positions_crs
from ..geometry import Geometry
from ..surface.cells import surface_of
from .schema import Study

if TYPE_CHECKING:
    from ..report.valleys import Valleys

MOST_POINTS = 100_000
_FINEST = 1e-5
"""Of the map's size: bends this small are left out."""


def read_valleys(study: Study, geometry: Geometry) -> "Valleys | None":
    if not (path := study.report.valleys):
        return None
    try:
        with blamed_on(path):
            return _on_the_map(path, geometry)
    except InputError as error:
        raise InputError(f"report.valleys: {error}") from None


def _on_the_map(path: str, geometry: Geometry) -> "Valleys":
    import shapely

    from ..report.valleys import Valleys

    surface, found = surface_of(geometry), read_drawn(path)
    crs = surface and (positions_crs(geometry) or (LON_LAT if surface.geographic else None))
    if not (surface and crs):
        raise InputError("the runs have no place on the Earth. Set runs.crs, or remove this key")
    if not (found and found.crs and "kind" in found.names):
        raise InputError("it holds no valleys. Give the GeoJSON of `ppgasp terrain valleys`")
    columns = {name: np.array(column, object) for name, column in zip(found.names, found.columns, strict=True)}
    west, south, east, north = surface.bounds()
    move = projection(found.crs, crs)

    def moved(points: Any) -> Any:
        x, y = move(*points.T)
        return np.column_stack([x - 360 * np.round((x - (west + east) / 2) / 360) if surface.geographic else x, y])

    shapes = shapely.transform(found.shapes, moved)
    # A line on the far side of the Earth may have no place in the runs' system.
    shapes[~np.isfinite(shapely.length(shapes))] = None
    lines, rows = shapely.get_parts(shapely.clip_by_rect(shapes, west, south, east, north), return_index=True)
    wanted = (shapely.get_type_id(lines) == 1) & np.isin(columns["kind"][rows], ["stream", "contour"])
    if not wanted.any():
        raise InputError("none of its streams or contours lie under the runs. Check the DEM's coordinate system")
    lines, rows = lines[wanted], rows[wanted]
    tolerance = _FINEST * max(east - west, north - south)
    # Both finer bends and shorter lines are given up, so that this ends however many lines there are.
    while True:
        lines = shapely.simplify(lines, tolerance, preserve_topology=False)
        if shapely.get_num_coordinates(lines).sum() <= MOST_POINTS:
            break
        tolerance *= 1.5
        long = shapely.length(lines) > tolerance
        lines, rows = lines[long], rows[long]
    kinds = columns["kind"][rows]
    return Valleys(
        {kind: list(map(shapely.get_coordinates, lines[kinds == kind])) for kind in ("stream", "contour")},
        _heights({name: column[rows[kinds == "contour"]] for name, column in columns.items()}),
    )


def _heights(contours: dict[str, Any]) -> str:
    stated = set(contours.get("units", ()))
    units = f" {stated.pop()}" if len(stated) == 1 and all(map(metres_in, stated)) else ""
    return listing((f"{height:g}{units}" for height in sorted(set(contours.get("height", ())))), 6)
