"""The marginal likelihood of all runs under a large solver's own R: Kaufman's (appendix) and Lopes's (3.3.1)."""

import numpy as np

from ..arrays import Array
from ..kernels.interface import Parameters
from ..solvers.large import CompactSolver, PredictiveProcessSolver
from ..structure import Structure
from .likelihood import unit_residuals

_STEP = 1e-4
FLATTEST = 5e-4
"""A search for a flatter gradient than this would only chase the error of the differences."""


class SolverLikelihood:
    """The formula of `Batch`, from the solver that will predict. The weight lets a sample of cells stand for all."""

    def __init__(self, structure: Structure, latent: Array, rows: Array, weight: float) -> None:
        self.structure, self.x, self.weight = structure, structure.x[rows], weight
        self.y, log_lengths, _ = unit_residuals(latent[rows], structure.trend(self.x))
        self.log_lengths = log_lengths.sum()

    def _solver(self, parameters: Parameters) -> CompactSolver | PredictiveProcessSolver:
        structure = self.structure
        parts = self.x, structure.product, structure.trend, parameters, structure.settings.neighbours
        if structure.knots is None:
            return CompactSolver(*parts)
        return PredictiveProcessSolver(*parts, structure.x[structure.knots])

    def value(self, parameters: Parameters) -> float:
        cells = self.y.shape[1]
        if cells == 0:
            return 0.0
        solver = self._solver(parameters)
        determinants = solver.log_determinant() + solver.trend_log_determinant()
        log_squares = np.log(solver.sum_of_squares(self.y)).sum() + self.log_lengths
        return float(-self.weight / 2 * (cells * determinants + solver.freedom * log_squares))

    def __call__(self, parameters: Parameters) -> tuple[float, Array]:
        """The gradient is by forward differences: an exact one needs R⁻¹ within the band, which costs about as much."""
        value, free = self.value(parameters), self.structure.space.free
        gradient = np.zeros(len(free))
        for index in np.flatnonzero(free):
            factors = np.exp(_STEP * (np.arange(len(free)) == index))
            moved = Parameters(parameters.ranges / factors[:-1], parameters.nugget * factors[-1])
            gradient[index] = (self.value(moved) - value) / _STEP
        return value, gradient
