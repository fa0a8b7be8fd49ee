"""Whether each event hits each of some places.

A place's chance in an event is that of its likeliest cell: its cells are taken to err together.
"""

from collections.abc import Sequence

import numpy as np

from ...gp.arrays import Array
from ...gp.prediction.model import Model
from ...surface.cover import Cover, counted
from ..tiles.workplace import Runs
from .counting import Count
from .stream import EventBlock


class CellReader:
    """Cells from anywhere in the field. It keeps the last tile, as the next cells often lie in it."""

    def __init__(self, runs: Runs) -> None:
        self.runs, self.tile, self.values = runs, -1, np.empty(0)

    def __call__(self, cells: Array) -> tuple[Array, Array]:
        """The runs and the areas of cells in ascending order."""
        runs, tiling = self.runs, self.runs.tiling
        index = [at // size for at, size in zip(np.unravel_index(cells, tiling.shape), tiling.tile, strict=True)]
        tiles, starts = np.unique(np.ravel_multi_index(index, tiling.counts), return_index=True)
        y, areas = np.empty((runs.count, len(cells)), runs.dtype), np.empty(len(cells))
        for tile, start, stop in zip(tiles.tolist(), starts, [*starts[1:], len(cells)], strict=True):
            window, own = tiling.window(tile), cells[start:stop] - tiling.cell_range(tile).start
            if tile != self.tile:
                value = runs.constant(window)
                self.tile, self.values = tile, runs.modelled_window(window, slice(None)) if value is None else value
            y[:, start:stop] = self.values[:, own] if np.ndim(self.values) else self.values
            areas[start:stop] = runs.areas(window)[own]
        return y, areas


class Hits:
    """Of a cover with few enough cells to hold their runs."""

    def __init__(self, count: Count, models: Sequence[Model], readers: Sequence[CellReader], cover: Cover) -> None:
        stretch, cell = counted(cover.start, cover.stop)
        cells, cell = np.unique(cell, return_inverse=True)
        self.count, place, read = count, cover.place[stretch], [reader(cells) for reader in readers]
        self.runs, self.areas = [y for y, _ in read], read[0][1]
        self.modelled = ~np.any([np.isnan(y.min(axis=0)) for y in self.runs], axis=0)
        known, areas = self.modelled[cell], self.areas[cell]
        self.extent = np.array([np.bincount(place, each, cover.places) for each in (known, known * areas, areas)])
        """For each place: its modelled cells, their area, and that of all its cells."""
        self.counters, cell, place = count.counters(models, self.runs), cell[known], place[known]

        least, varies = [], []
        for counter in self.counters:
            varies.append(np.isin(cell, counter.varying))
            least.append(np.zeros((len(count.thresholds), cover.places)))
            np.maximum.at(least[-1].T, place[~varies[-1]], counter.always.T[cell[~varies[-1]]])
        self.counted = np.union1d(place[np.any(varies, axis=0)], np.flatnonzero(np.any(least, axis=(0, 1))))
        """The places that an event can hit."""
        self.least = [each[:, None, self.counted] for each in least]
        self.pairs = []
        for counter, own in zip(self.counters, varies, strict=True):
            pairs = np.array([np.searchsorted(counter.varying, cell[own]), np.searchsorted(self.counted, place[own])])
            self.pairs.append(np.ascontiguousarray(pairs[:, np.argsort(pairs[0])]))

    def of(self, source: int, _: slice, block: EventBlock) -> Array:
        """`Count.sides` × thresholds × events × counted places."""
        count, emulator = self.count, self.count.emulators[source]
        counter, (cells, places) = self.counters[emulator], self.pairs[emulator]
        shape = len(count.sides), len(count.thresholds), len(block.x), len(self.counted)
        hits = np.empty(shape, count.streams[source].dtype)
        hits[:] = self.least[emulator]
        for some, events, side, index, chances in counter.chances(block):
            own = slice(*np.searchsorted(cells, [some.start, some.stop]))
            pairs = (cells[own] - some.start).astype("uint32"), places[own].astype("uint32")
            counter.loops.raise_hits(chances, events, *pairs, hits[count.sides.index(side), index])
        return hits
