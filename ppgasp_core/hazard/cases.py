"""The low and the high case: side 0 and side 1.

The simulator's own event probability is taken as a beta variable about ours. The error of what was learned is
independent of that, and between sources.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import betaincinv, digamma, gammaincinv

from .distributions import Array
from .question import Question

_LOG_SHAPES = np.linspace(-12, 36, 1537)
_LEAST_SIZE = 2


def weighted(question: Question, values: Sequence[Array | float]) -> Array:
    """Each source's values, by its share of the events."""
    return np.asarray(sum(share * each for share, each in zip(question.shares, values, strict=True)))


def bound(question: Question, side: int, events: list[Array], variances: list[Array], learned: list[Array]) -> Array:
    """Of the event probability of all sources, from each one's, and each one's bound over what was learned."""
    sign, centre = 2 * side - 1, weighted(question, events)
    each = zip(question.shares, events, learned, strict=True)
    gap = np.sqrt(sum((share * np.maximum(sign * (other - own), 0)) ** 2 for share, own, other in each))
    own = _beta_bound(centre, weighted(question, variances), question.ends[side])
    return _joined(centre, own, centre + sign * gap, side)


def _joined(centre: Array, one: Array, other: Array, side: int) -> Array:
    """The low or high bound from two independent causes, whose logarithms add in quadrature."""
    sign, logs = 2 * side - 1, [np.log(np.maximum(each, 1e-300)) for each in (centre, one, other)]
    return centre * np.exp(sign * np.hypot(*(np.maximum(sign * (each - logs[0]), 0) for each in logs[1:])))


def _beta_bound(event: Array, variance: Array, end: float) -> Array:
    unsure = (variance > 1e-14 * event) & (event > 0) & (event < 1)
    p, found = event[unsure], event.copy()
    size = np.maximum(p * (1 - p) / variance[unsure] - 1, 1e-3)
    found[unsure] = beta_quantile(p * size, (1 - p) * size, end)
    return found


def beta_quantile(a: Array, b: Array, probability: float) -> Array:
    """Quicker than the exact one. For a ≤ b, −log(1 − X) is nearly a gamma variable of shape a."""
    mirrored, small, large = a > b, np.minimum(a, b), np.maximum(a, b)
    place = np.clip((np.log(small) - _LOG_SHAPES[0]) / (_LOG_SHAPES[1] - _LOG_SHAPES[0]), 0, len(_LOG_SHAPES) - 1.001)
    step, table = place.astype(np.intp), _log_gamma_ratios(probability)
    at = step + len(_LOG_SHAPES) * mirrored
    ratio = np.exp(table[at] + (place - step) * (table[at + 1] - table[at]))
    mean = np.where(large > 1e3, np.log1p(small / (large - 0.5 * (large > 1e3))), digamma(a + b) - digamma(large))
    found = np.where(mirrored, np.exp(-mean * ratio), -np.expm1(-mean * ratio))
    few = a + b < _LEAST_SIZE
    found[few] = betaincinv(a[few], b[few], probability)
    return found


@lru_cache
def _log_gamma_ratios(probability: float) -> Array:
    """Of that quantile to the mean for each shape, and then the same for the opposite quantile."""
    shapes = np.exp(_LOG_SHAPES)
    ratios = [gammaincinv(shapes, each) / shapes for each in (probability, 1 - probability)]
    return np.log(np.maximum(np.concatenate(ratios), 1e-300))
