"""Joint draws of the field at new inputs, a block of cells at a time and with no cells × cells matrix."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..arrays import Array
from ..linalg import column_squares
from ..solvers.dense import DenseSolver
from .model import Cells, Model


@dataclass(frozen=True)
class Drawer:
    """Each draw has the mean and variance that `predict` gives, the process's correlation between the new inputs,
    and Student-t tails. Coherent draws also have the correlation between cells that the runs' residuals have."""

    x_new: Array
    count: int
    noise: bool
    coherent: bool
    seed: int

    def draw(self, cells: Cells, first_cell: int) -> Array:
        """Draws × inputs × cells, in the output's units."""
        members = cells.model.members or (cells.model,)
        values = np.tile(cells.fixed, (self.count, len(self.x_new), 1))
        owners = np.random.default_rng([self.seed, 7]).integers(len(members), size=self.count)
        for index in np.unique(owners):
            own = np.flatnonzero(owners == index)
            latent = self._latent(cells.under(members[index]), len(own), [self.seed, 8, int(index)], first_cell)
            values[np.ix_(own, np.arange(len(self.x_new)), cells.varying)] = cells.output(latent)
        return values

    def _latent(self, cells: Cells, count: int, seed: list[int], first_cell: int) -> Array:
        model, width = cells.model, len(cells.varying)
        solver = _dense(model)
        # Coherent draws use the same random numbers in every block of cells.
        random = np.random.default_rng(seed if self.coherent else [*seed, first_cell + 1])
        if self.coherent:
            patterns = solver.whitened_residuals(cells.latent)
            patterns /= np.maximum(np.sqrt(column_squares(patterns)), 1e-300)
            normal = random.standard_normal((count, len(self.x_new), len(patterns))) @ patterns
        else:
            normal = random.standard_normal((count, len(self.x_new), width))
        tails = np.sqrt(
            (solver.freedom - 2) / random.chisquare(solver.freedom, (count, 1, 1 if self.coherent else width))
        )
        mean, scale = cells.latent_at(self.x_new, self.noise)
        sd = model.intervals.deviation(mean, scale)
        return mean + sd * tails * (self._correlation_root(solver) @ normal)

    def _correlation_root(self, solver: DenseSolver) -> Array:
        covariance = solver.covariance(self.x_new) + self.noise * solver.parameters.nugget * np.eye(len(self.x_new))
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)


def _dense(model: Model) -> DenseSolver:
    if not isinstance(model.solver, DenseSolver) or not model.shares_weights:
        raise InputError('Joint draws need the dense solver and shared ranges. Fit with solver = "dense".')
    return model.solver
