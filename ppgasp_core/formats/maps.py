"""Writes maps for GIS programs: GeoTIFF, and contours as GeoJSON."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from .. import files
from ..geometry import Geometry, Window
from ..grid_mapping import in_degrees
from .align import affine
from .crs import parse_crs, reproject_points
from .field import Field
from .geotiff import GDAL_CACHE_BYTES

_CELLS_AT_ONCE = 1 << 22
LON_LAT = "OGC:CRS84"


def north_up(field: Field) -> Field:
    """Rows from the north and columns from the west, after any other dimensions."""
    assert field.geometry.map_dims is not None
    north, east = field.geometry.map_dims
    field = field.transpose((*(dim for dim in field.geometry.dims if dim not in (north, east)), north, east))
    for dim, descending in ((north, True), (east, False)):
        axis = field.geometry.axis(dim)
        if (axis[0] > axis[-1]) != descending:
            field = field.flip(dim)
    return field


def write_geotiff(path: str, geometry: Geometry, read: Callable[[Window], Any], title: str, units: str | None) -> None:
    """Streams the map to the file. Further dimensions, such as time, become bands."""
    import rasterio

    field = north_up(Field(geometry, np.float32, read))
    (*others, height, width), place = field.geometry.shape, affine(field.geometry)
    if in_degrees(geometry) and place.c >= 180:
        # GIS programs put longitudes from 180 to 360 beside the world.
        place = type(place)(place.a, 0, place.c - 360, 0, place.e, place.f)
    profile = {
        "driver": "GTiff",
        "dtype": "float32",
        "width": width,
        "height": height,
        "count": int(np.prod(others)),
        "crs": parse_crs(geometry.crs) if geometry.crs else None,
        "transform": place,
        "nodata": np.nan,
        "compress": "deflate",
        "zlevel": 1,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    step = max(1, _CELLS_AT_ONCE // width)
    environment = rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=False)
    with files.produced(path) as partial, environment:
        with rasterio.open(partial, "w", **profile) as target:
            for band, index in enumerate(np.ndindex(*others), 1):
                labels = [
                    f"{dim} {_label(field.geometry, dim, at)}"
                    for dim, at in zip(field.geometry.dims, index, strict=False)
                ]
                target.set_band_description(band, ", ".join([title, *labels]))
                target.set_band_unit(band, units or "")
                for top in range(0, height, step):
                    rows = slice(top, min(top + step, height))
                    values = field.read((*(slice(at, at + 1) for at in index), rows, slice(0, width)))
                    target.write(
                        values.reshape(-1, width).astype("float32"),
                        band,
                        window=((top, rows.stop), (0, width)),
                    )
        # GDAL only logs a failure to write its last blocks, as on a full disk.
        with rasterio.open(partial) as written:
            written.read(written.count, window=((height - 1, height), (0, width)))


def _label(geometry: Geometry, dim: str, at: int) -> object:
    return geometry.coords[dim].values[at] if dim in geometry.coords else at


def contour_polygons(y: Any, x: Any, values: Any, levels: list[float], crs: str) -> list[list[list[Any]]]:
    """For each level: the areas at or above it, as the coordinates of a GeoJSON MultiPolygon."""
    from contourpy import contour_generator

    # A rim at the outer edges, so that areas reach the map's border and not only its outer cell centres.
    y, x = (np.concatenate([[1.5 * axis[0] - axis[1] / 2], axis, [1.5 * axis[-1] - axis[-2] / 2]]) for axis in (y, x))
    values = np.ma.masked_invalid(np.pad(values.astype(float), 1, mode="edge"))
    generator = contour_generator(x, y, values, fill_type="OuterOffset")
    return [_as_geojson(generator.filled(np.nextafter(level, 0), 2.0), crs) for level in levels]


def _as_geojson(filled: Any, crs: str) -> list[list[Any]]:
    outlines, offsets = filled
    if not outlines:
        return []
    moved = np.column_stack(reproject_points(crs, LON_LAT, *np.vstack(outlines).T))
    parts = np.split(moved, np.cumsum([len(points) for points in outlines[:-1]], dtype=int))
    polygons = [np.split(points, starts[1:-1]) for points, starts in zip(parts, offsets, strict=True)]
    if any(np.abs(ring[:, 0]).max() > 180 or np.abs(np.diff(ring[:, 0])).max() > 180 for ring in chain(*polygons)):
        polygons = _cut_at_antimeridian(polygons)
    # RFC 7946: the outer ring runs anticlockwise, holes clockwise.
    return [
        [(ring if (_area(ring) > 0) == (at == 0) else ring[::-1]).round(7).tolist() for at, ring in enumerate(rings)]
        for rings in polygons
    ]


def _cut_at_antimeridian(polygons: list[list[Any]]) -> list[list[Any]]:
    """The same ground, as polygons between -180 and 180 degrees."""
    import shapely

    def enclosed(ring: Any) -> Any:
        points = np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]])
        if abs(points[-1, 0] - points[0, 0]) > 180:
            pole = np.copysign(90, points[:, 1].mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        copies = [shapely.make_valid(shapely.Polygon(points + np.array([turn, 0]))) for turn in (-360, 0, 360)]
        return areas(shapely.intersection(copies, shapely.box(-180, -90, 180, 90)))

    def areas(shapes: Any) -> Any:
        parts = shapely.get_parts(shapely.get_parts(shapes))
        return shapely.union_all(parts[shapely.area(parts) > 0], grid_size=1e-7)

    whole = areas(
        [shapely.difference(enclosed(outer), areas(list(map(enclosed, holes)))) for outer, *holes in polygons]
    )
    parts = shapely.get_parts(whole)
    return [[np.array(ring.coords) for ring in (part.exterior, *part.interiors)] for part in parts if part.area]


def positions_crs(geometry: Geometry) -> str | None:
    """A field in a projected system may have only longitudes and latitudes as its positions."""
    if geometry.position_names is None or geometry.crs is None:
        return None
    return "EPSG:4326" if in_degrees(geometry) and not parse_crs(geometry.crs).is_geographic else geometry.crs


def _area(ring: Any) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
