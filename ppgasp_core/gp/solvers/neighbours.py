"""Tree searches among the runs, in inputs divided by their ranges."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..arrays import CACHED_VALUES, Array, blocks
from ..kernels.product import Correlation

_FIRST_BLOCK = 256


class Neighbours:
    def __init__(self, x: Array, correlation: Correlation, ranges: Array, count: int) -> None:
        self.x, self.correlation, self.ranges = x, correlation, ranges
        self.count = min(count, len(x))
        self.lengths = np.resize(ranges, x.shape[1])
        # The tree wraps round each periodic input; a size of zero means no wrapping.
        self.box = np.array([axis.period or 0 for axis in correlation.axes]) / self.lengths
        self.tree = self.tree_of(x)

    def scaled(self, x: Array) -> Array:
        each = zip(self.correlation.dimensions, x.T, strict=True)
        points = np.column_stack([dimension.straight(column) for dimension, column in each]) / self.lengths
        wraps = self.box > 0
        # Twice: a tiny negative number wraps to the box's size itself, which the tree refuses.
        points[:, wraps] = points[:, wraps] % self.box[wraps] % self.box[wraps]
        return points

    def tree_of(self, x: Array) -> KDTree:
        return KDTree(self.scaled(x), boxsize=self.box if self.box.any() else None)

    def nearest(self, x_new: Array | None) -> Array:
        """Points × neighbours. None: each run's nearest other runs."""
        if x_new is not None:
            return self.tree.query(self.scaled(x_new), list(range(1, self.count + 1)))[1]
        found = self.tree.query(self.tree.data, list(range(1, min(self.count + 1, len(self.x)) + 1)))[1]
        # With repeated inputs a run need not be its own nearest.
        own_last = np.argsort(found == np.arange(len(found))[:, None], axis=1, kind="stable")
        return np.take_along_axis(found, own_last[:, :-1], axis=1)

    def earlier(self, order: Array) -> Array:
        """For each run, near ones among those before it in the order; -1 where there are too few."""
        found, start = np.full((len(order), self.count), -1), 0
        while start < len(order):
            stop = min(len(order), max(_FIRST_BLOCK, 3 * start // 2))
            tree, places = self.tree_of(self.x[order[:stop]]), np.arange(start, stop)[:, None]
            candidates = tree.query(
                tree.data[start:], list(range(1, (stop if start == 0 else min(stop, 2 * self.count)) + 1))
            )[1]
            best = np.take_along_axis(
                candidates, np.argsort(candidates >= places, axis=1, kind="stable")[:, : self.count], axis=1
            )
            found[order[start:stop], : best.shape[1]] = np.where(best < places, order[best], -1)
            start = stop
        return found

    def correlations(self, points: Array, found: Array, share: float = 1.0) -> Array:
        values = np.empty(found.shape)
        for rows in blocks(len(points), CACHED_VALUES // found.shape[1]):
            distances = self.correlation.distances(points[rows, None], self.x[found[rows]])
            values[rows] = self.correlation.value(distances, share * self.ranges)
        return values

    def as_matrix(self, found: Array, values: Array) -> sparse.csr_array:
        starts = np.arange(len(found) + 1) * found.shape[1]
        return sparse.csr_array((values.ravel(), np.maximum(found, 0).ravel(), starts), shape=(len(found), len(self.x)))

    def nearness(self, x_new: Array | None, share: float) -> sparse.csr_array:
        found = self.nearest(x_new)
        near = self.correlations(self.x if x_new is None else x_new, found, share)
        # A floor lets the neighbours count alike where none of them correlates.
        return self.as_matrix(found, near + 1e-5 * near.sum(axis=1, keepdims=True) + 1e-30)

    def krige(self, points: Array, found: Array, nugget: float) -> tuple[sparse.csr_array, Array]:
        """Zero-mean kriging of each point from its own neighbours: the weights, and the variance left."""
        count = found.shape[1]
        cross = self.correlations(points, found) * (found >= 0)
        weights, (above, below) = np.empty(found.shape), np.triu_indices(count, 1)
        for rows in blocks(len(points), 2 * CACHED_VALUES // count**2):
            near, there = self.x[found[rows]], found[rows] >= 0
            pairs = self.correlation.value(self.correlation.distances(near[:, above], near[:, below]), self.ranges)
            if not there.all():
                pairs *= there[:, above] & there[:, below]
            among = np.full((len(near), count, count), 1.0 + nugget)
            among[:, above, below] = among[:, below, above] = pairs
            weights[rows] = np.linalg.solve(among, cross[rows, :, None])[..., 0]
        return self.as_matrix(found, weights), np.maximum(1 - np.sum(weights * cross, axis=1), 0)
