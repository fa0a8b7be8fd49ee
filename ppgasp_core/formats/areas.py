"""Areas given as GeoJSON, and the cells that they cover."""

import json
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError
from ..geometry import Geometry, Window, window_shape
from .align import affine
from .crs import parse_crs
from .maps import LON_LAT
from .readers import blamed_on
from .text import read_text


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


def positions(geometry: Geometry, window: Window) -> tuple[Any, Any]:
    """The northing and easting of the window's cells, over the dimensions on which they depend."""
    assert geometry.position_names is not None
    parts = dict(zip(geometry.dims, window, strict=True))
    y, x = (geometry.coords[name].isel(parts, missing_dims="ignore") for name in geometry.position_names)
    sizes = {**y.sizes, **x.sizes}
    return y.set_dims(sizes).transpose(*sizes), x.set_dims(sizes).transpose(*sizes)


def _holds(polygons: list[dict[str, Any]], points: Any) -> Any:
    from matplotlib.path import Path

    inside = np.zeros(len(points), bool)
    for polygon in polygons:
        for rings in polygon["coordinates"] if polygon["type"] == "MultiPolygon" else [polygon["coordinates"]]:
            in_rings = [Path(np.array(ring)[:, :2]).contains_points(points) for ring in rings]
            inside |= np.logical_xor.reduce(in_rings)
    return inside
