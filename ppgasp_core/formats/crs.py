"""Coordinate reference systems, by GDAL."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError

_METRES = {"m": 1, "km": 1000, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048}
_METRES |= {"us survey foot": 1200 / 3937, "us survey feet": 1200 / 3937}


def metres_in(units: object) -> float | None:
    """The size of a unit of length; None for any other unit."""
    name = re.sub(r"met(er|re)s?$", "m", str(units).strip().lower().replace("_", " "))
    return _METRES.get(name.replace("kilo", "k").replace("centi", "c").replace("milli", "m"))


@lru_cache
def parse_crs(text: str) -> Any:
    import rasterio
    from rasterio.crs import CRS

    text = text.strip()
    try:
        with rasterio.Env():
            # GDAL would also take a file name or a web address here, and open it.
            if re.fullmatch(r"[A-Za-z]+:\w+", text):
                return CRS.from_string(text)
            return CRS.from_proj4(text) if text.startswith("+") else CRS.from_wkt(text)
    except ValueError:
        raise InputError(
            f'{text[:60]!r} is not a known coordinate reference system. Give one such as "EPSG:32613"'
        ) from None


@lru_cache
def crs_name(text: str) -> str:
    """The authority's code where there is one, else WKT."""
    crs = parse_crs(text)
    code = crs.to_authority(confidence_threshold=90)
    return ":".join(code) if code else str(crs.to_wkt())


def same_crs(one: str, other: str) -> bool:
    return one == other or crs_name(one) == crs_name(other) or parse_crs(one) == parse_crs(other)


def reproject_points(source: str, target: str, x: Any, y: Any) -> tuple[list[float], list[float]]:
    from rasterio.warp import transform

    return transform(parse_crs(source), parse_crs(target), x, y)  # type: ignore[no-any-return]


@lru_cache
def projection(source: str, target: str) -> Callable[[Any, Any], Any]:
    """Moves arrays of east and north. Unlike `reproject_points`, it gives NaN for a point that has no place."""
    import pyproj

    if same_crs(source, target):
        return lambda east, north: np.array([east, north], float)
    try:
        mover = pyproj.Transformer.from_crs(parse_crs(source).to_wkt(), parse_crs(target).to_wkt(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"there is no way from {source[:60]} to {target[:60]}. Save it in the runs' system") from None

    def moved(east: Any, north: Any) -> Any:
        # As lists, since pyproj takes an array of one value for a number.
        found = np.array(mover.transform(*(each.tolist() if each.size == 1 else each for each in (east, north))))
        return np.where(np.isfinite(found).all(axis=0), found, np.nan)

    return moved
