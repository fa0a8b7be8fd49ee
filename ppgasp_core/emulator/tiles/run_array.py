"""An emulator's runs, in memory or in a Dask array."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...formats.field import Field
from ...geometry import Geometry, Tiling, Window
from ...gp.arrays import Array, is_lazy
from ...paths import absolute
from ...runs.sources import as_mask, open_mask
from ...surface.cells import area_factors, areas_within

SMALL_VALUES = 1 << 25
"""Up to this many values are kept in memory, with what prediction derives from them."""


@dataclass(frozen=True)
class RunArray:
    values: Any
    """Runs × the field's dimensions, at least one. A cell with a NaN is not modelled."""
    user_geometry: Geometry
    """Without a dimension if each run is a single number."""

    @classmethod
    def of(cls, values: Any, geometry: Geometry) -> "RunArray":
        return cls(values if geometry.dims else values[:, None], geometry)

    @property
    def geometry(self) -> Geometry:
        own = self.user_geometry
        return own if own.dims else Geometry(("output",), (1,), units=own.units)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    @property
    def count(self) -> int:
        return len(self.values)

    def constant(self, window: Window) -> None:
        return None

    @property
    def small(self) -> bool:
        return bool(self.values.size <= SMALL_VALUES)

    @property
    def lazy(self) -> bool:
        return is_lazy(self.values)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling.with_cells(self.values.shape[1:], max(1, (SMALL_VALUES >> 2) // len(self.values)))

    def chunked(self, tiling: Tiling) -> Any:
        """As a Dask array with a block for each tile."""
        import dask.array

        chunks = (-1, *tiling.tile)
        return self.values.rechunk(chunks) if self.lazy else dask.array.from_array(self.values, chunks, name=False)

    def labelled(self) -> xr.DataArray:
        geometry = self.user_geometry
        attrs = {key: value for key, value in (("crs", geometry.crs), ("units", geometry.units)) if value}
        return xr.DataArray(
            self.values.reshape(len(self.values), *geometry.shape),
            geometry.coords,
            ("run", *geometry.dims),
            attrs=attrs,
        )

    @cached_property
    def area_factors(self) -> list[Any]:
        return [(each.dims, each.values) for each in area_factors(self.geometry)]

    def areas(self, window: Window) -> Array:
        return areas_within(self.area_factors, self.geometry.dims, window)

    def modelled_window(self, window: Window, rows: slice) -> Array:
        block = np.asarray(self.values[(rows, *window)])
        return block.reshape(len(block), -1)

    def of_rows(self, rows: list[int]) -> "RunArray":
        return self if len(rows) == len(self.values) else replace(self, values=self.values[rows])

    def masked(self, mask: Any) -> "RunArray":
        return self if mask is None else replace(self, values=np.where(self._mask(mask), self.values, np.nan))

    def cleaned(self, nodata: str, mask: Any) -> "RunArray":
        values = np.where(np.isnan(self.values), 0, self.values) if nodata == "zero" else self.values
        values = replace(self, values=values).masked(mask).values
        # A copy, so that changing the caller's array later cannot change the emulator.
        own = values.copy() if values is self.values and not self.lazy and self.small else values
        return replace(self, values=own)

    def _mask(self, mask: Any) -> Array:
        if isinstance(mask, str | os.PathLike):
            with open_mask(absolute(mask), self.user_geometry) as opened:
                return opened.values()
        geometry = Geometry.of(mask) if isinstance(mask, xr.DataArray) else None
        return as_mask(Field.of(np.asarray(mask), geometry), "mask", self.user_geometry).values()
