"""A run's size as a further input, which has an emulator of its own.

Most of a flow's field follows from how large the flow is, and that one number is smoother in the inputs than any cell.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, blocks
from ..kernels.interface import Parameters
from ..kernels.two_scales import TwoScales
from ..leaks import Groups
from ..trends.basic import Trend
from .dense import DenseSolver

_PAIRS_AT_ONCE, _RECENT = 1 << 19, 2
_BLUR = 0.3
"""The share of the size's error that is smoothed like noise. All of it would flatten the largest flows."""


def run_sizes(y: Array) -> Array:
    """The root of each run's total above its cells' lowest values, with the largest as 1."""
    totals = (y - y.min(axis=0)).sum(axis=1, dtype=float)
    return np.sqrt(totals / totals.max())


@dataclass(frozen=True)
class RunSize:
    sizes: Array
    solver: DenseSolver

    @cached_property
    def _pulls(self) -> tuple[Array, Array]:
        """Q·sizes and the trend's coefficients, from which a mean takes no solve."""
        column = self.sizes[:, None]
        return self.solver.pulls(column)[:, 0], self.solver.coefficients(column)[:, 0]

    def appended(self, x: Array) -> Array:
        """x and then the emulated size, unless x has its size already."""
        if x.shape[1] > self.solver.x.shape[1]:
            return x
        key = hashlib.sha256(np.asarray(x, float).tobytes()).digest()
        if (sizes := self._recent.pop(key, None)) is None:
            sizes = self._emulated(x)
        self._recent[key] = sizes
        for old in list(self._recent)[:-_RECENT]:
            self._recent.pop(old, None)
        return np.column_stack([x, sizes])

    @cached_property
    def _recent(self) -> dict[bytes, Array]:
        """Sizes by their inputs' digest. Weights, scales and nearest runs each ask for those of the same events."""
        return {}

    def _emulated(self, x: Array) -> Array:
        solver, (pulls, coefficients) = self.solver, self._pulls
        mean = solver.trend(x) @ coefficients
        for rows in blocks(len(x), _PAIRS_AT_ONCE // len(solver.x)):
            mean[rows] += solver.correlation.between(x[rows], solver.x, solver.parameters) @ pulls
        return mean

    def left_out(self) -> Array:
        """The runs' inputs, each with the size that the other runs give it."""
        return np.column_stack([self.solver.x, self.sizes - self.solver.residuals(self.sizes[:, None])[:, 0]])

    @cached_property
    def variance(self) -> float:
        return float(self.solver.sum_of_squares(self.sizes[:, None])[0] / self.solver.freedom)

    def trend(self, x: Array) -> Array:
        """The user's trend and then the size. Without that term, flows beyond the largest run would shrink."""
        x = self.appended(x)
        return np.column_stack([self.solver.trend(x[:, :-1]), np.maximum(x[:, -1], 0)])


class SizedSolver(DenseSolver):
    """The dense solver for runs with a size. A left-out run's own size is left out too."""

    def __init__(
        self,
        size: RunSize,
        correlation: TwoScales,
        trend: Trend,
        parameters: Parameters,
        stored: tuple[Array, float] | None,
        groups: Groups,
    ) -> None:
        # By the delta method, the size's error adds this multiple of its own variance factor.
        self.size_share = correlation.last_steepness(parameters) * size.variance
        # Detail finer than that error cannot be found again, so it is smoothed like noise.
        blur = _BLUR * self.size_share * float(np.median(1 / size.solver.precision))
        blurred = replace(parameters, nugget=parameters.nugget + blur)
        super().__init__(size.appended(size.solver.x), correlation, trend, blurred, stored, groups)
        self.size, self.x_left_out = size, size.left_out()
        weights, factor = super().weights(self.x_left_out)
        self.left_out_weights, added = self._left_out(weights)
        from_size = self.size_share * np.maximum(1 / size.solver.precision - size.solver.parameters.nugget, 0)
        self.precision = 1 / np.maximum(factor + parameters.nugget + added + from_size, 1e-300)

    def weights(self, x_new: Array) -> tuple[Array, Array]:
        weights, factor = super().weights(self.size.appended(x_new))
        return weights, factor + self.size_share * self.size.solver.variance_factor(x_new)

    def covariance(self, x_new: Array) -> Array:
        return super().covariance(self.size.appended(x_new)) + self.size_share * self.size.solver.covariance(x_new)

    def whitened_residuals(self, y: Array) -> Array:
        """From the leave-one-out errors, as those given the true sizes would be too small."""
        return self.residuals(y) * np.sqrt(self.precision * self.freedom / len(y))[:, None]

    def nearness(self, x_new: Array | None, share: float) -> Array:
        """Runs of one size are not near each other if their inputs are far apart."""
        near = super().nearness(None if x_new is None else self.size.appended(x_new), share)
        return near * self.size.solver.nearness(x_new, share)
