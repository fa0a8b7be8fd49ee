"""Predictive intervals on the transformed scale: the textbook ones, and ones calibrated by leave-one-out.

Both give a squared scale as (weights of the new input) @ (energy of the cells), and a quantile as
mean + multiplier × scale.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtrit

from ..arrays import Array
from ..solvers.interface import Matrix, Solver

FEWEST_RUNS = 20
FEWEST_RESIDUALS = 400

_RANGE_SHARE = 0.5
_NEIGHBOURS = 16
_EVEN_SHARE = 1e-3
_WET_SHARE = 0.05
_WET_WEIGHT = 5.0
_TAIL_FREEDOM = 5
_TAIL_POINTS = 5
_USUAL_TAIL = 0.05
_SCORES = np.linspace(-4, 4, 161)
HEIGHT_EDGES = np.array([-1, -0.3, 0, 0.3, 1, 2, 4, 8])
WIDTH_EDGES = np.array([0.01, 0.03, 0.1, 0.3])


class Intervals(Protocol):
    name: ClassVar[str]

    def energy(self, solver: Solver, latent: Array) -> Array: ...

    def weights(self, solver: Solver, x_new: Array | None, factor: Array) -> Matrix:
        """With x_new None: for each run, from the others."""

    def classes(self, mean: Array, scale: Array) -> Array | int:
        """The class of each prediction: an index into `multipliers` and `deviations`."""

    def multipliers(self, probability: float) -> Array: ...

    @property
    def deviations(self) -> Array:
        """The standard deviation of each class, in scales."""

    def deviation(self, mean: Array, scale: Array) -> Array:
        """The standard deviation of each prediction."""
        return scale * self.deviations.take(self.classes(mean, scale))


@dataclass(frozen=True)
class StudentIntervals(Intervals):
    """One variance for each cell (GB 2.4)."""

    freedom: int
    name = "student"

    def energy(self, solver: Solver, latent: Array) -> Array:
        return solver.sum_of_squares(latent)[None] / self.freedom

    def weights(self, solver: Solver, x_new: Array | None, factor: Array) -> Array:
        return factor[:, None]

    def classes(self, mean: Array, scale: Array) -> int:
        return 0

    def multipliers(self, probability: float) -> Array:
        return np.array([stdtrit(self.freedom, probability)])

    @property
    def deviations(self) -> Array:
        return np.array([np.sqrt(self.freedom / (self.freedom - 2))])


@dataclass(frozen=True)
class CalibratedIntervals(Intervals):
    """A variance from the errors at nearby runs, and multipliers from errors of like predictions."""

    table: Array
    """Class × normal score: quantiles of the standardised leave-one-out errors."""
    typical: float
    """The size of a wet latent value; 0 for outputs without dry cells, which have a single class."""
    share: float | None = None
    """The share of the ranges at which runs are weighted, after `calibrate_strictly`; otherwise a half."""
    name = "calibrated"

    def energy(self, solver: Solver, latent: Array) -> Array:
        return local_energy(solver, solver.residuals(latent))

    def weights(self, solver: Solver, x_new: Array | None, factor: Array) -> Matrix:
        return local_weights(solver, x_new, factor, self.share)

    def classes(self, mean: Array, scale: Array) -> Array | int:
        return _classes(mean, scale, self.typical) if self.typical else 0

    def multipliers(self, probability: float) -> Array:
        score = np.clip(ndtri(probability), _SCORES[0], _SCORES[-1])
        beyond = _tail(probability) / _tail(ndtr(score)) if abs(score) == _SCORES[-1] else 1.0
        return np.array([np.interp(score, _SCORES, row) for row in self.table]) * beyond

    @property
    def deviations(self) -> Array:
        mass = np.exp(-(_SCORES**2) / 2)
        return np.sqrt(self.table**2 @ mass / mass.sum())


def local_energy(solver: Solver, residuals: Array) -> Array:
    """eᵢ² Qᵢᵢ, whose expectation is the cell's variance. Overwrites the residuals."""
    residuals *= residuals
    residuals *= solver.precision[:, None]
    return residuals


def local_weights(solver: Solver, x_new: Array | None, factor: Array, share: float | None = None) -> Matrix:
    near = solver.nearness(x_new, share or _RANGE_SHARE)
    if sparse.issparse(near):
        return sparse.diags_array(factor / near.sum(axis=1)) @ near
    # An even share keeps the scale positive, and takes over far from every run.
    runs = near.shape[1]
    near += 1e-30
    if x_new is None:
        np.fill_diagonal(near, 0)
    near *= ((1 - _EVEN_SHARE) * factor / near.sum(axis=1))[:, None]
    near += (_EVEN_SHARE * factor / runs)[:, None]
    if x_new is None:
        np.fill_diagonal(near, 0)
    return near


def left_out_squares(solver: Solver, residuals: Array, share: float) -> Array:
    """Each run's squared local scale, from its neighbours' errors as they would be without it.

    Otherwise a run's surprise spoils its neighbours' predictions, and so widens its own interval. Without run i the
    error eⱼ is (eⱼ + Wⱼᵢeᵢ)/(1 − WᵢⱼWⱼᵢ), for leave-one-out weights W. This holds runs × runs arrays.
    """
    cross = (np.eye(len(residuals)) - solver.residuals(np.eye(len(residuals)))).T
    near = local_weights(solver, None, 1 / solver.precision, share)
    near *= solver.precision / np.maximum(1 - cross * cross.T, 0.01)
    squares = near @ residuals**2
    near *= cross
    squares += residuals * (2 * (near @ residuals) + residuals * np.sum(near * cross, axis=1, keepdims=True))
    return np.maximum(squares, 0)


def _share_for_neighbours(solver: Solver) -> float:
    """The share of the ranges at which a handful of runs count. Half of a long range would span the whole design."""
    low, high = np.log(1e-3), 0.0
    for _ in range(7):
        near = solver.nearness(None, np.exp(middle := (low + high) / 2)) + 1e-150
        np.fill_diagonal(near, 0)
        counted = np.median(near.sum(axis=1) ** 2 / np.sum(near * near, axis=1))
        low, high = (low, middle) if counted > min(_NEIGHBOURS, len(near) / 2) else (middle, high)
    return float(np.exp((low + high) / 2))


def _classes(mean: Array, scale: Array, typical: float) -> Array:
    """By how many scales the prediction lies above dry, and by how large the scale is."""
    index = np.zeros(mean.shape, dtype=np.uint8)
    for edge in HEIGHT_EDGES:
        index += (mean > edge * scale).view(np.uint8)
    index *= len(WIDTH_EDGES) + 1
    for edge in WIDTH_EDGES:
        index += (scale > edge * typical).view(np.uint8)
    return index.astype(np.intp)


def calibrate(solver: Solver, y: Array, latent: Array, has_dry_cells: bool) -> CalibratedIntervals | None:
    """Calibrate on a sample of varying cells. None if there are too few runs or cells."""
    if not enough_to_calibrate(y):
        return None
    residuals = solver.residuals(latent)
    scale = np.sqrt(local_weights(solver, None, 1 / solver.precision) @ local_energy(solver, residuals.copy()))
    return _from_errors(y, latent, residuals, scale, has_dry_cells)


def calibrate_strictly(
    solver: Solver, y: Array, latent: Array, has_dry_cells: bool, allowance: float
) -> CalibratedIntervals | None:
    """The same for a model that was chosen by its leave-one-out errors, which flatter it by about `allowance`.

    The errors are scaled with and without the left-out run's effect on its neighbours, and the wider table counts.
    """
    if not enough_to_calibrate(y):
        return None
    residuals, share = solver.residuals(latent), _share_for_neighbours(solver) if has_dry_cells else _RANGE_SHARE
    with_run = local_weights(solver, None, 1 / solver.precision, share) @ local_energy(solver, residuals.copy())
    told = ~alone(latent)
    one, other = (
        _from_errors(y, latent, residuals, np.sqrt(squares) * told, has_dry_cells)
        for squares in (with_run, left_out_squares(solver, residuals, share))
    )
    if one is None or other is None:
        return None
    wider = np.where(np.abs(one.table) > np.abs(other.table), one.table, other.table)
    return CalibratedIntervals(allowance * wider, one.typical, share)


def enough_to_calibrate(y: Array) -> bool:
    return len(y) >= FEWEST_RUNS and y.size >= FEWEST_RESIDUALS


def alone(y: Array) -> Array:
    """Where a run is the only one that makes a cell vary. Without it the cell would be predicted as a constant."""
    low, high = y == y.min(axis=0), y == y.max(axis=0)
    return (high & (low.sum(axis=0) == len(y) - 1)) | (low & (high.sum(axis=0) == len(y) - 1))


def _from_errors(
    y: Array, latent: Array, residuals: Array, scale: Array, has_dry_cells: bool
) -> CalibratedIntervals | None:
    usable = scale > 1e-12 * np.abs(latent).max(axis=0)
    if usable.sum() < FEWEST_RESIDUALS:
        return None
    errors = residuals[usable] / scale[usable]
    independent = len(y) * error_patterns(np.where(usable, residuals, 0) / np.where(usable, scale, 1))
    if not has_dry_cells:
        # With no floor nearby, errors have no side to prefer, and mirroring them halves the noise of the tails.
        return CalibratedIntervals(
            _quantiles(np.sort(np.append(errors, -errors)), np.ones(2 * len(errors)), independent)[None], 0.0
        )

    # Missing a flow is worse than missing its absence, so wet truths weigh more in the upper bound.
    weights = np.where(y[usable] > _WET_SHARE * y[y > 0].mean(), _WET_WEIGHT, 1.0)
    typical = float(np.sqrt(np.mean(latent[y > 0] ** 2)))
    classes = _classes((latent - residuals)[usable], scale[usable], typical)
    order, widths = np.argsort(errors), len(WIDTH_EDGES) + 1
    errors, weights, classes = errors[order], weights[order], classes[order].astype("uint8")
    counts = np.bincount(classes, minlength=(len(HEIGHT_EDGES) + 1) * widths).reshape(-1, widths)
    pooled = _quantiles(errors, weights, independent)

    def quantiles(members: Array) -> Array:
        members = np.flatnonzero(members)
        return _quantiles(errors[members], weights[members], independent)

    rows = []
    for height, own in enumerate(counts >= FEWEST_RESIDUALS):
        wider = quantiles(classes // widths == height) if counts[height].sum() >= FEWEST_RESIDUALS else pooled
        rows += [quantiles(classes == height * widths + width) if own[width] else wider for width in range(widths)]
    return CalibratedIntervals(np.array(rows), typical)


def error_patterns(misses: Array) -> float:
    """How many independent cells some errors are worth: the participation ratio of their singular values."""
    some = misses[:: -(-len(misses) // 500)]
    some = some / np.maximum(np.linalg.norm(some, axis=1, keepdims=True), 1e-300)
    gram = some @ some.T
    return float(np.fmax(1.0, np.trace(gram) ** 2 / np.sum(gram * gram)))


def _quantiles(errors: Array, upper_weights: Array, independent: float) -> Array:
    """Of sorted errors, at each normal score; at least a heavy tail from where the independent errors run out."""
    edge = _TAIL_POINTS / len(errors)
    wanted = ndtr(_SCORES)
    seen = np.clip(wanted, edge, 1 - edge)
    plain = np.interp(seen * (len(errors) + 1), np.arange(1, len(errors) + 1), errors)
    weighted = np.interp(seen * upper_weights.sum(), np.cumsum(upper_weights), errors)
    # The bounds stay on their own sides of the median.
    quantiles = np.where(_SCORES < 0, np.minimum(plain, 0), np.maximum(np.maximum(plain, weighted), 0))
    quantiles[len(_SCORES) // 2] = 0
    beyond = wanted != seen
    quantiles[beyond] *= _tail(wanted[beyond]) / _tail(seen[beyond])
    # Cells that err together are one error, however many they are.
    trusted = np.clip(wanted, *ndtr(np.array([1, -1]) * ndtri(min(_TAIL_POINTS / independent, _USUAL_TAIL))))
    beyond = wanted != trusted
    heavy = np.interp(ndtri(trusted[beyond]), _SCORES, quantiles) * _tail(wanted[beyond]) / _tail(trusted[beyond])
    quantiles[beyond] = np.where(np.abs(heavy) > np.abs(quantiles[beyond]), heavy, quantiles[beyond])
    return quantiles


def _tail(probability: Array | float) -> Array:
    return stdtrit(_TAIL_FREEDOM, probability)
