"""GeoTIFF files, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, nearest
from ..geometry import Geometry, Window
from .crs import crs_name
from .field import ZERO_NODATA_NOTE, Field, Request, blank, check_size, float_type

GDAL_CACHE_BYTES = 64 << 20


@contextmanager
def open_geotiff(path: str, request: Request) -> Iterator[Field]:
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        source = rasterio.open(path, driver="GTiff")
    with source:
        check_size(source.shape)
        scales, offsets = (np.reshape(each, (-1, 1, 1)) for each in (source.scales, source.offsets))
        packed = (scales != 1).any() or offsets.any()
        own_mask = rasterio.enums.MaskFlags.per_dataset in source.mask_flag_enums[0]

        def read(window: Window) -> Any:
            bands, area = window[0], rasterio.windows.Window.from_slices(*window[1:])
            indexes = list(range(bands.start + 1, bands.stop + 1))
            with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
                values = blank(source.read(indexes, window=area), source.nodata)
                if own_mask:
                    values[source.read_masks(indexes, window=area) == 0] = np.nan
            return values * scales[bands] + offsets[bands] if packed else values

        notes = (ZERO_NODATA_NOTE,) * (source.nodata == 0)
        field = Field(_geometry(source), float_type(source.dtypes[0]), read, notes=notes)
        yield field if request.stacked else _one_band(field, source.descriptions, request.variable)


def _geometry(source: Any) -> Geometry:
    place = source.transform
    if place.b or place.d:
        raise InputError("its grid is rotated. Warp it to a north-up grid, with gdalwarp for example")
    coords = {}
    if not place.is_identity:
        y, x = (
            place.f + (np.arange(source.height) + 0.5) * place.e,
            place.c + (np.arange(source.width) + 0.5) * place.a,
        )
        coords = Geometry.grid(y, x).coords
    if all(source.descriptions) and source.count > 1:
        coords["band"] = xr.Variable("band", np.array(source.descriptions))
    crs = crs_name(source.crs.to_wkt()) if source.crs else None
    return Geometry(("band", "y", "x"), (source.count, *source.shape), coords, crs, source.units[0] or None)


def _one_band(field: Field, descriptions: tuple[str | None, ...], variable: str | None) -> Field:
    if len(descriptions) == 1:
        return field.select("band", 0)
    if variable is None:
        return field
    names = [name or str(number) for number, name in enumerate(descriptions, 1)]
    if variable not in names:
        raise InputError(f"it has no band {variable!r}. {nearest(variable, names)}")
    return field.select("band", names.index(variable))
