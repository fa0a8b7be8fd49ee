"""Opens an elevation model for the `terrain` commands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError
from ..formats.align import affine
from ..formats.crs import crs_name, parse_crs
from ..formats.field import ZERO_NODATA_NOTE, Field, Request, blank
from ..formats.maps import north_up
from ..formats.markers import Extremes
from ..formats.readers import open_field
from ..geometry import Geometry, Window
from ..grid_mapping import in_degrees

_TRUE_TO_SCALE = 0.01
_UNEVEN_CELLS = 0.05


@dataclass(frozen=True)
class Dem:
    """An even grid, with rows from the north and columns from the west."""

    geometry: Geometry
    read: Callable[[Window], Any]
    """The heights in a window, in the file's own units, with NaN for no-data."""
    cell_metres: tuple[float, float]
    """A cell's size on the ground, north to south and west to east, in the middle of the map."""
    downward: bool
    """The file holds depths, whose sign `read` has turned."""


@contextmanager
def open_dem(
    path: str, variable: str | None, crs: str | None, nodata: float | None, warn: Callable[[str], None]
) -> Iterator[Dem]:
    """`crs` and `nodata` are for files that do not declare them."""
    if not files.exists(path):
        raise InputError(f"{path}: there is no such file. Give the path of an elevation model.")
    with open_field(path, Request(variable, crs=crs)) as opened:
        field = _as_map(opened, path)
        geometry = replace(field.geometry, crs=crs_name(crs) if crs else field.geometry.crs)
        if geometry.crs is None and in_degrees(geometry):
            geometry = replace(geometry, crs="EPSG:4326")
        if ZERO_NODATA_NOTE in field.notes and nodata != 0:
            warn(f"{path} declares 0 as no-data, which is read as a height. If those cells are gaps, add --nodata 0.")

        def read(window: Window) -> Any:
            heights = field.read(window)
            gaps = ~np.isfinite(heights) | (heights == 0) if nodata == 0 else np.isinf(heights)
            heights = blank(np.where(gaps, np.nan, heights), nodata)
            extremes = Extremes()
            extremes.add(heights)
            # A window may hold nothing but a true height of 999.
            if markers := [value for value in extremes.markers() if not 0 < value < 9000]:
                raise InputError(
                    f"{path} holds {markers[0]:g}, which looks like no-data. Add --nodata={markers[0]:.8g}"
                )
            return -heights if field.downward else heights

        yield Dem(geometry, read, _cell_metres(geometry, path, warn), field.downward)


def _as_map(field: Field, path: str) -> Field:
    if (plane := field.geometry.map_dims) is None:
        raise InputError(
            f"{path}: its cells {field.geometry.describe()} are not an even grid with coordinates along east and "
            "north. Make it one, with gdalwarp or gdal_grid for example."
        )
    for dim in set(field.geometry.dims) - set(plane):
        if (count := field.geometry.sizes[dim]) > 1:
            raise InputError(
                f"{path}: it holds {count} maps along {dim}. Choose one with --variable, or save it alone."
            )
        field = field.select(dim, 0)
    return north_up(field)


def _cell_metres(geometry: Geometry, path: str, warn: Callable[[str], None]) -> tuple[float, float]:
    import pyproj

    place, (rows, columns) = affine(geometry), geometry.shape
    size = np.array([-place.e, place.a])
    if geometry.crs is None:
        if size.max() < 0.1 and abs(place.f) <= 90 and abs(place.c) <= 360:
            raise InputError(f"{path}: it has no coordinate system, and may be in degrees. Add --crs, as EPSG:4326.")
        warn(f"{path} has no coordinate system, so its coordinates are taken for metres. --crs gives it one.")
        return size[0], size[1]
    system = pyproj.CRS(parse_crs(geometry.crs).to_wkt())
    nominal = size * system.axis_info[0].unit_conversion_factor
    if system.geodetic_crs is None:
        return nominal[0], nominal[1]
    to_degrees = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True).transform
    globe: Any = system.get_geod()

    def on_ground(row: float) -> Any:
        x, y = place.c + place.a * columns / 2, place.f + place.e * row
        ends = ((x, y + place.e), (x + place.a, y))
        return np.array([globe.inv(*to_degrees(x, y), *to_degrees(*end))[2] for end in ends])

    middle = on_ground((rows - 1) / 2)
    if not (middle > 0).all():
        raise InputError(f"{path}: its coordinates do not lie in {geometry.crs[:60]}. Give the right one with --crs.")
    if (uneven := max(np.abs(on_ground(row) / middle - 1).max() for row in (0.5, rows - 1.5))) > _UNEVEN_CELLS:
        warn(f"{path}: its cells differ in size by {uneven:.0%} from those in the middle, and so do all distances.")
    # Degrees are no length, and Mercator's metres are not the ground's.
    size = nominal if np.allclose(nominal, middle, rtol=_TRUE_TO_SCALE, atol=0) else middle
    return size[0], size[1]
