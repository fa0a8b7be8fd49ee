"""A fitted model, and its predictions for any block of cells."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.spatial import KDTree

from ..arrays import CACHED_VALUES, Array, blocks
from ..design_range import DesignRange
from ..kernels.interface import Parameters
from ..solvers.dense import DenseSolver
from ..solvers.interface import Matrix, Solver
from ..structure import Structure
from .intervals import CalibratedIntervals, Intervals, left_out_squares
from .transforms import Transform

USUAL_VARIABLES = ("mean", "variance", "median", "lower", "upper")
_CENTRAL_VARIABLES = {"median", "latent_mean"}
_WEIGHT_VALUES = 1 << 21
QUANTILE = "@"
"""A variable called this and then a probability is that quantile."""


@dataclass(frozen=True)
class Model:
    structure: Structure
    parameters: Parameters
    transform: Transform
    solver: Solver
    intervals: Intervals
    members: tuple["Model", ...] = ()
    """The same model at posterior draws of its parameters. Predictions average over them."""
    flattery: float = 1.0
    """By how much the errors grow when the parameters too are estimated without the left-out runs."""

    shares_weights = True

    @cached_property
    def design_range(self) -> DesignRange:
        return DesignRange.of(self.structure.x, self.structure.dimensions)

    def weights(self, x_new: Array, noise: bool = True) -> tuple[Matrix, Matrix]:
        """What turns `Cells.basis` into latent means and `Cells.energy` into squared scales."""
        if self.members and isinstance(self.solver, DenseSolver):
            each = (member.weights(x_new, noise) for member in self.members)
            total = reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), each)
            return total[0] / len(self.members), total[1] / len(self.members)
        weights, factor = self.solver.weights(x_new)
        factor = factor + (self.parameters.nugget if noise else 0)
        return weights, self.intervals.weights(self.solver, x_new, factor)

    def cells(self, y: Array) -> "Cells":
        return Cells(self, y)

    def mean_weights(self, x_new: Array) -> Matrix:
        return self.weights(x_new)[0] if self.members else self.solver.weights(x_new)[0]

    def nearest_runs(self, runs: Array, x: Array) -> Array:
        """For each row of x, the nearest row of `runs`, measured in ranges."""
        correlation = self.structure.correlation
        return KDTree(correlation.coordinates(runs, self.parameters)).query(
            correlation.coordinates(x, self.parameters)
        )[1]

    def rows_at_once(self, cells: int) -> int:
        """How many new inputs to take together, so that neither weights nor results grow large."""
        return max(1, _WEIGHT_VALUES // max(min(len(self.structure.x), 4096), cells))


class Cells:
    """The runs of a block of cells, ready for prediction. Only the cells that vary cost anything."""

    def __init__(self, model: Model, y: Array) -> None:
        self.model, y = model, model.transform.dry.snapped(y)
        self.varying = np.flatnonzero(y.max(axis=0) > (low := y.min(axis=0)))
        self.fixed = low.astype(float)
        """The value of each constant cell; NaN where a cell is not modelled."""
        self.ground = model.transform.dry.grounds(y)
        """Each cell's floor."""
        self.latent = model.transform.latent(y if len(self.varying) == y.shape[1] else y.take(self.varying, axis=1))

    def thresholds(self, values: Array) -> Array:
        """Thresholds × varying cells: the latent values to exceed."""
        return self.model.transform.threshold(np.asarray(values)[:, None] - self.ground[self.varying])

    def output(self, latent: Array) -> Array:
        """From latent values whose last axis is the varying cells."""
        return self.model.transform.inverse(latent) + self.ground[self.varying]

    @cached_property
    def basis(self) -> Array:
        return self.model.solver.expand(self.latent)

    @cached_property
    def energy(self) -> Array:
        return self.model.intervals.energy(self.model.solver, self.latent)

    def under(self, model: Model) -> "Cells":
        """The same cells, for a model with the same transform."""
        if model is self.model:
            return self
        other = copy.copy(self)
        other.model = model
        for derived in ("basis", "energy"):
            vars(other).pop(derived, None)
        return other

    def _averaged(self, x_new: Array, noise: bool) -> tuple[Array, Array]:
        """The mixture's mean, and a scale that gives its variance (Welford's update)."""
        mean, spread, squares = (np.zeros((len(x_new), len(self.varying))) for _ in range(3))
        for count, member in enumerate(self.model.members, 1):
            own_mean, own_scale = self.under(member).latent_at(x_new, noise)
            spread += (own_mean - mean) ** 2 * (1 - 1 / count)
            mean += (own_mean - mean) / count
            squares += own_scale**2
        intervals = self.model.intervals
        deviations = intervals.deviations.take(intervals.classes(mean, np.sqrt(squares / count)))
        return mean, np.sqrt((squares + spread / np.maximum(deviations, 0.5) ** 2) / count)

    def latent_at(self, x_new: Array, noise: bool = True) -> tuple[Array, Array]:
        """The latent mean and scale of the varying cells."""
        if self.model.members:
            return self._averaged(x_new, noise)
        mean_weights, scale_weights = self.model.weights(x_new, noise)
        if len(self.energy) == 1:
            return mean_weights @ self.basis, np.sqrt(scale_weights) * np.sqrt(self.energy)
        squares = scale_weights @ self.energy
        return mean_weights @ self.basis, np.sqrt(squares, out=squares)

    def parameters(self) -> Array:
        """The trend's coefficients and then the variance, for all cells."""
        solver = self.model.solver
        found = np.vstack([solver.coefficients(self.latent), solver.sum_of_squares(self.latent) / solver.freedom])
        values = np.full((len(found), len(self.fixed)), np.nan)
        values[:, self.varying] = found
        return values

    def left_out(self) -> tuple[Array, Array]:
        """The latent mean and scale of each run, predicted from the others."""
        solver, intervals = self.model.solver, self.model.intervals
        residuals = solver.residuals(self.latent)
        if isinstance(intervals, CalibratedIntervals) and intervals.share:
            return self.latent - residuals, np.sqrt(left_out_squares(solver, residuals, intervals.share))
        squares = _product(intervals.weights(solver, None, 1 / solver.precision), self.energy)
        if intervals.name == "student":
            freedom = getattr(intervals, "freedom", solver.freedom)
            # A refit would not have the left-out run in its sum of squares either.
            squares = (squares * freedom - residuals**2) / (freedom - 1)
        return self.latent - residuals, np.sqrt(np.maximum(squares, 0))

    def predict(
        self, x_new: Array, variables: Sequence[str], level: float, noise: bool = True, dtype: type = float
    ) -> dict[str, Array]:
        results: dict[str, Array] = {name: np.empty((len(x_new), len(self.fixed)), dtype) for name in variables}
        for rows in blocks(len(x_new), self.model.rows_at_once(len(self.varying))):
            if set(variables) <= _CENTRAL_VARIABLES and not self.model.members and self.model.shares_weights:
                mean = self.model.mean_weights(x_new[rows]) @ self.basis
                scale = np.broadcast_to(0.0, mean.shape)
            else:
                mean, scale = self.latent_at(x_new[rows], noise)
            self.summarise(mean, scale, level, {name: out[rows] for name, out in results.items()})
        return results

    def summarise(self, mean: Array, scale: Array, level: float, results: dict[str, Array]) -> None:
        """Fill each named array (inputs × all cells) from the latent mean and scale."""
        intervals = self.model.intervals
        bounds = {"lower": intervals.multipliers((1 - level) / 2), "upper": intervals.multipliers((1 + level) / 2)}
        bounds |= {name: intervals.multipliers(float(name[1:])) for name in results if name.startswith(QUANTILE)}
        deviations, constants = intervals.deviations, {name: self.constant(name) for name in results}
        # Blocks small enough for every temporary to stay in the cache.
        for columns in blocks(len(self.fixed), CACHED_VALUES):
            own = slice(*np.searchsorted(self.varying, [columns.start, columns.stop]))
            varies = np.zeros(columns.stop - columns.start, bool)
            varies[self.varying[own] - columns.start] = True
            for rows in blocks(len(mean), CACHED_VALUES // len(varies)):
                found = self._summaries(mean[rows, own], scale[rows, own], results, bounds, deviations)
                for name, out in results.items():
                    lifted = self.model.transform.dry.level != 0 and not name.endswith(("variance", "latent_mean"))
                    values = found[name] + self.ground[self.varying[own]] if lifted else found[name]
                    _place(out[rows, columns], values, varies, constants[name][columns])

    def _summaries(
        self, centre: Array, width: Array, wanted: Collection[str], bounds: dict[str, Array], deviations: Array
    ) -> dict[str, Array]:
        transform, found = self.model.transform, {"latent_mean": centre}
        if "median" in wanted:
            found["median"] = transform.inverse(centre)
        if set(wanted) <= _CENTRAL_VARIABLES:
            return found
        classes = self.model.intervals.classes(centre, width)
        for name in bounds.keys() & wanted:
            found[name] = transform.inverse(centre + bounds[name].take(classes) * width)
        if {"mean", "variance", "latent_variance"} & set(wanted):
            sd = width * deviations.take(classes)
            if "latent_variance" in wanted:
                found["latent_variance"] = sd * sd
            found["mean"], found["variance"] = transform.moments(centre, sd)
        return found

    def constant(self, variable: str) -> Array:
        if variable.endswith("variance"):
            return 0 * np.abs(self.fixed)
        return self.model.transform.forward(self.fixed - self.ground) if variable == "latent_mean" else self.fixed


def _place(out: Array, values: Array, varies: Array, constants: Array) -> None:
    if values.shape == out.shape:
        out[:] = values
        return
    out[:] = constants
    if len(out) > 16:
        out[:, varies] = values
    else:
        # On a single row NumPy copies whole stretches of the mask at once.
        for row, own in zip(out, values, strict=True):
            row[varies] = own


def _product(weights: Matrix, energy: Array) -> Array:
    return weights * energy if len(energy) == 1 else weights @ energy
