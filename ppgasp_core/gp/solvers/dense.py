"""The exact solver."""

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array
from ..kernels.interface import DenseCorrelation, Parameters
from ..leaks import Groups
from ..linalg import cholesky, column_squares, invert_lower, lower_times, project_out
from ..trends.basic import Trend


class DenseSolver:
    """Kriging by the inverse Cholesky factor of R (GB Lemma 3.1)."""

    def __init__(
        self,
        x: Array,
        correlation: DenseCorrelation,
        trend: Trend,
        parameters: Parameters,
        stored: tuple[Array, float] | None,
        groups: Groups,
    ) -> None:
        self.x, self.correlation, self.trend, self.parameters = x, correlation, trend, parameters
        self.x_left_out, self.groups = x, groups
        if stored is None:
            matrix = correlation.between(x, x, parameters)
            matrix.flat[:: len(x) + 1] = 1 + parameters.nugget
            factor, jitter = cholesky(matrix)
            stored = invert_lower(factor), jitter
        self.whiten, self.jitter = np.asfortranarray(stored[0]), stored[1]
        self.directions, self.triangle = np.linalg.qr(lower_times(self.whiten, trend(x)))
        self.freedom = len(x) - self.directions.shape[1]
        # A run that alone fixes a trend term has no prediction from the others; keep its factor finite.
        self.precision = np.maximum(column_squares(project_out(self.directions, self.whiten.copy())), 1e-12)
        self.left_out_weights: Array | None = None
        if groups:
            self.left_out_weights, factor = self._left_out(np.eye(len(x)))
            self.precision = 1 / factor

    def _left_out(self, weights: Array) -> tuple[Array, Array]:
        """Each run's weights once its group G is dropped, w − w_G Q_GG⁻¹ Q_G, and the variance factor this adds."""
        root = project_out(self.directions, self.whiten.copy())
        own = weights.diagonal() / np.maximum(column_squares(root), 1e-12)
        without, added = weights - own[:, None] * (root.T @ root), own * weights.diagonal()
        for rows, dropped in self.groups:
            # By the root of Q, as twins make Q_GG itself too ill-conditioned.
            pulled = weights[np.ix_(rows, dropped)] @ np.linalg.pinv(root[:, dropped], 1e-12)
            without[rows], added[rows] = weights[rows] - pulled @ root, np.sum(pulled**2, axis=1)
            # A group that alone fixes a trend term leaves the term unknown, not given.
            without[np.ix_(rows, dropped)] = 0
        return without, np.maximum(added, 1e-300)

    def weights(self, x_new: Array) -> tuple[Array, Array]:
        white, shortfall = self._whitened(x_new)
        weights = lower_times(self.whiten, white + self.directions @ shortfall, transpose=True)
        return weights.T, _variance_factor(white, shortfall)

    def variance_factor(self, x_new: Array) -> Array:
        """The second result of `weights`, at half the cost."""
        return _variance_factor(*self._whitened(x_new))

    def _whitened(self, x_new: Array) -> tuple[Array, Array]:
        """L⁻¹r, and the whitened part of the trend that the correlations leave unexplained."""
        white = lower_times(self.whiten, self.correlation.between(x_new, self.x, self.parameters).T)
        wanted = solve_triangular(self.triangle, self.trend(x_new).T, trans="T")
        return white, wanted - self.directions.T @ white

    def expand(self, y: Array) -> Array:
        return y

    def sum_of_squares(self, y: Array) -> Array:
        return column_squares(self.whitened_residuals(y))

    def whitened_residuals(self, y: Array) -> Array:
        """Z with ZᵀZ = YᵀQY."""
        return project_out(self.directions, lower_times(self.whiten, y))

    def coefficients(self, y: Array) -> Array:
        return solve_triangular(self.triangle, self.directions.T @ lower_times(self.whiten, y))

    def covariance(self, x_new: Array) -> Array:
        """The matrix whose diagonal is the noise-free c**."""
        white, shortfall = self._whitened(x_new)
        return self.correlation.between(x_new, x_new, self.parameters) - white.T @ white + shortfall.T @ shortfall

    def pulls(self, y: Array) -> Array:
        """Qy."""
        return lower_times(self.whiten, self.whitened_residuals(y), transpose=True)

    def residuals(self, y: Array) -> Array:
        if self.left_out_weights is not None:
            return y - self.left_out_weights @ y
        residuals = self.pulls(y)
        residuals /= self.precision[:, None]
        return residuals

    def nearness(self, x_new: Array | None, share: float) -> Array:
        near = self.correlation.between(self.x_left_out if x_new is None else x_new, self.x, self.parameters, share)
        if x_new is None:
            np.fill_diagonal(near, 0)
            for rows, dropped in self.groups:
                near[np.ix_(rows, dropped)] = 0
        return near


def _variance_factor(white: Array, shortfall: Array) -> Array:
    return np.maximum(1 - column_squares(white) + column_squares(shortfall), 0)
