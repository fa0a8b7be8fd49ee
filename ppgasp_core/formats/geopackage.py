"""Writes features and their columns for GIS programs."""

import os
import shutil
import tempfile
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import files
from .maps import LON_LAT

MOST_COLUMNS = 1998
"""SQLite's limit, less the key and the geometry."""
_DATE_KEY, _FIXED_DATE = "OGR_CURRENT_DATE", "2000-01-01T00:00:00.000Z"
_TYPES = ("Point", "LineString", "LinearRing", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")


def can_write() -> bool:
    """GDAL's vector drivers come with the `gis` extra."""
    return find_spec("pyogrio") is not None


def write_geopackage(path: str, shapes: Any, crs: str | None, shared: dict[str, Any], columns: dict[str, Any]) -> None:
    """`shapes` are WKB, and NaN is null. Columns that do not fit go to further layers, which all have the `shared`."""
    import pyogrio.raw

    room, names, before = MOST_COLUMNS - len(shared), list(columns), pyogrio.get_gdal_config_option(_DATE_KEY)
    options = _geometry_type(shapes) | {"crs": "EPSG:4326" if crs == LON_LAT else crs, "driver": "GPKG"}
    # GDAL insists on the suffix, and SQLite on a disk with locks.
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        local = os.path.join(folder, "places.gpkg")
        # The same results then have the same bytes.
        pyogrio.set_gdal_config_options({_DATE_KEY: _FIXED_DATE})
        try:
            for number, first in enumerate(range(0, len(names), room), 1):
                own = shared | {name: columns[name] for name in names[first : first + room]}
                layer = f"places_{number}" if first else "places"
                # Older GIS programs warn of newer versions.
                pyogrio.raw.write(local, shapes, list(own.values()), list(own), layer=layer, VERSION="1.2", **options)
        finally:
            pyogrio.set_gdal_config_options({_DATE_KEY: before})
        with files.produced(path) as partial:
            shutil.copyfile(local, partial)


def _geometry_type(shapes: Any) -> dict[str, Any]:
    """Some programs open only layers of one type."""
    import shapely

    parsed = shapely.from_wkb(shapes)
    kinds = {(*_TYPES, "Unknown")[kind] for kind in np.unique(shapely.get_type_id(parsed)) if kind >= 0}
    heights = set(shapely.has_z(parsed[shapely.get_num_coordinates(parsed) > 0]))
    if len({kind.removeprefix("Multi") for kind in kinds}) != 1 or "Unknown" in kinds or len(heights) > 1:
        return {"geometry_type": "Unknown", "promote_to_multi": False}
    return {"geometry_type": max(kinds, key=len) + " Z" * any(heights), "promote_to_multi": len(kinds) > 1}
