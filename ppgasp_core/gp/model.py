"""A fitted model, and its predictions for any block of cells."""

from collections.abc import Sequence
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
        return mean_weights @ self.basis, np.sqrt(_product(scale_weights, self.energy))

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
        intervals, transform = self.model.intervals, self.model.transform
        bounds = {
            "lower": intervals.multipliers((1 - level) / 2),
            "upper": intervals.multipliers((1 + level) / 2),
        }
        deviations = intervals.deviations
        for name, out in results.items():
            out[:] = self.constant(name)
        for rows in blocks(len(mean), CACHED_VALUES // max(1, mean.shape[1])):
            for columns in blocks(mean.shape[1], CACHED_VALUES):
                centre, width = mean[rows, columns], scale[rows, columns]
                classes = intervals.classes(centre, width)
                sd = width * deviations[classes]
                found = {"latent_mean": centre}
                if "mean" in results or "variance" in results:
                    found["mean"], found["variance"] = transform.moments(centre, sd)
                for name, out in results.items():
                    if name in bounds:
                        found[name] = transform.inverse(centre + bounds[name][classes] * width)
                    elif name not in found:
                        found[name] = transform.inverse(centre) if name == "median" else sd * sd
                    out[rows, self.varying[columns]] = found[name]

    def constant(self, variable: str) -> Array:
        if variable.endswith("variance"):
            return 0 * np.abs(self.fixed)
        return self.model.transform.forward(self.fixed) if variable == "latent_mean" else self.fixed


def _product(weights: Matrix, energy: Array) -> Array:
    return weights * energy if len(energy) == 1 else weights @ energy
