"""The two ways in which Lopes (section 3.2.2) chooses knots among the runs."""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..kernels.product import Correlation

_MOST_CANDIDATES = 2000
_MOST_SWEEPS = 4
_SWAP_CANDIDATES = 25


def _candidates(runs: int, count: int, random: np.random.Generator) -> Array:
    return random.permutation(runs)[: max(_MOST_CANDIDATES, 2 * count)]


def by_coverage(unit: Array, count: int, random: np.random.Generator) -> Array:
    """Royle and Nychka's point swapping, with p = −5 and q = 1. Each knot tries the free runs nearest to it."""
    pool = _candidates(len(unit), count, random)
    if count >= len(pool):
        return np.sort(pool)
    pull = np.maximum(cdist(unit[pool], unit[pool]), 1e-6) ** -5.0
    # A knot covers itself so well that it adds next to nothing to the criterion.
    np.fill_diagonal(pull, 1e12)
    chosen = np.arange(len(pool)) < count
    for _ in range(_MOST_SWEEPS):
        before = chosen.copy()
        for knot in np.flatnonzero(before):
            chosen[knot] = False
            others = chosen @ pull
            options = np.flatnonzero(~chosen)
            options = np.append(knot, options[np.argsort(-pull[knot, options])[:_SWAP_CANDIDATES]])
            chosen[options[np.argmin(((others + pull[options]) ** -0.2).sum(axis=1))]] = True
        if (before == chosen).all():
            break
    return np.sort(pool[chosen])


def by_variance(x: Array, correlation: Correlation, ranges: Array, count: int, random: np.random.Generator) -> Array:
    """Finley's sequential search: add the run that lowers the average predictive variance most."""
    pool = _candidates(len(x), count, random)
    left, chosen = correlation.matrix(x[pool], x[pool], ranges), np.zeros(len(pool), bool)
    for _ in range(min(count, len(pool))):
        gains = np.einsum("ij,ij->i", left, left) / np.maximum(left.diagonal(), 1e-10)
        best = int(np.argmax(np.where(chosen, -1, gains)))
        chosen[best] = True
        if left[best, best] > 1e-10:
            left -= np.outer(left[best], left[best] / left[best, best])
    return np.sort(pool[chosen])
