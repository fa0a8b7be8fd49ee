"""Stored numbers to values, by the CF rules for missing data and packing."""

from typing import Any

import numpy as np
import xarray as xr

from .field import float_type

_FILLS = ("_FillValue", "missing_value", "dry_Value")
_PACKING = ("scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def _numbers(variable: xr.Variable, key: str) -> Any:
    given = np.ravel(variable.attrs.get(key, ()))
    try:
        return given if given.dtype.kind in "iuf" else given.astype(float)
    except ValueError:
        return np.empty(0)


def zero_filled(variable: xr.Variable) -> bool:
    """It declares 0 as no-data. Dry cells are data, so that blanks nothing."""
    return not _numbers(variable, "add_offset").any() and any((_numbers(variable, key) == 0).any() for key in _FILLS)


def unpacked_type(variable: xr.Variable) -> Any:
    packing = (float_type(found.dtype) for key in _PACKING if (found := _numbers(variable, key)).size)
    return np.result_type(float_type(variable.dtype), *packing)


def stored_block(variable: xr.Variable) -> tuple[int, ...] | None:
    """The shape of its chunks (in a sharded Zarr array, the inner ones), or None if it has no even ones."""
    chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")
    even = chunks and variable.ndim and not any(isinstance(size, tuple) for size in chunks)
    return tuple(map(int, chunks[-variable.ndim :])) if chunks and even else None


def _default_fill(variable: xr.Variable) -> list[Any]:
    """What NetCDF leaves in cells that were never written."""
    from netCDF4 import default_fillvals

    # Plain bytes are flags, such as a mask's 255, and may use their whole range.
    flags = variable.dtype.itemsize == 1 and not {"units", *_PACKING} & set(variable.attrs)
    fill = default_fillvals.get(variable.dtype.str[1:])
    return [] if flags or fill is None or {"_FillValue", "_Unsigned"} & set(variable.attrs) else [fill]


def unpacked(variable: xr.Variable, limits: bool = True) -> Any:
    """Floats, with NaN for no-data. `limits` also blanks what lies outside the valid range."""
    stored = np.asarray(variable.values)
    kind = {"true": "u", "false": "i"}.get(str(variable.attrs.get("_Unsigned")).lower())
    if kind and stored.dtype.kind in "iu":
        stored = stored.astype(f"{kind}{stored.dtype.itemsize}")

    def as_stored(number: Any) -> Any:
        wraps = kind and np.asarray(number).dtype.kind in "iu"
        with np.errstate(over="ignore"):
            return np.asarray(number).astype(stored.dtype) if wraps or stored.dtype.kind == "f" else number

    values = stored.astype(unpacked_type(variable))
    for scale in _numbers(variable, "scale_factor")[:1]:
        values *= scale
    for offset in _numbers(variable, "add_offset")[:1]:
        values += offset
    keep_zero = zero_filled(variable)
    for fill in [*(fill for key in _FILLS for fill in _numbers(variable, key)), *_default_fill(variable)]:
        if fill != 0 or not keep_zero:
            values[stored == as_stored(fill)] = np.nan
    both, low, high = (_numbers(variable, key)[: 2 * limits] for key in _LIMITS)
    for ends, beyond in zip(
        (both[:1], both[1:]) if len(both) == 2 else (low, high), (np.less, np.greater), strict=True
    ):
        for end in ends:
            # Limits in floats on packed integers can only be meant for the unpacked values.
            late = stored.dtype.kind in "iu" and end.dtype.kind == "f"
            values[beyond(values, end) if late else beyond(stored, as_stored(end))] = np.nan
    return values


def loaded(variable: xr.Variable) -> xr.Variable:
    """A coordinate in memory. Labels and plain integers keep their type."""
    coded = {*_FILLS, *_PACKING, "_Unsigned"}
    plain = variable.dtype.kind not in "iuf" or (variable.dtype.kind != "f" and not coded & set(variable.attrs))
    attrs = {key: value for key, value in variable.attrs.items() if key not in {*coded, *_LIMITS}}
    # Longitudes up to 360 often claim a valid range up to 180.
    return xr.Variable(variable.dims, variable.values if plain else unpacked(variable, limits=False), attrs)
