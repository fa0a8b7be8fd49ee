"""GeoTIFF and other rasters, through GDAL."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ChoiceError, InputError, nearest
from ..geometry import Geometry, Window
from .crs import crs_name
from .field import ZERO_NODATA_NOTE, Field, Request, blank, check_size, float_type
from .sidecars import beside

GDAL_CACHE_BYTES = 64 << 20
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
CONVERT = "Convert it to a GeoTIFF, with gdal_translate for example"
# Only formats that hold their own values. VRT, WMS, ERS, MRF and the like make GDAL open whatever the file names.
_DRIVERS = (
    *("GTiff", "HFA", "AIG", "GPKG", "GRIB", "PCRaster", "SAGA", "RST", "RRASTER", "GSBG", "GS7BG", "NWT_GRD"),
    *("ZMap", "GXF", "ISG", "USGSDEM", "DTED", "SRTMHGT", "JDEM", "BT", "HF2", "SIGDEM", "RMF", "BYN", "GTX", "GSC"),
    *("Terragen", "Leveller", "KRO", "LAN", "PNG", "JPEG", "JP2OpenJPEG", "GIF", "BMP", "WEBP", "PNM"),
    *("ENVI", "EHdr", "GenBin"),
)
_OPTIONS = {
    "GDAL_CACHEMAX": GDAL_CACHE_BYTES,
    # These two short cuts fill in the lost end of a file.
    "GDAL_ONE_BIG_READ": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    # Sidecars are then sought by their exact names, as for the fingerprint.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "GRIB_NORMALIZE_UNITS": "NO",
}


def _open(path: str) -> Any:
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.io.DatasetReader(os.path.abspath(path), driver=list(_DRIVERS))


def is_raster(path: str) -> bool:
    """Also if it is a damaged one."""
    import rasterio

    _check_overviews(path)
    try:
        with rasterio.Env(**_OPTIONS), _open(path):
            return True
    except rasterio.errors.RasterioIOError as error:
        return "not recognized as" not in str(error)


def _check_overviews(path: str) -> None:
    """GDAL opens these with any driver."""
    for name in (os.path.abspath(path) + end for end in (".ovr", ".OVR", ".msk", ".MSK")):
        if os.path.isfile(name):
            with open(name, "rb") as stream:
                if not stream.read(4).startswith(TIFF_SIGNATURES):
                    raise InputError(f"{os.path.basename(name)} beside it is not a TIFF, as it should be. Delete that")


def _check_whole(source: Any, path: str) -> None:
    if any(key.upper() == "OVERVIEW_FILE" for key in source.tags(ns="OVERVIEWS")):
        raise InputError(f"it names another file for its overviews, which is not opened. {CONVERT}")
    if not source.count:
        raise InputError(f"it holds several rasters or none, not one. {CONVERT}")
    check_size(source.shape)
    if source.driver == "HFA":
        known = {os.path.abspath(name) for name in (path, *beside(path))}
        if others := [
            name for name in source.files if name not in known and not name.endswith((".rrd", ".rde", ".ovr"))
        ]:
            raise InputError(f"it keeps its values in another file, {others[0]}, which is not opened. {CONVERT}")
    if source.driver in ("ENVI", "PCRaster", "GPKG") and os.path.getsize(path) < _promised_bytes(source, path):
        raise InputError("it is cut off or packed: it is shorter than its header promises. Copy or run it again")


def _promised_bytes(source: Any, path: str) -> int:
    """For the formats whose lost end GDAL reads without complaint."""
    with open(path, "rb") as stream:
        head = stream.read(100).ljust(100)
    if source.driver == "GPKG":
        return int.from_bytes(head[16:18]) * int.from_bytes(head[28:32])
    if source.driver == "PCRaster":
        return 256 + (prod(source.shape) << ((head[66] | head[67]) & 3))
    values = source.count * prod(source.shape) * np.dtype(source.dtypes[0]).itemsize
    return int(source.tags(ns="ENVI").get("header_offset", 0)) + values


@contextmanager
def open_raster(path: str, request: Request) -> Iterator[Field]:
    import rasterio

    _check_overviews(path)
    with ExitStack() as stack:
        with rasterio.Env(**_OPTIONS):
            source = stack.enter_context(_open(path))
            _check_whole(source, path)
            field = _bands(source)
        yield field if request.stacked else _one_band(field, source.descriptions, request.variable)


def _bands(source: Any) -> Field:
    import rasterio

    scales, offsets = (np.reshape(each, (-1, 1, 1)) for each in (source.scales, source.offsets))
    packed = (scales != 1).any() or offsets.any()
    own_mask = rasterio.enums.MaskFlags.per_dataset in source.mask_flag_enums[0]

    def read(window: Window) -> Any:
        bands, area = window[0], rasterio.windows.Window.from_slices(*window[1:])
        indexes = list(range(bands.start + 1, bands.stop + 1))
        with rasterio.Env(**_OPTIONS):
            values = blank(source.read(indexes, window=area), None)
            for band, nodata in zip(values, source.nodatavals[bands], strict=True):
                if nodata:
                    band[:] = blank(band, nodata)
            if own_mask:
                values[source.read_masks(indexes, window=area) == 0] = np.nan
        return values * scales[bands] + offsets[bands] if packed else values

    by_pixel = source.interleaving == rasterio.enums.Interleaving.pixel
    return Field(
        _geometry(source),
        float_type(source.dtypes[0]),
        read,
        notes=(ZERO_NODATA_NOTE,) * (source.nodata == 0),
        block=(source.count if by_pixel else 1, *source.block_shapes[0]),
    )


def _geometry(source: Any) -> Geometry:
    place, dims, coords = source.transform, ("y", "x"), {}
    rows, columns = np.arange(source.height) + 0.5, np.arange(source.width) + 0.5
    if place.b or place.d:
        dims = ("row", "column")
        coords = {
            "y": xr.Variable(dims, place.f + rows[:, None] * place.e + columns * place.d),
            "x": xr.Variable(dims, place.c + rows[:, None] * place.b + columns * place.a),
        }
    elif not place.is_identity:
        coords = Geometry.grid(place.f + rows * place.e, place.c + columns * place.a).coords
    # Some drivers make up a name for each band, which is no run id.
    made_up = source.driver != "GTiff" and re.fullmatch(r"(Band|Layer)[ _]?1|\d+\[.*", source.descriptions[0] or "")
    if all(source.descriptions) and source.count > 1 and not made_up:
        coords["band"] = xr.Variable("band", np.array(source.descriptions))
    crs = crs_name(source.crs.to_wkt()) if source.crs else None
    return Geometry(("band", *dims), (source.count, *source.shape), coords, crs, source.units[0] or None)


def _one_band(field: Field, descriptions: tuple[str | None, ...], variable: str | None) -> Field:
    if len(descriptions) == 1:
        return field.select("band", 0)
    if variable is None:
        return field
    names = [name or str(number) for number, name in enumerate(descriptions, 1)]
    if names.count(variable) > 1:
        raise InputError(f"several bands are called {variable!r}. Give the number of one, counted from 1")
    if variable not in names and variable.isdecimal() and 1 <= int(variable) <= len(names):
        return field.select("band", int(variable) - 1)
    if variable not in names:
        raise ChoiceError(f"it has no band {variable!r}. {nearest(variable, names)}", names)
    return field.select("band", names.index(variable))
