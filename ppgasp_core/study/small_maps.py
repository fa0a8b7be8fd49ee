"""The stored results, as small as the report draws them."""

import xarray as xr

from ..emulator.overview import overview
from ..formats.crs import parse_crs
from ..geometry import Geometry
from ..store.fields import FieldStore
from .session import Session

_PAGE_SIDE = 500


def small_maps(
    session: Session, store: FieldStore, names: list[str], only: dict[str, slice] | None = None
) -> xr.Dataset:
    """An overview whose coordinates say their units, for the scale bar."""
    geometry = store.geometry
    maps = overview(session.pool_for(geometry.cells), store, names, _PAGE_SIDE, only)
    if geometry.crs and geometry.position_names:
        crs = parse_crs(geometry.crs)
        units = "degrees" if crs.is_geographic else {"metre": "m"}.get(crs.linear_units, crs.linear_units)
        for name in Geometry.of(maps[names[0]]).position_names or ():
            maps[name].attrs.setdefault("units", units)
    return maps
