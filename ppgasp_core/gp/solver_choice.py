"""Builds the solver that a model's settings name."""

from .arrays import Array
from .kernels.interface import Parameters
from .solvers.dense import DenseSolver
from .solvers.interface import Solver
from .solvers.large import CompactSolver, PredictiveProcessSolver, VecchiaSolver
from .solvers.sized import SizedSolver
from .structure import Structure


def dense_solver(
    structure: Structure, parameters: Parameters, stored: tuple[Array, float] | None = None
) -> DenseSolver:
    """`stored` is the inverse factor and its jitter, where they are known."""
    rest = structure.trend, parameters, stored, structure.leaks.groups()
    if structure.size is None:
        return DenseSolver(structure.x, structure.correlation, *rest)
    return SizedSolver(structure.size, structure.two_scales, *rest)


def build_solver(structure: Structure, parameters: Parameters) -> Solver:
    parts = structure.x, structure.product, structure.trend, parameters
    kind, neighbours = structure.solver_name, structure.settings.neighbours
    if kind == "dense":
        return dense_solver(structure, parameters)
    if kind == "predictive_process":
        assert structure.knots is not None
        return PredictiveProcessSolver(*parts, neighbours, structure.x[structure.knots])
    return (VecchiaSolver if kind == "vecchia" else CompactSolver)(*parts, neighbours)
