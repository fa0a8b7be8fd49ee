"""Areas given as GeoJSON, and the cells that they cover."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError
from ..geometry import Geometry, Window, window_shape
from ..surface.cells import Pixels, Surface
from .align import affine
from .crs import parse_crs
from .maps import LON_LAT, polygon_parts, positions_crs
from .readers import blamed_on
from .text import read_text

_AREA_SIDE = 512


def is_geojson(path: str) -> bool:
    return path.lower().endswith((".geojson", ".json"))


@dataclass(frozen=True)
class Area:
    polygons: list[dict[str, Any]]
    """In the field's coordinates, with copies a turn away where those are longitudes."""
    touched: Any
    """Cells of the surface that it touches, though it may not hold their centres."""
    share_on_map: float

    @classmethod
    def read(cls, path: str, geometry: Geometry, surface: Surface | None) -> "Area":
        from rasterio.features import bounds, rasterize
        from rasterio.transform import Affine

        polygons, touched, areas = _read_polygons(path, geometry), [], np.zeros(2)
        assert surface is not None
        for polygon in polygons:
            west = bounds(polygon)[0]
            turned = _moved(polygon, surface.turned(west) - west)
            west, south, east, north = box = bounds(turned)
            pixels = Pixels.over(box, max(east - west, north - south, 1e-9) / _AREA_SIDE)
            place = Affine(pixels.size, 0, west, 0, -pixels.size, north)
            inside = surface.owners(pixels)[rasterize([turned], pixels.shape, transform=place) > 0]
            touched.append(np.unique(inside[inside >= 0]))
            areas += np.array([np.sum(inside >= 0), len(inside)]) * pixels.size**2
        turns = (-360, 0, 360) if surface.geographic else (0,)
        copies = [_moved(polygon, turn) for polygon in polygons for turn in turns]
        return cls(
            copies,
            np.concatenate(touched),
            float(areas[0] / areas[1]) if areas[1] and np.prod(surface.shape) > 1 else 1.0,
        )

    def covered(self, geometry: Geometry, window: Window) -> Any:
        """Which cells of the window it touches."""
        import xarray as xr

        parts = dict(zip(geometry.dims, window, strict=True))
        sizes = dict(zip(geometry.dims, window_shape(window), strict=True))
        if geometry.map_dims:
            from rasterio.features import rasterize

            north, east = geometry.map_dims
            place = affine(geometry)
            west, top = place.c + place.a * parts[east].start, place.f + place.e * parts[north].start
            place = type(place)(place.a, 0, west, 0, place.e, top)
            inside = rasterize(
                self.polygons, (sizes[north], sizes[east]), transform=place, all_touched=True, dtype="uint8"
            )
            found = xr.Variable((north, east), inside > 0)
        else:
            y, x = (geometry.coords[name].isel(parts, missing_dims="ignore") for name in geometry.position_names or ())
            own = {dim: size for dim, size in sizes.items() if dim in (*y.dims, *x.dims)}
            points = np.column_stack([each.set_dims(own).transpose(*own).values.ravel() for each in (x, y)])
            indices = np.ix_(*(np.arange(parts[dim].start, parts[dim].stop) for dim in own))
            cells = np.ravel_multi_index(indices, [geometry.sizes[dim] for dim in own])
            found = xr.Variable(own, _holds(self.polygons, points).reshape(cells.shape) | np.isin(cells, self.touched))
        return found.set_dims(sizes).transpose(*geometry.dims).values


def _moved(polygon: dict[str, Any], east: float) -> dict[str, Any]:
    return polygon | {"coordinates": [(np.array(ring)[:, :2] + [east, 0]).tolist() for ring in polygon["coordinates"]]}


def _read_polygons(path: str, geometry: Geometry) -> list[dict[str, Any]]:
    """The file's polygons one by one, in the field's coordinates."""
    from rasterio.warp import transform_geom

    with blamed_on(path), files.local_copy(path) as local:
        content = json.loads(read_text(local)[0])
        polygons = _polygons(content)
        if not polygons:
            raise InputError("it holds no polygon. Draw the region as an area")
        if (target := positions_crs(geometry)) is None:
            raise InputError("the runs have no coordinate system to place it in. Set runs.crs, or give a mask")
        # Files from before RFC 7946 may name their own system, as urn:ogc:def:crs:EPSG::32613.
        named = (content.get("crs") or {}).get("properties", {}).get("name", LON_LAT).split(":")
        source = parse_crs(f"{named[-3] if len(named) > 2 else named[0]}:{named[-1]}")
        placed = [transform_geom(source, parse_crs(target), polygon) for polygon in polygons]
        return [{"type": "Polygon", "coordinates": rings} for polygon in placed for rings in polygon_parts(polygon)]


def _polygons(node: Any) -> list[dict[str, Any]]:
    if not node or node.get("type") in ("Polygon", "MultiPolygon"):
        return [node] if node else []
    members = node.get("features") or node.get("geometries") or [node.get("geometry")]
    return [polygon for member in members for polygon in _polygons(member)]


def _holds(polygons: list[dict[str, Any]], points: Any) -> Any:
    from matplotlib.path import Path

    inside = np.zeros(len(points), bool)
    for polygon in polygons:
        inside |= np.logical_xor.reduce([Path(ring).contains_points(points) for ring in polygon["coordinates"]])
    return inside
