"""Areas given as GeoJSON, and the cells that they cover."""

import json
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError
from ..geometry import Geometry, Window, whole, window_shape
from .align import affine
from .crs import parse_crs
from .maps import LON_LAT
from .readers import blamed_on
from .text import read_text

_AREA_STEPS = 64
_NEIGHBOURS = 5


def is_geojson(path: str) -> bool:
    return path.lower().endswith((".geojson", ".json"))


def read_polygons(path: str, geometry: Geometry) -> list[dict[str, Any]]:
    """The file's polygons, in the field's coordinates."""
    from rasterio.warp import transform_geom

    with blamed_on(path), files.local_copy(path) as local:
        content = json.loads(read_text(local)[0])
        polygons = _polygons(content)
        if not polygons:
            raise InputError("it holds no polygon. Draw the region as an area")
        if geometry.crs is None or geometry.position_names is None:
            raise InputError("the runs have no coordinate system to place it in. Set runs.crs, or give a mask")
        # Files from before RFC 7946 may name their own system, as urn:ogc:def:crs:EPSG::32613.
        named = (content.get("crs") or {}).get("properties", {}).get("name", LON_LAT).split(":")
        source = parse_crs(f"{named[-3] if len(named) > 2 else named[0]}:{named[-1]}")
        return [transform_geom(source, parse_crs(geometry.crs), polygon) for polygon in polygons]


def _polygons(node: Any) -> list[dict[str, Any]]:
    if not node or node.get("type") in ("Polygon", "MultiPolygon"):
        return [node] if node else []
    members = node.get("features") or node.get("geometries") or [node.get("geometry")]
    return [polygon for member in members for polygon in _polygons(member)]


def covered(polygons: list[dict[str, Any]], geometry: Geometry, window: Window) -> Any:
    """Which cells of the window the polygons touch; on a mesh, which points they hold."""
    import xarray as xr

    parts = dict(zip(geometry.dims, window, strict=True))
    sizes = dict(zip(geometry.dims, window_shape(window), strict=True))
    if geometry.map_dims:
        from rasterio.features import rasterize

        north, east = geometry.map_dims
        place = affine(geometry)
        west, top = place.c + place.a * parts[east].start, place.f + place.e * parts[north].start
        place = type(place)(place.a, 0, west, 0, place.e, top)
        inside = rasterize(polygons, (sizes[north], sizes[east]), transform=place, all_touched=True, dtype="uint8")
        found = xr.Variable((north, east), inside > 0)
    else:
        y, x = positions(geometry, window)
        found = xr.Variable(
            y.dims, _holds(polygons, np.column_stack([x.values.ravel(), y.values.ravel()])).reshape(y.shape)
        )
    return found.set_dims(sizes).transpose(*geometry.dims).values


def share_on_map(polygons: list[dict[str, Any]], geometry: Geometry) -> float:
    """Of the polygons' area: the part that lies among the field's cells."""
    from rasterio.features import bounds

    on_map = whole_area = 0.0
    for polygon in polygons:
        for rings in _parts(polygon):
            single = {"type": "Polygon", "coordinates": rings}
            west, south, east, north = bounds(single)
            steps = (np.arange(_AREA_STEPS) + 0.5) / _AREA_STEPS
            points = np.array([west, south]) + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2) * [
                east - west,
                north - south,
            ]
            points, area = points[_holds([single], points)], (east - west) * (north - south)
            on_map, whole_area = on_map + area * among_cells(points, geometry).sum(), whole_area + area * len(points)
    return float(on_map / whole_area) if whole_area else 1.0


def among_cells(points: Any, geometry: Geometry) -> Any:
    """Which (east, north) points lie on the grid or, without one, no further from a cell than cells are apart."""
    assert geometry.position_names is not None
    if set(geometry.position_names) <= set(geometry.dims):
        inside = np.ones(len(points), bool)
        for name, values in zip(geometry.position_names, points.T[::-1], strict=True):
            axis = np.sort(geometry.coords[name].values)
            steps = np.diff(axis) if len(axis) > 1 else [np.inf]
            inside &= (axis[0] - steps[0] / 2 <= values) & (values <= axis[-1] + steps[-1] / 2)
        return inside
    from scipy.spatial import KDTree

    cells = np.column_stack([each.values.ravel() for each in positions(geometry, whole(geometry.shape))[::-1]])
    tree = KDTree(cells[np.isfinite(cells).all(axis=1)])
    distances, nearest = tree.query(points)
    return distances <= tree.query(tree.data[nearest], [_NEIGHBOURS])[0][:, 0]


def positions(geometry: Geometry, window: Window) -> tuple[Any, Any]:
    """The northing and easting of the window's cells, over the dimensions on which they depend."""
    assert geometry.position_names is not None
    parts = dict(zip(geometry.dims, window, strict=True))
    y, x = (geometry.coords[name].isel(parts, missing_dims="ignore") for name in geometry.position_names)
    sizes = {**y.sizes, **x.sizes}
    return y.set_dims(sizes).transpose(*sizes), x.set_dims(sizes).transpose(*sizes)


def _parts(polygon: dict[str, Any]) -> list[Any]:
    return list(polygon["coordinates"]) if polygon["type"] == "MultiPolygon" else [polygon["coordinates"]]


def _holds(polygons: list[dict[str, Any]], points: Any) -> Any:
    from matplotlib.path import Path

    inside = np.zeros(len(points), bool)
    for polygon in polygons:
        for rings in _parts(polygon):
            in_rings = [Path(np.array(ring)[:, :2]).contains_points(points) for ring in rings]
            inside |= np.logical_xor.reduce(in_rings)
    return inside
