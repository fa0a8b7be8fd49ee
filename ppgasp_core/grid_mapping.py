"""The CF grid mapping, by which rioxarray, GDAL and QGIS place a result."""

from functools import lru_cache

import numpy as np
import xarray as xr

from .geometry import Geometry

GRID_MAPPING = "spatial_ref"
Attributes = dict[str, object]


@lru_cache
def _described(crs: str) -> tuple[Attributes, dict[str, Attributes]] | None:
    """The mapping's attributes, and those of the X and Y axes. None for text that names no system."""
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None
    mapping = {key: value for key, value in system.to_cf().items() if value is not None}
    return mapping | {"spatial_ref": mapping["crs_wkt"]}, {axis["axis"]: axis for axis in system.cs_to_cf()}


def in_degrees(geometry: Geometry) -> bool:
    """Whether the positions are longitudes and latitudes."""
    if geometry.position_names is None:
        return False
    north = geometry.position_names[0]
    if north.lower().startswith("lat") or "degree" in str(geometry.coords[north].attrs.get("units", "")):
        return True
    described = geometry.crs and _described(geometry.crs)
    return bool(described and described[0].get("grid_mapping_name") == "latitude_longitude")


def placed_coordinates(geometry: Geometry) -> dict[str, xr.Variable]:
    """The field's coordinates and, where it has a coordinate system, the grid mapping."""
    coords, described = dict(geometry.coords), geometry.crs and _described(geometry.crs)
    if not described:
        return coords
    mapping, axes = described
    for name, axis in zip(geometry.position_names or (), "YX", strict=False):
        # Coordinates over other dimensions may be longitudes beside a projected system.
        if name in geometry.dims:
            coords[name] = xr.Variable(name, coords[name].values, axes.get(axis, {}) | coords[name].attrs)
    return coords | {GRID_MAPPING: xr.Variable((), np.int32(0), mapping)}


def field_attributes(geometry: Geometry) -> Attributes:
    """What each variable over the field needs to be placed."""
    if not geometry.crs:
        return {}
    named: Attributes = {"crs": geometry.crs}
    return named | {"grid_mapping": GRID_MAPPING} if _described(geometry.crs) else named
