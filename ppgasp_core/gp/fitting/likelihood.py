"""The marginal likelihood of GB 7.4 and its sum over batches, ICML (GB 7.7)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from ..arrays import Array, blocks
from ..kernels.interface import DenseCorrelation, Parameters
from ..linalg import cholesky, column_squares, invert_lower, lower_times, project_out
from ..trends.basic import Trend, independent_columns

Likelihood = Callable[[Parameters], tuple[float, Array]]
"""Gives log L and its gradient."""

_EXACT_FIT = 1e-12
_BLOCK_VALUES = 1 << 18


class RunPairs:
    """Where each pair of some runs lies in the lower triangle of their matrix."""

    def __init__(self, size: int) -> None:
        self.size = size
        columns, rows = np.triu_indices(size, 1)
        self.places = rows + columns * size

    def lower_matrix(self, values: Array, diagonal: float) -> Array:
        flat = np.zeros(self.size**2)
        flat[self.places] = values
        flat[:: self.size + 1] = diagonal
        return flat.reshape(self.size, self.size, order="F")


def unit_residuals(y: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Cells with the trend removed and unit length, their log squared lengths, and which cells they are.

    Neither step moves the mode. Cells that the trend fits exactly have S = 0 and are left out.
    """
    y = np.array(y, dtype=float, order="F")
    largest = np.maximum(y.max(axis=0), -y.min(axis=0))
    y /= np.where(largest > 0, largest, 1.0)
    y = project_out(np.linalg.qr(basis)[0], y)
    squares = column_squares(y)
    kept = squares > _EXACT_FIT**2 * len(y)
    if not kept.all():
        y = np.asfortranarray(y[:, kept])
    y /= np.sqrt(squares[kept])
    return y, np.log(squares[kept]) + 2 * np.log(largest[kept]), kept


class Batch:
    """log L = −(k/2)(log|R| + log|HᵀR⁻¹H|) − ((n−q)/2) Σⱼ log Sⱼ for some runs and cells.

    The profile likelihood maximises over the trend instead of integrating it out: q is 0 and the second term goes.
    With weights, each cell counts that many times.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        correlation: DenseCorrelation,
        trend: Trend,
        profile: bool = False,
        weights: Array | None = None,
    ) -> None:
        self.pairs, self.correlations, self.profile = RunPairs(len(x)), correlation.among(x), profile
        self.basis = independent_columns(trend(x))
        self.y, log_lengths, kept = unit_residuals(y, self.basis)
        self.weights = np.ones(len(log_lengths)) if weights is None else weights[kept]
        self.log_lengths = float(np.sum(self.weights * log_lengths))

    def __call__(self, parameters: Parameters) -> tuple[float, Array]:
        runs, cells, pairs = len(self.y), self.weights.sum(), self.pairs
        if cells == 0:
            return 0.0, np.zeros(len(parameters.ranges) + len(parameters.shape) + 1)
        between, pull = self.correlations(parameters)
        factor, _ = cholesky(pairs.lower_matrix(between, 1 + parameters.nugget))
        whiten = invert_lower(factor)
        directions, triangle = np.linalg.qr(lower_times(whiten, self.basis))
        integrated = 0 if self.profile else self.basis.shape[1]
        freedom, free = runs - integrated, directions[:, :integrated]
        half_log_det = np.log(factor.diagonal()).sum() + np.log(np.abs(triangle.diagonal()[:integrated])).sum()
        log_squares, scatter = self._whitened_scatter(whiten, directions)
        value = -cells * half_log_det - freedom / 2 * (log_squares + self.log_lengths)

        # ∂ log L/∂θ = Σ M ∘ ∂R/∂θ with M = ((n−q)/2) ZZᵀ − (k/2) Q, built here in whitened form.
        inner = freedom / 2 * scatter + cells / 2 * (free @ free.T)
        inner.flat[:: runs + 1] -= cells / 2
        sensitivity = lower_times(whiten, lower_times(whiten, inner, transpose=True).T, transpose=True)
        by_pair = 2 * sensitivity.ravel(order="K")[pairs.places]
        return float(value), np.append(pull(by_pair), parameters.nugget * np.trace(sensitivity))

    def _whitened_scatter(self, whiten: Array, directions: Array) -> tuple[float, Array]:
        """Σ log Sⱼ and Σ zⱼzⱼᵀ/Sⱼ: the two matrix products of an evaluation."""
        runs, cells = self.y.shape
        log_squares, scatter = 0.0, np.zeros((runs, runs), order="F")
        for columns in blocks(cells, max(512, _BLOCK_VALUES // runs)):
            white = project_out(directions, lower_times(whiten, self.y[:, columns]))
            squares = column_squares(white)
            log_squares += np.sum(self.weights[columns] * np.log(squares))
            white *= np.sqrt(self.weights[columns]) / np.sqrt(squares)
            scatter = blas.dsyrk(1.0, white, beta=1.0, c=scatter, lower=True, overwrite_c=True)
        scatter = scatter + scatter.T
        scatter.flat[:: runs + 1] /= 2
        return log_squares, scatter


@dataclass(frozen=True)
class Composite:
    """A sum of likelihoods. The weight lets a sample of cells stand for them all."""

    terms: Sequence[Likelihood]
    weight: float = 1.0

    def __call__(self, parameters: Parameters) -> tuple[float, Array]:
        values, gradients = zip(*(term(parameters) for term in self.terms), strict=True)
        return self.weight * sum(values), self.weight * np.sum(gradients, axis=0)


def random_batches(runs: int, size: int, seed: int) -> list[Array]:
    """Disjoint batches of near-equal size that use every run."""
    count = max(1, round(runs / size))
    order = np.random.default_rng([seed, 1]).permutation(runs)
    return [np.sort(batch) for batch in np.array_split(order, count)]


class SeparableBatch(Batch):
    """Conti and O'Hagan's model, whose cells have any covariance: log|YᵀQY| stands in place of Σ log Sⱼ."""

    def _whitened_scatter(self, whiten: Array, directions: Array) -> tuple[float, Array]:
        span, triangle = np.linalg.qr(project_out(directions, lower_times(whiten, self.y)))
        return 2 * np.log(np.abs(triangle.diagonal())).sum(), span @ span.T
