"""Tells a dimension of time from the others, and gives its steps."""

import re
from typing import Any

import xarray as xr

from ..geometry import Geometry

_NAME = r"n?t|n?steps?|dates?|(.*_|n|x|date)?time(s|max|steps?|\d+|_.*)?"
_SECONDS = {"min": 60, "h": 3600, "d": 86400}


def _clock(geometry: Geometry, dim: str) -> xr.Variable | None:
    for name, coord in geometry.coords.items():
        timed = coord.attrs.get("axis") == "T" or " since " in str(coord.attrs.get("units"))
        if coord.dims == (dim,) and ((name == dim and timed) or (name in (dim, "time") and _is_time_name(dim))):
            return coord
    return None


def _is_time_name(dim: str) -> bool:
    return bool(re.fullmatch(_NAME, dim.lower()))


def time_dims(geometry: Geometry) -> list[str]:
    return [dim for dim in geometry.dims if _is_time_name(dim) or _clock(geometry, dim) is not None]


def step_times(geometry: Geometry, dim: str) -> Any:
    """In seconds where the file gives units; None where it gives no times."""
    clock = _clock(geometry, dim)
    if clock is None or clock.dtype.kind not in "iuf":
        return None
    units = str(clock.attrs.get("units", "")).lower()
    return clock.values.astype(float) * next((size for start, size in _SECONDS.items() if units.startswith(start)), 1)
