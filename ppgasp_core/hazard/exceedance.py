"""The chance that the simulator exceeds a threshold, given the emulator's latent mean and scale.

It is read from a table of the leave-one-out errors of like predictions. The table is a distribution for each class,
so it serves every threshold at once and the chance never rises with the threshold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from .counting_limits import PHASES, STEPS
from .distributions import Array

_LEVEL_EDGES = np.array([-0.01, 0.01, 0.03, 0.06, 0.12, 0.25, 0.4, 0.6, 0.8, 1, 1.3, 1.7])
_WIDTH_EDGES = np.array([0.01, 0.03, 0.1, 0.3])
_BORROWED = 5
"""Errors' worth of a wider class that each class takes in, which fills those that have few of their own."""
_NO_CHANCE = 1e-9
"""Less than this counts as none, so that events far below a threshold can be left out."""


def _place(gap: Array, scale: Array) -> Array:
    """From 0 to STEPS as the gap goes from minus to plus infinity: finest within a few scales of the mean."""
    return (gap / (2 * scale + np.abs(gap) + 1e-300) + 1) * (STEPS / 2)


@dataclass(frozen=True)
class Exceedance:
    table: Array
    """Class × place: the chance that the truth lies higher."""
    typical: float
    """The size of a wet latent value; 0 for outputs without dry cells, whose classes are all alike."""

    @classmethod
    def calibrate(cls, latent: Array, mean: Array, scale: Array, has_dry_cells: bool) -> "Exceedance":
        """From some true values, and their leave-one-out means and scales."""
        typical = float(np.sqrt(np.mean(latent[latent > 0] ** 2))) if has_dry_cells else 0.0
        shape = len(_LEVEL_EDGES) + 1, len(_WIDTH_EDGES) + 1, STEPS + 1
        starts = cls(np.empty(0), typical).classes(mean, scale) * (STEPS + 1)

        def at_or_below(values: Array | float) -> Array:
            places = starts + np.ceil(_place(values - mean, scale)).astype(np.intp)
            return np.bincount(places, minlength=np.prod(shape)).reshape(shape).cumsum(axis=-1)

        # A dry truth says nothing of thresholds below dry, so each error counts only from there up.
        told = at_or_below(0.0 if has_dry_cells else -1e300)
        above = told - at_or_below(latent)
        chance = np.linspace(1, 0, STEPS + 1).round()
        for pooled, borrowed in (((0, 1), 1e-6), ((1,), _BORROWED), ((), _BORROWED)):
            chance = (above.sum(pooled, keepdims=True) + borrowed * chance) / (
                told.sum(pooled, keepdims=True) + borrowed
            )
        rows = zip(chance.reshape(-1, STEPS + 1), told.reshape(-1, STEPS + 1), strict=True)
        table = np.array([isotonic_regression(row, weights=count + 1e-3, increasing=False).x for row, count in rows])
        table[:, 0], table[:, -1], table[table < _NO_CHANCE] = 1, 0, 0
        return cls(table, typical)

    @property
    def edges(self) -> tuple[Array, Array]:
        """Of the classes: by the mean, and by the scale."""
        if not self.typical:
            return np.full(len(_LEVEL_EDGES), np.inf), np.full(len(_WIDTH_EDGES), np.inf)
        return _LEVEL_EDGES * self.typical, _WIDTH_EDGES * self.typical

    def classes(self, mean: Array, scale: Array) -> Array:
        levels, widths = self.edges
        return np.searchsorted(levels, mean) * (len(widths) + 1) + np.searchsorted(widths, scale)

    def chances(self, mean: Array, scale: Array, thresholds: Array) -> list[Array]:
        """One array for each latent threshold."""
        starts, table = self.classes(mean, scale) * (STEPS + 1), self.table.ravel()
        found = []
        for threshold in np.maximum(thresholds, -1e300):
            place = _place(threshold - mean, scale)
            step = np.minimum(place.astype(np.intp), STEPS - 1)
            at = starts + step
            found.append(table[at] + (place - step) * (table[at + 1] - table[at]))
        return found

    def lines(self, dtype: str) -> Array:
        """The flattened table, with each step to the next value as the imaginary part: one read gives both."""
        table = self.table.astype(dtype).ravel()
        return table + 1j * np.diff(table, append=table[-1:])

    def reach(self, mean: Array, scale: Array) -> Array:
        """A threshold that no prediction with at most this mean and this scale has any chance of exceeding."""
        return mean + self._reaches[self.classes(mean, scale)] * scale

    @cached_property
    def _reaches(self) -> Array:
        """In scales above the mean: where the chances end, in each class and in all below it."""
        ends = np.sum(self.table > 0, axis=1).reshape(len(_LEVEL_EDGES) + 1, -1) / (STEPS / 2) - 1
        ends = np.maximum.accumulate(np.maximum.accumulate(ends.clip(0), axis=0), axis=1).ravel()
        return 2 * ends / np.maximum(1 - ends, 1e-30)

    def quadrature(self, smallest_tail: float, events: int) -> tuple[Array, Array]:
        """Points that stand for each class's distribution, in scales from the mean and descending, and their masses.

        They are phase × point × class and phase × point × (p, p(1 − p)), so that the masses above a value add up to
        those. Events take the phases in turn, each shifted a little, so that many events need few points each.
        """
        step = np.clip(np.sqrt(events) / 200, 0.03, 0.45)
        top = max(3.0, -ndtri(max(0.02 * smallest_tail, 1e-9)))
        scores = top - step * (np.arange(int((top + 3) / step) + 1) + np.arange(PHASES)[:, None] / PHASES)
        masses = np.exp(-(scores**2) / 2)
        # A slight slope gives each flat stretch of a row a single inverse.
        rows = self.table[:, ::-1] + np.linspace(0, 1e-12, STEPS + 1)
        places = np.dstack([np.interp(ndtr(-scores), row, np.arange(STEPS, -1, -1)) for row in rows])
        shares = np.clip(places, 0.5, STEPS - 0.5) / (STEPS / 2) - 1
        above = np.cumsum(masses, axis=1) / masses.sum(axis=1, keepdims=True)
        return 2 * shares / (1 - np.abs(shares)), np.diff(np.dstack([above, above * (1 - above)]), axis=1, prepend=0)
