"""The coordinate system that a NetCDF file states, or only implies."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from .crs import crs_name, reproject_points

Attributes = Mapping[Any, Any]

_USUAL_MAPPINGS = ("spatial_ref", "crs", "projected_coordinate_system", "wgs84")
_LOOSE_KEYS = ("epsg", "epsg_code", "crs", "wkt", "esri_pe_string", "projection")
_DATUM_SHIFT = 1000
"""Metres by which two datums may differ."""


def grid_mapping(dataset: xr.Dataset, holders: list[Attributes], east: str) -> Attributes:
    """The attributes of the mapping that one of the holders names, else of the file's only or usual one."""
    names = []
    for text in (str(attrs.get("grid_mapping", "")) for attrs in holders):
        # CF's long form gives each mapping its coordinates: "crs: x y wgs84: lat lon".
        listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text)
        names += [name for name, coords in listed if east in coords.split()] or [text.partition(":")[0]]
    marked = [name for name, each in dataset.variables.items() if "grid_mapping_name" in each.attrs]
    names += [*marked * (len(marked) == 1), *_USUAL_MAPPINGS]
    return next((dataset.variables[name].attrs for name in names if name in dataset.variables), {})


def stated_crs(*holders: Attributes) -> str | None:
    for attrs in holders:
        for key in ("crs_wkt", "spatial_ref", "crs"):
            if isinstance(attrs.get(key), str):
                return crs_name(attrs[key])
        lowered = {str(key).lower(): str(value).strip() for key, value in attrs.items()}
        # Simulators fill these with 0, "-" or "UTM" where they know no system.
        for text in filter(None, map(lowered.get, _LOOSE_KEYS)):
            code = re.fullmatch(r"(?:epsg:+\s*)?(\d+)(?:\.0)?", text.lower())
            with suppress(InputError):
                return crs_name(f"EPSG:{code[1]}" if code else text)
    return None


def mapping_crs(mapping: Attributes, metres: float) -> str | None:
    """From a mapping's parameters. `metres` is the unit of the coordinates, and so of the false origin."""
    import pyproj

    origin = {key: mapping[key] * metres for key in ("false_easting", "false_northing") if key in mapping}
    with suppress(pyproj.exceptions.CRSError, InputError, KeyError, TypeError, ValueError):
        system = pyproj.CRS.from_cf({**mapping, **origin})
        if system.equals("EPSG:4326", ignore_axis_order=True):
            return "EPSG:4326"
        # At 70 a code has the same definition under another name, but an unnamed datum would match many.
        known = system.datum and not system.datum.name.lower().startswith("un")
        code = system.to_authority("EPSG", min_confidence=70) if known else None
        return crs_name(":".join(code) if code else system.to_wkt())
    for key in ("proj4", "proj4_params", "proj4string", "proj4text"):
        with suppress(InputError, KeyError):
            return crs_name(str(mapping[key]))
    return None


def zone_crs(attrs: Attributes) -> tuple[str | None, tuple[str, ...]]:
    """From ANUGA's UTM zone, with a note if the hemisphere is a guess."""
    zone, hemisphere = str(attrs.get("zone")), str(attrs.get("hemisphere")).lower()
    utm = (str(attrs.get("projection")).upper(), str(attrs.get("datum", "wgs84")).lower()) == ("UTM", "wgs84")
    if not (utm and zone.isdigit() and 1 <= int(zone) <= 60):
        return None, ()
    north, south = f"EPSG:{32600 + int(zone)}", f"EPSG:{32700 + int(zone)}"
    if hemisphere in ("northern", "southern") or attrs.get("false_northing") == 0:
        return south if hemisphere == "southern" else north, ()
    # ANUGA writes the southern false northing wherever the mesh is.
    return south, (
        f'The files give UTM zone {zone} but no hemisphere, and the south was taken. Set crs = "{south}" to confirm '
        f'that, or "{north}" for the north.',
    )


def far_apart(one: str, point: Any, other: str, other_point: Any) -> bool:
    """Whether points in two systems are different places, beyond what a datum explains."""
    import pyproj

    with suppress(Exception):  # GDAL has no public class for a point that it cannot project.
        here = np.ravel(reproject_points(one, "EPSG:4326", point[:1], point[1:]))
        there = np.ravel(reproject_points(other, "EPSG:4326", other_point[:1], other_point[1:]))
        return not pyproj.Geod(ellps="WGS84").inv(*here, *there)[2] < _DATUM_SHIFT
    return True


def unrotated(mapping: Attributes, east: xr.Variable, north: xr.Variable) -> dict[str, xr.Variable]:
    """True longitudes and latitudes, from those about a rotated pole."""
    import pyproj

    rotated, sizes = pyproj.CRS.from_cf(dict(mapping)), {**north.sizes, **east.sizes}
    turn = pyproj.Transformer.from_crs(rotated, rotated.source_crs, always_xy=True)
    lon, lat = turn.transform(*(each.set_dims(sizes).values.astype(float) for each in (east, north)))
    return {
        "lon": xr.Variable(list(sizes), lon, {"units": "degrees_east"}),
        "lat": xr.Variable(list(sizes), lat, {"units": "degrees_north"}),
    }
