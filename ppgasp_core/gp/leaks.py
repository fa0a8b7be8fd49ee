"""Runs that would give a left-out run away: its twins, and on a grid the others at its level."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import bdtrc

from .arrays import Array
from .dimensions import Dimensions, spans_of, unrolled

Groups = list[tuple[Array, Array]]
"""Some runs, and all the runs that are left out to predict them."""

_MOST_NEAR_TWINS = 12
_RARITIES = (0.3, 0.1, 1e-2, 1e-3)
_CHANCE = 1e-3
_TWINS_REACH = 0.15


@dataclass(frozen=True)
class Leaks:
    twins: Array
    """For each run, the first with the same or nearly the same inputs."""
    levels: dict[int, Array]
    """For each input that is on a coarse grid, the runs' levels from 0 up."""

    @classmethod
    def of(cls, x: Array, dimensions: Dimensions) -> "Leaks":
        twins = _twins(unrolled(x, dimensions, np.maximum(spans_of(x, dimensions), 1e-300)), len(dimensions))
        distinct, levels = len(np.unique(twins)), {}
        for column, dimension in enumerate(dimensions):
            values = x[:, column] % dimension.period if dimension.period else x[:, column]
            level = _levels(dimension.straight(values))
            if not dimension.categories and level.max() < min(distinct / 3, 2 * distinct ** (1 / len(dimensions)) + 1):
                levels[column] = level
        return cls(twins, levels)

    @property
    def first_runs(self) -> Array:
        return np.unique(self.twins)

    @property
    def grid(self) -> list[int]:
        """The coarsest inputs. Two levels are too few to leave one out."""
        counts = {column: level.max() + 1 for column, level in self.levels.items() if level.max() > 1}
        return [column for column, count in counts.items() if count <= 2 * min(counts.values())]

    def groups(self) -> Groups:
        """Runs that are in no group are left out alone."""
        if not self.grid:
            shared = np.flatnonzero(np.bincount(self.twins) > 1)
            return [(rows := np.flatnonzero(self.twins == first), rows) for first in shared]
        levels = np.column_stack([self.levels[column] for column in self.grid])
        # A run goes with a whole level that lies between two others, and one in a corner with the rest of its corner.
        inner = (levels > 0) & (levels < levels.max(axis=0))
        along = (inner + np.random.default_rng(0).random(levels.shape)).argmax(axis=1)
        keys = np.where((np.arange(len(self.grid)) == along[:, None]) | ~inner.any(axis=1, keepdims=True), levels, -1)
        return [
            (np.flatnonzero((keys == key).all(axis=1)), np.flatnonzero(((levels == key) | (key < 0)).all(axis=1)))
            for key in np.unique(keys, axis=0)
        ]


def _levels(values: Array) -> Array:
    """Values count as one level if they form tight clusters, as on a grid that was rounded or shaken a little."""
    order = np.argsort(values)
    steps = np.diff(values[order])
    apart = steps > 0.25 * steps.max()
    tight = steps[~apart].sum() < 0.15 * steps.sum()
    levels = np.empty(len(values), int)
    levels[order] = np.append(0, np.cumsum(apart if tight and _are_even(apart) else steps > 1e-9 * steps.sum()))
    return levels


def _are_even(apart: Array) -> bool:
    """One outlier does not make the rest a cluster."""
    sizes = np.diff(np.flatnonzero(np.r_[True, apart, True]))
    return bool(sizes.min() >= max(3, sizes.max() / 2))


def _twins(points: Array, inputs: int) -> Array:
    """Among random points, a run's kth nearest is within r times its next with a chance of r^(k × inputs) at most.

    So runs are twins at the widest ratio that far more of them have than chance would give.
    """
    unique, same = np.unique(points.round(12) + 0.0, axis=0, return_inverse=True)
    count, labels = len(unique), np.arange(len(unique))
    if count > 5:
        distances, found = KDTree(unique).query(unique, list(range(2, min(_MOST_NEAR_TWINS + 2, count // 2) + 1)))
        ratios = np.where(distances[:, :-1] < _TWINS_REACH, distances[:, :-1] / distances[:, 1:], 1)
        for rarity in (*_RARITIES, _CHANCE / count):
            close = ratios.min(axis=1) < min(0.5, rarity ** (1 / inputs))
            if bdtrc(close.sum() // 2 - 1, count // 2, min(1, 2 * rarity)) < _CHANCE or rarity < _RARITIES[-1]:
                rows, near = np.nonzero(close[:, None] & (np.arange(ratios.shape[1]) <= ratios.argmin(axis=1)[:, None]))
                links = sparse.coo_array((np.ones(len(rows)), (rows, found[rows, near])), shape=(count, count))
                joined = connected_components(links, directed=False)[1]
                # Chains along the fine input of a grid, and the dense end of a skewed design, are no twins.
                extents = np.zeros(count)
                np.maximum.at(extents, joined, np.linalg.norm(unique - unique[_firsts(joined)], axis=1))
                labels = np.where(extents[joined] < _TWINS_REACH, joined, count + labels)
                break
    return _firsts(labels[same])


def _firsts(labels: Array) -> Array:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse]
