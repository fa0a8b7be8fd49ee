"""A fitted model, and its predictions for any block of cells."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import CACHED_VALUES, Array, blocks
from .correlation import Parameters
from .coverage import DesignRange
from .intervals import Intervals
from .solver import Matrix, Solver
from .structure import Structure
from .transforms import Transform

USUAL_VARIABLES = ("mean", "variance", "median", "lower", "upper")
LATENT_VARIABLES = ("latent_mean", "latent_variance")
_CENTRAL_VARIABLES = {"median", "latent_mean"}
_WEIGHT_VALUES = 1 << 21


@dataclass(frozen=True)
class Model:
    structure: Structure
    parameters: Parameters
    transform: Transform
    solver: Solver
    intervals: Intervals

    @cached_property
    def design_range(self) -> DesignRange:
        return DesignRange.of(self.structure.x, self.structure.periods)

    def weights(self, x_new: Array, noise: bool = True) -> tuple[Matrix, Matrix]:
        """What turns `Cells.basis` into latent means and `Cells.energy` into squared scales."""
        weights, factor = self.solver.weights(x_new)
        factor = factor + (self.parameters.nugget if noise else 0)
        return weights, self.intervals.weights(self.solver, x_new, factor)

    def rows_at_once(self, cells: int) -> int:
        """How many new inputs to take together, so that neither weights nor results grow large."""
        return max(1, _WEIGHT_VALUES // max(min(len(self.structure.x), 4096), cells))


class Cells:
    """The runs of a block of cells, ready for prediction. Only the cells that vary cost anything."""

    def __init__(self, model: Model, y: Array) -> None:
        self.model = model
        low, high = y.min(axis=0), y.max(axis=0)
        self.varying = np.flatnonzero(high > low)
        self.fixed = low.astype(float)
        """The value of each constant cell; NaN where a cell is not modelled."""
        self.latent = model.transform.forward(y.take(self.varying, axis=1))

    @cached_property
    def basis(self) -> Array:
        return self.model.solver.expand(self.latent)

    @cached_property
    def energy(self) -> Array:
        return self.model.intervals.energy(self.model.solver, self.latent)

    def latent_at(self, x_new: Array, noise: bool = True) -> tuple[Array, Array]:
        """The latent mean and scale of the varying cells."""
        mean_weights, scale_weights = self.model.weights(x_new, noise)
        if len(self.energy) == 1:
            return mean_weights @ self.basis, np.sqrt(scale_weights) * np.sqrt(self.energy)
        squares = scale_weights @ self.energy
        return mean_weights @ self.basis, np.sqrt(squares, out=squares)

    def left_out(self) -> tuple[Array, Array]:
        """The latent mean and scale of each run, predicted from the others."""
        solver, intervals = self.model.solver, self.model.intervals
        residuals = solver.residuals(self.latent)
        squares = _product(intervals.weights(solver, None, 1 / solver.precision), self.energy)
        if intervals.name == "student":
            # A refit would not have the left-out run in its sum of squares either.
            squares = (squares * solver.freedom - residuals**2) / (solver.freedom - 1)
        return self.latent - residuals, np.sqrt(np.maximum(squares, 0))

    def predict(
        self, x_new: Array, variables: Sequence[str], level: float, noise: bool = True, dtype: type = float
    ) -> dict[str, Array]:
        results = {name: np.empty((len(x_new), len(self.fixed)), dtype) for name in variables}
        for rows in blocks(len(x_new), self.model.rows_at_once(len(self.varying))):
            if set(variables) <= _CENTRAL_VARIABLES:
                mean = self.model.solver.weights(x_new[rows])[0] @ self.basis
                scale = np.broadcast_to(0.0, mean.shape)
            else:
                mean, scale = self.latent_at(x_new[rows], noise)
            self.summarise(mean, scale, level, {name: out[rows] for name, out in results.items()})
        return results

    def summarise(self, mean: Array, scale: Array, level: float, results: dict[str, Array]) -> None:
        """Fill each named array (inputs × all cells) from the latent mean and scale."""
        intervals = self.model.intervals
        bounds = {"lower": intervals.multipliers((1 - level) / 2), "upper": intervals.multipliers((1 + level) / 2)}
        deviations, constants = intervals.deviations, {name: self.constant(name) for name in results}
        # Blocks small enough for every temporary to stay in the cache.
        for columns in blocks(len(self.fixed), CACHED_VALUES):
            own = slice(*np.searchsorted(self.varying, [columns.start, columns.stop]))
            varies = np.zeros(columns.stop - columns.start, bool)
            varies[self.varying[own] - columns.start] = True
            for rows in blocks(len(mean), CACHED_VALUES // len(varies)):
                found = self._summaries(mean[rows, own], scale[rows, own], results, bounds, deviations)
                for name, out in results.items():
                    _place(out[rows, columns], found[name], varies, constants[name][columns])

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
        return self.model.transform.forward(self.fixed) if variable == "latent_mean" else self.fixed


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
