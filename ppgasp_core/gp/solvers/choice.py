"""Builds the solver that a model's settings name."""

from ..correlation import Parameters
from ..structure import Structure
from .dense import DenseSolver
from .interface import Solver
from .large import CompactSolver, PredictiveProcessSolver, VecchiaSolver


def build_solver(structure: Structure, parameters: Parameters) -> Solver:
    parts = structure.x, structure.correlation, structure.trend, parameters
    kind, neighbours = structure.solver_name, structure.settings.neighbours
    if kind == "dense":
        return DenseSolver(*parts)
    if kind == "predictive_process":
        assert structure.knots is not None
        return PredictiveProcessSolver(*parts, neighbours, structure.knots)
    return (VecchiaSolver if kind == "vecchia" else CompactSolver)(*parts, neighbours)
