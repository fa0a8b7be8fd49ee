"""What "dry" means in the runs: zero, a thin film, or each cell's own ground."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from ..arrays import Array

_FILMS = np.geomspace(1e-12, 2e-3, 29)
"""As shares of a typical cell's range."""
ROUNDING, _UNDERSHOOT = 1e-6, 1e-2
_RESTING_SHARE, _CHANCE = 0.05, 1e-4
_FEWEST_CELLS = 10
"""In fewer, a cluster of low values that is more than rounding may as well be a regime of the output."""


@dataclass(frozen=True)
class Floor:
    """Depths are measured from the floor, and values within the film above it are dry."""

    level: float | None = 0.0
    """None: each cell has its own."""
    film: float = 0.0

    def snapped(self, y: Array) -> Array:
        """Runs × cells, with the film moved onto the floor."""
        if not self.film:
            return y
        level = y.min(axis=0) if self.level is None else y.dtype.type(self.level)
        return np.where(y <= level + self.film, level, y)

    def grounds(self, y: Array) -> Array:
        """The floor of each cell of the snapped runs. One that never rests gets a floor well below its values."""
        if self.level is not None:
            return np.full(y.shape[1], y.dtype.type(self.level), float)
        low, high = y.min(axis=0).astype(float), y.max(axis=0)
        return np.where(np.sum(y == low, axis=0) > 1, low, low - (high - low) / 2)

    def depths(self, y: Array) -> Array:
        y = self.snapped(y)
        return y if self.level == 0 else y - self.grounds(y)


def find_floor(x: Array, y: Array, lowest: float, level: float | str = "auto") -> Floor | None:
    """The floor on which a sample of varying cells rests, or the one that is asked for. None if there is none.

    `x` are the runs as points, each coordinate of about unit size.
    """
    low = y.min(axis=0).astype(float)
    heights = np.sort(y - low, axis=0)
    typical = float(np.sqrt(np.mean(heights[-1] ** 2)))
    film = _film(heights, typical)
    film *= _is_noise(x, y - low, film, film <= ROUNDING * typical)
    if level == "own":
        return Floor(None, film)
    reached = heights[-1] > 30 * film
    resting = low[reached & _rests(heights, film)]
    if level == "auto":
        if len(resting) < max(1, _RESTING_SHARE * reached.sum()):
            return Floor(0.0, max(0.0, -lowest)) if -ROUNDING * typical <= lowest <= 0 else None
        slack, level = max(film, ROUNDING * typical), float(np.sort(resting)[len(resting) // 2])
        if np.mean(np.abs(resting - level) > slack) > 0.1:
            return Floor(None, film)
        level = 0.0 if abs(level) <= slack else level
        if lowest < level - _UNDERSHOOT * typical:
            # Such as a change of the bed, which is zero where nothing came, and has either sign elsewhere.
            return None
    level = float(level)
    on_it = resting[np.abs(resting - level) <= max(film, ROUNDING * typical)]
    return Floor(level, max(min(level - lowest, ROUNDING * typical), float(np.max(on_it - level, initial=0)) + film))


def _film(heights: Array, typical: float) -> float:
    """The height below which many values crowd, with hardly any just above it. 0 if there is no such gap.

    Only cells that also have far larger values count, or a cell in other units would pass for a film.
    """
    best, film = 0.05, 0.0
    for trial in _FILMS * typical:
        own = heights[:, heights[-1] > 30 * trial]
        if own.shape[1] < _FEWEST_CELLS and trial > ROUNDING * typical:
            break
        below, above = (np.sum((own > low * trial) & (own <= high * trial)) for low, high in ((1 / 30, 1), (1, 4)))
        if below > max(20, _RESTING_SHARE * own.size) and above / below < best / 2:
            best, film = above / below, float(trial)
    return film


def _is_noise(x: Array, heights: Array, film: float, unless_known: bool) -> bool:
    """Small values that follow the inputs are a regime of the output, or a cell in other units, and must be kept."""
    terms, within = x.shape[1] + 1, heights <= film
    counts = within.sum(axis=0)
    judged = (counts >= 2 * terms + 4) & (np.max(heights * within, axis=0) > 0)
    if not judged.any():
        return unless_known
    basis, within, counts = np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]), within[:, judged], counts[judged]
    values = heights[:, judged] / film
    values = (values - np.sum(values * within, axis=0) / counts) * within
    grams = (within.T @ np.einsum("ij,ik->ijk", basis, basis).reshape(len(x), -1)).reshape(-1, terms, terms)
    moments = values.T @ basis
    explained = np.einsum("ci,cij,cj->c", moments, np.linalg.pinv(grams, 1e-10), moments) / np.sum(values**2, axis=0)
    by_chance = betainc((counts - terms) / 2, (terms - 1) / 2, np.clip(1 - explained, 0, 1))
    return not np.any((explained > 0.3) & (by_chance < _CHANCE / len(counts)))


def _rests(heights: Array, film: float) -> Array:
    """Where far more runs share the lowest value than the next one, as they do not on a grid of inputs."""
    bottom = np.sum(heights <= film, axis=0)
    following = np.take_along_axis(heights, np.minimum(bottom, len(heights) - 1)[None], axis=0)
    beside = np.sum(heights <= following + film, axis=0) - bottom
    return bottom >= np.maximum(3 * beside, _RESTING_SHARE * len(heights))
