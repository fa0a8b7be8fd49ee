"""An emulator's runs, in memory or in a Dask array, seen a tile at a time."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, listing
from ..formats.field import Field
from ..geometry import Geometry, Tiling
from ..gp.arrays import Array
from ..paths import absolute
from ..runs.sources import as_mask, open_mask
from .interface.arrays_in import is_lazy

SMALL_VALUES = 1 << 25
"""Up to this many values are kept in memory, with what prediction derives from them."""


@dataclass(frozen=True)
class RunArray:
    values: Any
    """Runs × the field's dimensions, at least one. A cell with a NaN is not modelled."""
    geometry: Geometry

    @property
    def lazy(self) -> bool:
        return is_lazy(self.values)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling.with_cells(self.values.shape[1:], max(1, (SMALL_VALUES >> 2) // len(self.values)))

    @cached_property
    def tiled(self) -> Any:
        return self.values.rechunk((-1, *self.tiling.tile)) if self.lazy else self.values

    def labelled(self) -> xr.DataArray:
        geometry = self.geometry
        attrs = {key: value for key, value in (("crs", geometry.crs), ("units", geometry.units)) if value}
        return xr.DataArray(
            self.values.reshape(len(self.values), *geometry.shape),
            geometry.coords,
            ("run", *geometry.dims),
            attrs=attrs,
        )

    def tile(self, tile: int) -> Array:
        return np.asarray(self.tiled[(slice(None), *self.tiling.window(tile))]).reshape(len(self.values), -1)

    def map(self, function: Callable[[Array, int], Any]) -> Iterator[Any]:
        """function(runs × cells, first cell) for each tile: on Dask's workers where the runs are."""
        starts = [self.tiling.cell_range(tile).start for tile in range(len(self.tiling))]
        if not self.lazy:
            yield from (function(self.tile(tile), start) for tile, start in enumerate(starts))
            return
        import dask

        tasks = [
            dask.delayed(_flat)(function, block, start)
            for block, start in zip(self.tiled.to_delayed().ravel(), starts, strict=True)
        ]
        for first in range(0, len(tasks), 64):
            yield from dask.compute(*tasks[first : first + 64])

    def cleaned(self, nodata: str, mask: Any) -> "RunArray":
        values = np.where(np.isnan(self.values), 0, self.values) if nodata == "zero" else self.values
        if mask is not None:
            values = np.where(self._mask(mask), values, np.nan)
        # A copy, so that changing the caller's array later cannot change the emulator.
        own = values.copy() if values is self.values and not self.lazy and values.size <= SMALL_VALUES else values
        return replace(self, values=own)

    def _mask(self, mask: Any) -> Array:
        if isinstance(mask, str | os.PathLike):
            with open_mask(absolute(mask), self.geometry) as opened:
                return opened.values()
        geometry = Geometry.of(mask) if isinstance(mask, xr.DataArray) else None
        return as_mask(Field.of(np.asarray(mask), geometry), "mask", self.geometry).values()


def _flat(function: Callable[[Array, int], Any], block: Array, start: int) -> Any:
    return function(block.reshape(len(block), -1), start)


def refuse_gaps(y: Array, nodata: str) -> None:
    if np.isfinite(y).all():
        return
    if np.isinf(y).any():
        raise InputError(
            f"y: rows {listing(np.flatnonzero(np.isinf(y).any(axis=1)))} hold infinite values. Drop those runs."
        )
    missing = np.isnan(y)
    rows = np.flatnonzero((missing & ~missing.all(axis=0)).any(axis=1))
    if len(rows) and nodata == "error":
        raise InputError(
            f"y: rows {listing(rows)} have NaN in cells where other runs have values. If that means "
            'dry, pass nodata="zero"; '
            'to leave such cells out, pass nodata="mask".'
        )
