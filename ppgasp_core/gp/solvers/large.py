"""Solvers for tens of thousands of runs. None of them holds an n × n array."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_solve, cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...errors import InputError, size_text
from ..arrays import Array, blocks
from ..kernels.interface import Parameters
from ..kernels.product import Correlation
from ..linalg import JITTERS, cholesky, column_squares, invert_lower, lower_times
from ..trends.basic import Trend
from .interface import Matrix
from .neighbours import Neighbours

SMALLEST_NUGGET = 1e-10
"""These solvers divide by conditional variances, which rounding could otherwise make zero."""
MOST_BAND_BYTES = 16e9
_EXACT_VARIANCE_RUNS = 1000


class _LargeSolver(ABC):
    """Generalised least squares for the trend, and kriging of what it leaves, from products with R⁻¹."""

    def __init__(
        self, x: Array, correlation: Correlation, trend: Trend, parameters: Parameters, neighbours: int
    ) -> None:
        self.x, self.correlation, self.trend, self.ranges = x, correlation, trend, parameters.ranges
        self.neighbours = Neighbours(x, correlation, parameters.ranges, neighbours)
        self.basis = trend(x)
        self.freedom = len(x) - self.basis.shape[1]
        self.nugget = max(parameters.nugget, SMALLEST_NUGGET)
        self.jitter = self.nugget - parameters.nugget

    @abstractmethod
    def solve(self, y: Array) -> Array:
        """R⁻¹y."""

    @cached_property
    def _solved_basis(self) -> Array:
        return self.solve(self.basis)

    @cached_property
    def _trend_covariance(self) -> Array:
        """(HᵀR⁻¹H)⁻¹, inverted with its columns on one scale."""
        gram = self.basis.T @ self._solved_basis
        scales = np.outer(*[np.sqrt(gram.diagonal())] * 2)
        return np.linalg.inv(gram / scales) / scales

    def _trend_variance(self, shortfall: Array) -> Array:
        return np.sum((shortfall @ self._trend_covariance) * shortfall, axis=1)

    def coefficients(self, y: Array) -> Array:
        return self._trend_covariance @ (self._solved_basis.T @ y)

    def _detrended(self, y: Array) -> Array:
        return y - self.basis @ self.coefficients(y)

    def trend_log_determinant(self) -> float:
        """log|HᵀR⁻¹H|."""
        return float(np.linalg.slogdet(self.basis.T @ self._solved_basis)[1])

    def sum_of_squares(self, y: Array) -> Array:
        left = self._detrended(y)
        return np.maximum(np.einsum("ij,ij->j", left, self.solve(left)), 0)

    def nearness(self, x_new: Array | None, share: float) -> Matrix:
        return self.neighbours.nearness(x_new, share)

    def _precision(self, inverse_diagonal: Array, solved_basis: Array) -> Array:
        return np.maximum(inverse_diagonal - self._trend_variance(solved_basis), 1e-3 * inverse_diagonal)


class _LocalSolver(_LargeSolver):
    """Takes variances and leave-one-out errors from each point's nearest runs."""

    def _local(self, x_new: Array) -> tuple[Matrix, Array, Array]:
        weights, left = self.neighbours.krige(x_new, self.neighbours.nearest(x_new), self.nugget)
        shortfall = self.trend(x_new) - weights @ self.basis
        return weights, shortfall, left + self._trend_variance(shortfall)

    @cached_property
    def _left_out(self) -> tuple[Matrix, Array]:
        """Approximate rows of R⁻¹, from each run given its neighbours, and the diagonal of Q."""
        weights, left = self.neighbours.krige(self.x, self.neighbours.nearest(None), self.nugget)
        diagonal = 1 / (left + self.nugget)
        rows = sparse.diags_array(diagonal) @ (sparse.eye_array(len(self.x)) - weights)
        return rows, self._precision(diagonal, rows @ self.basis)

    @property
    def precision(self) -> Array:
        return self._left_out[1]

    def residuals(self, y: Array) -> Array:
        return self._left_out[0] @ self._detrended(y) / self.precision[:, None]


class VecchiaSolver(_LocalSolver):
    """Conditions each run on its nearest earlier ones, and each prediction on its nearest runs."""

    @cached_property
    def _whiten(self) -> Matrix:
        """The sparse U with R⁻¹ ≈ UᵀU. A shuffled order approximates far better than a sorted one."""
        order = np.random.default_rng(0).permutation(len(self.x))
        weights, left = self.neighbours.krige(self.x, self.neighbours.earlier(order), self.nugget)
        return sparse.diags_array(1 / np.sqrt(left + self.nugget)) @ (sparse.eye_array(len(self.x)) - weights)

    def solve(self, y: Array) -> Array:
        return self._whiten.T @ (self._whiten @ y)

    def expand(self, y: Array) -> Array:
        return np.vstack([y, self.coefficients(y)])

    def weights(self, x_new: Array) -> tuple[Matrix, Array]:
        weights, shortfall, factor = self._local(x_new)
        return sparse.hstack([weights, sparse.csr_array(shortfall)], format="csr"), factor


class CompactSolver(_LocalSolver):
    """Exact means for a kernel of bounded support (Kaufman et al. 2011), by a banded Cholesky factor.

    Beyond a thousand runs the variance is that given the nearest runs, which errs on the wide side.
    """

    def __init__(
        self, x: Array, correlation: Correlation, trend: Trend, parameters: Parameters, neighbours: int
    ) -> None:
        super().__init__(x, correlation, trend, parameters, neighbours)
        matrix = sparse.vstack([self._cross(x[rows]) for rows in blocks(len(x), 2048)], format="csr")
        self.order, rows, columns, values = _narrowest(matrix, self.neighbours.tree.data)
        width = int((rows - columns).max()) + 1
        if 8 * width * len(x) > MOST_BAND_BYTES:
            raise InputError(
                f"model.sparsity: the factor would need {size_text(8 * width * len(x))}, and the limit is "
                f'{size_text(MOST_BAND_BYTES)}. Lower sparsity, or set solver = "vecchia".'
            )
        for jitter in JITTERS:
            band = np.zeros((width, len(x)), order="F")
            band[rows - columns, columns] = values
            band[0] += self.nugget + jitter
            try:
                self.band = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
            except LinAlgError:
                continue
            self.jitter += jitter
            return
        raise InputError('model: the correlation between the runs is not positive definite. Set nugget = "estimate".')

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.band[0]).sum())

    def _cross(self, points: Array) -> sparse.csr_array:
        """Correlations with the runs that lie within one range in every input."""
        near = self.neighbours
        pairs = near.tree_of(points).sparse_distance_matrix(near.tree, 1.0, p=np.inf, output_type="ndarray")
        values = self.correlation.value(self.correlation.distances(points[pairs["i"]], self.x[pairs["j"]]), self.ranges)
        return sparse.csr_array(
            (values, (pairs["i"].astype("int32"), pairs["j"].astype("int32"))), shape=(len(points), len(self.x))
        )

    def solve(self, y: Array) -> Array:
        solved = np.empty(y.shape)
        if y.size:
            solved[self.order] = cho_solve_banded(
                (self.band, True), y[self.order], overwrite_b=True, check_finite=False
            )
        return solved

    def expand(self, y: Array) -> Array:
        return np.vstack([self.solve(self._detrended(y)), self.coefficients(y)])

    def weights(self, x_new: Array) -> tuple[Matrix, Array]:
        cross, basis = self._cross(x_new), self.trend(x_new)
        if len(self.x) > _EXACT_VARIANCE_RUNS:
            factor = self._local(x_new)[2]
        else:
            dense = cross.toarray()
            factor = (
                1
                - np.sum(dense.T * self.solve(dense.T), axis=0)
                + self._trend_variance(basis - dense @ self._solved_basis)
            )
        return sparse.hstack([cross, sparse.csr_array(basis)], format="csr"), np.maximum(factor, 0)


def _narrowest(matrix: sparse.csr_array, points: Array) -> tuple[Array, Array, Array, Array]:
    """The order of the runs with the narrowest band, and the lower triangle's entries in that order."""
    entries = sparse.tril(matrix, format="coo")

    def width(order: Array) -> int:
        place = np.argsort(order)
        return int(np.abs(place[entries.row] - place[entries.col]).max())

    order = min([reverse_cuthill_mckee(matrix, symmetric_mode=True), *np.argsort(points.T, axis=1)], key=width)
    one, other = (np.argsort(order)[index] for index in (entries.row, entries.col))
    return order, np.maximum(one, other), np.minimum(one, other), entries.data


class PredictiveProcessSolver(_LargeSolver):
    """The modified predictive process (Lopes, chapter 3): R ≈ VᵀV + D through some knots, with R's own diagonal."""

    def __init__(
        self, x: Array, correlation: Correlation, trend: Trend, parameters: Parameters, neighbours: int, knots: Array
    ) -> None:
        super().__init__(x, correlation, trend, parameters, neighbours)
        self.knots = knots
        self._whiten_knots = invert_lower(cholesky(correlation.matrix(self.knots, self.knots, self.ranges))[0])
        self._loadings = self._through_knots(x)
        # Woodbury's identity loses as many digits as D is small.
        own = np.maximum(1 - column_squares(self._loadings), 0) + max(self.nugget, 1e-8)
        self.jitter += max(self.nugget, 1e-8) - self.nugget
        self._own = own[:, None]
        inner = np.eye(len(knots)) + (self._loadings / own) @ self._loadings.T
        self._inner = np.linalg.cholesky(inner)
        self._whiten_inner = invert_lower(self._inner)
        diagonal = 1 / own - column_squares(lower_times(self._whiten_inner, self._loadings)) / own**2
        self.precision = self._precision(np.maximum(diagonal, 0.5 / (1 + self.nugget)), self._solved_basis)

    def log_determinant(self) -> float:
        return float(np.log(self._own).sum() + 2 * np.log(self._inner.diagonal()).sum())

    def _through_knots(self, points: Array) -> Array:
        return lower_times(self._whiten_knots, self.correlation.matrix(points, self.knots, self.ranges).T)

    def _at_knots(self, y: Array) -> Array:
        return cho_solve((self._inner, True), self._loadings @ (y / self._own))

    def solve(self, y: Array) -> Array:
        return (y - self._loadings.T @ self._at_knots(y)) / self._own

    def expand(self, y: Array) -> Array:
        return np.vstack([self._at_knots(self._detrended(y)), self.coefficients(y)])

    def weights(self, x_new: Array) -> tuple[Array, Array]:
        loadings, basis = self._through_knots(x_new), self.trend(x_new)
        factor = 1 - column_squares(loadings) + column_squares(lower_times(self._whiten_inner, loadings))
        factor += self._trend_variance(basis - loadings.T @ self._at_knots(self.basis))
        return np.hstack([loadings.T, basis]), np.maximum(factor, 0)

    def residuals(self, y: Array) -> Array:
        return self.solve(self._detrended(y)) / self.precision[:, None]
