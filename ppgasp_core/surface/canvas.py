"""Draws the cells of any surface on an even grid, such that no cell is hidden."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Window
from .cells import Pixels, Surface

_PIXELS_TO_A_CELL, _FEWEST_PIXELS, _USUAL_MOST, MOST_PIXELS = 100, 1 << 22, 1 << 25, 1 << 27


@dataclass(frozen=True)
class Canvas:
    """A pixel has the worst of the cell at its own centre, and of all cells whose centres lie in it."""

    pixels: Pixels
    owners: Any

    @classmethod
    def of(cls, surface: Surface, pixels: Pixels) -> "Canvas":
        return cls(pixels, surface.owners(pixels).ravel())

    def pairs(self, surface: Surface, window: Window) -> tuple[Any, Any]:
        """Pixels, and the cells that each shows. The window is a slab over the surface's dimensions."""
        x, y = surface.centres(window)
        first, grid = np.ravel_multi_index([part.start for part in window], surface.shape), self.pixels
        owned = np.flatnonzero((self.owners >= first) & (self.owners < first + len(x))).astype("int32")
        placed = np.flatnonzero(np.isfinite(x + y)).astype("int32")
        places = ((grid.north - y[placed]) / grid.size).astype(int), ((x[placed] - grid.west) / grid.size).astype(int)
        centres = np.ravel_multi_index(places, grid.shape, mode="clip").astype("int32")
        return np.concatenate([owned, centres]), np.concatenate([(self.owners[owned] - first).astype("int32"), placed])


def picture_pixels(surface: Surface, side: int) -> Pixels:
    west, south, east, north = bounds = surface.bounds()
    return Pixels.over(bounds, max(east - west, north - south) / side)


def map_pixels(surface: Surface, resolution: float | None) -> Pixels:
    """By default of a round size that gives every cell pixels of its own, unless that would take too many."""
    west, south, east, north = surface.bounds()
    area, cells = (east - west) * (north - south), int(np.prod(surface.shape))
    if resolution is None:
        most = np.clip(_PIXELS_TO_A_CELL * cells, _FEWEST_PIXELS, _USUAL_MOST)
        finest = max(np.sqrt(area / most), max(east - west, north - south) / 50_000)
        sizes = np.outer(10.0 ** (np.floor(np.log10(finest)) + np.arange(12)), [1, 1.25, 2, 2.5, 4, 5]).ravel()
        sizes = sizes[sizes >= finest]
        # With so many cells, the closest two would ask for more pixels in any case.
        wanted = 0 if 9 * cells > most else min(surface.closest() / 3, np.sqrt(area / cells) / 3)
        resolution = float(max(sizes[0], sizes[sizes <= wanted].max(initial=0)))
    if area / resolution**2 > MOST_PIXELS:
        raise InputError(
            f"hazard.resolution: pixels of {resolution:g} would be {area / resolution**2:.2g} to a map, and the limit "
            f"is {MOST_PIXELS:,}. Give {1.05 * np.sqrt(area / MOST_PIXELS):.3g} or more, in the runs' own coordinates."
        )
    corner = np.floor(west / resolution) * resolution, np.ceil(north / resolution) * resolution
    return Pixels.over((corner[0], south, east, corner[1]), resolution)
