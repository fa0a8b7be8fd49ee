"""The part of the input space that the runs cover."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaln

from .arrays import Array
from .dimensions import Dimensions, spans_of, unrolled

_SLIVER_RUNS, _WIDEST_SLIVER = 6, 0.1
_RUNS_IN_A_CORNER = 2
_FAR = 1.25


@dataclass(frozen=True)
class DesignRange:
    """For each input, low to high, less any empty parts within. A periodic input covers an arc, or its whole circle."""

    low: Array
    high: Array
    dimensions: Dimensions
    runs: Array

    @classmethod
    def of(cls, x: Array, dimensions: Dimensions) -> "DesignRange":
        each = zip(x.T, dimensions, strict=True)
        low, high = np.array([_arc(c, one.period) if one.period else (c.min(), c.max()) for c, one in each], float).T
        return cls(low, high, dimensions, x)

    def overshoot(self, x: Array) -> Array:
        """Samples × inputs: how far each value lies beyond the runs, in spans."""
        columns = zip(self.dimensions, self._unwrapped(x).T, self.clip(x).T, self._spans, strict=True)
        return np.column_stack([np.abs(one.straight(a) - one.straight(b)) / span for one, a, b, span in columns])

    def outside(self, x: Array) -> Array:
        """Samples × (inputs + 1): whether each value lies beyond the runs, and last whether it lies in a gap."""
        return np.column_stack([self.overshoot(x) > 1e-9, self._remoteness(x) > 1])

    @cached_property
    def sliver(self) -> Array:
        """For each input, the overshoot that lies between a design and its box: little more than between its runs."""
        each = zip(self.dimensions, self._unwrapped(self.runs).T, self._spans, strict=True)
        gaps = [np.diff(np.sort(one.straight(column))).max(initial=0) / span for one, column, span in each]
        return np.minimum(_FAR * np.array(gaps), min(_SLIVER_RUNS / len(self.runs), _WIDEST_SLIVER))

    def far(self, x: Array) -> Array:
        """Like `outside`, without the sliver."""
        return np.column_stack([self.overshoot(x) > self.sliver, self._remoteness(x) > _FAR])

    def _remoteness(self, x: Array) -> Array:
        """From the nearest point within the ranges to the nearest run, with 1 the most in a design that fills them."""
        whiten, tree, limit = self._spacing
        return tree.query(self.points(self.clip(x)) @ whiten)[0] / limit

    def clip(self, x: Array) -> Array:
        return np.clip(self._unwrapped(x), self.low, self.high)

    def points(self, x: Array) -> Array:
        return unrolled(x, self.dimensions, self._spans)

    @cached_property
    def _spans(self) -> Array:
        return np.maximum(spans_of(np.array([self.low, self.high]), self.dimensions), 1e-300)

    @cached_property
    def _spacing(self) -> tuple[Array, KDTree, float]:
        """Distances are in the design's own deviations, so that a thin direction of a correlated design counts."""
        points = self.points(self.runs)
        covariance = np.atleast_2d(np.cov(points.T))
        if len(points) < 5 * len(covariance):
            covariance = np.diag(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance)
        whiten = vectors / np.sqrt(np.maximum(values, 0) + 1e-4)
        tree = KDTree(np.unique(points @ whiten, axis=0))
        # In a cube of unit variances, the radius that holds a few runs even about a corner.
        inputs = max(1, sum(not each.categories for each in self.dimensions))
        classes = np.prod([each.categories or 1 for each in self.dimensions], dtype=float)
        log_ball = inputs / 2 * np.log(np.pi) - gammaln(inputs / 2 + 1)
        even = 2 * np.sqrt(12) * np.exp((np.log(_RUNS_IN_A_CORNER * classes / tree.n) - log_ball) / inputs)
        own = 2 * np.quantile(tree.query(tree.data[:: -(-tree.n // 1000)], [2])[0], 0.9)
        return whiten, tree, float(max(even, own, np.sqrt(12) * min(_SLIVER_RUNS / len(self.runs), _WIDEST_SLIVER)))

    def _unwrapped(self, x: Array) -> Array:
        """Periodic values moved by whole turns to lie nearest the covered arc."""
        x = np.array(x, dtype=float)
        for column, dimension in enumerate(self.dimensions):
            if period := dimension.period:
                start = (self.low[column] + self.high[column] - period) / 2
                x[:, column] = start + (x[:, column] - start) % period
        return x


def _arc(values: Array, period: float) -> tuple[float, float]:
    angles = np.unique(values % period)
    gaps = np.diff(angles, append=angles[0] + period)
    widest = int(gaps.argmax())
    # Among n random points on a circle, the widest gap exceeds log(1000 n)/n of it once in a thousand.
    if gaps[widest] < period * min(0.5, np.log(1000 * len(angles)) / len(angles)):
        return 0.0, period
    start = angles[(widest + 1) % len(angles)]
    return start, start + period - gaps[widest]
