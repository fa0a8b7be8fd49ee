"""The emulators that Gu and Berger compare theirs with: one for each cell, and one for each principal component."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..kernels.interface import Parameters
from ..linalg import column_squares
from ..prediction.intervals import StudentIntervals
from ..prediction.model import Cells, Model
from ..prediction.transforms import Transform
from ..solver_choice import dense_solver
from ..solvers.interface import Matrix, Solver
from ..structure import Structure
from .cell_sample import CellSample
from .posterior_mode import estimate

_KEPT_VARIANCE = 0.999
_MOST_COMPONENTS = 30


def own_parameters(structure: Structure, latent: Array, shared: Parameters) -> Parameters:
    """The mode for a single output, searched from the shared parameters and from the usual starts."""
    start = structure.space.restart(shared)
    ranges = dict(zip(structure.names, np.resize(start.ranges, len(structure.names)).tolist(), strict=True))
    single = structure.with_settings(
        start_ranges=ranges, start_nugget=start.nugget, starts=min(2, structure.settings.starts), cells=1
    )
    return estimate(single, CellSample.of(latent[:, None], 0, 1, 0), Transform("none", False), rough=True).parameters


def cell_key(runs: Array) -> int:
    return int.from_bytes(hashlib.blake2b((runs.astype("<f8") + 0.0).tobytes(), digest_size=7).digest(), "little")


@dataclass(frozen=True)
class PerCellModel(Model):
    """Every cell has its own ranges and nugget (the MS GaSP of GB section 5).

    They depend on nothing but the cell's runs, so they are filed under a digest of those, however the field is cut.
    """

    known: dict[int, Parameters] = field(default_factory=dict)
    shares_weights = False

    def parameters_of(self, runs: Array) -> Parameters:
        if (key := cell_key(runs)) not in self.known:
            self.known[key] = own_parameters(
                self.structure, self.transform.latent(runs[:, None])[:, 0], self.parameters
            )
        return self.known[key]

    def cells(self, y: Array) -> Cells:
        return _SeparateCells(self, y)


class _SeparateCells(Cells):
    def __init__(self, model: PerCellModel, y: Array) -> None:
        super().__init__(model, y)
        self.runs = model.transform.dry.snapped(y).take(self.varying, axis=1)
        self.own = [model.parameters_of(runs) for runs in self.runs.T]

    def _alone(self, cell: int) -> Cells:
        model, parameters = self.model, self.own[cell]
        alone = Model(
            model.structure, parameters, model.transform, dense_solver(model.structure, parameters), model.intervals
        )
        return Cells(alone, self.runs[:, cell : cell + 1])

    def _joined(self, rows: int, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        means, scales = zip((np.empty((rows, 0)),) * 2, *parts, strict=True)
        return np.hstack(means), np.hstack(scales)

    def latent_at(self, x_new: Array, noise: bool = True) -> tuple[Array, Array]:
        return self._joined(len(x_new), [self._alone(cell).latent_at(x_new, noise) for cell in range(len(self.own))])

    def left_out(self) -> tuple[Array, Array]:
        return self._joined(len(self.runs), [self._alone(cell).left_out() for cell in range(len(self.own))])

    def parameters(self) -> Array:
        values = super().parameters()
        for cell, column in enumerate(self.varying):
            values[:, column] = self._alone(cell).parameters()[:, 0]
        return values


class ComponentSolver:
    """A linear model of coregionalisation (GB 5.1): y = its mean + U·loadings, with an emulator for each column of U.

    U is over the runs, so any cell's loadings are Uᵀy and no basis over the cells is ever stored.
    """

    def __init__(self, structure: Structure, components: Array, parameters: list[Parameters]) -> None:
        self.components, self.parameters = components, parameters
        self.solvers = [dense_solver(structure, each) for each in parameters]
        self.freedom, self.jitter = self.solvers[0].freedom, max(solver.jitter for solver in self.solvers)
        self.variances = np.array(
            [s.sum_of_squares(u[:, None])[0] / s.freedom for s, u in zip(self.solvers, components.T, strict=True)]
        )
        self.precision = self.solvers[0].precision

    @classmethod
    def fitted(cls, structure: Structure, latent: Array, shared: Parameters) -> "ComponentSolver":
        vectors, values, _ = np.linalg.svd(latent - latent.mean(axis=0), full_matrices=False)
        enough = int(np.searchsorted(np.cumsum(values**2) / np.sum(values**2), _KEPT_VARIANCE)) + 1
        count = min(
            structure.settings.components or min(enough, _MOST_COMPONENTS), int(np.sum(values > 1e-10 * values[0]))
        )
        return cls(structure, vectors[:, :count], [own_parameters(structure, u, shared) for u in vectors.T[:count]])

    def predicted(self, x_new: Array) -> tuple[Array, Array]:
        """Each component's mean and variance factor, as inputs × components."""
        found = [solver.weights(x_new) for solver in self.solvers]
        means = [weights @ u for (weights, _), u in zip(found, self.components.T, strict=True)]
        return np.column_stack(means), np.column_stack([factor for _, factor in found])

    def weights(self, x_new: Array) -> tuple[Matrix, Array]:
        means, factors = self.predicted(x_new)
        return np.column_stack([means, np.ones(len(x_new))]), factors[:, 0]

    def expand(self, y: Array) -> Array:
        return np.vstack([self.components.T @ (y - y.mean(axis=0)), y.mean(axis=0)])

    def coefficients(self, y: Array) -> Array:
        return y.mean(axis=0, keepdims=True)

    def sum_of_squares(self, y: Array) -> Array:
        """What the components leave unexplained."""
        loadings = self.expand(y)
        return column_squares(y - loadings[-1] - self.components @ loadings[:-1])

    @cached_property
    def _left_out(self) -> Array:
        return self.components - np.hstack(
            [s.residuals(u[:, None]) for s, u in zip(self.solvers, self.components.T, strict=True)]
        )

    def residuals(self, y: Array) -> Array:
        """The components themselves are kept as all the runs gave them, which flatters these errors."""
        loadings = self.expand(y)
        return y - loadings[-1] - self._left_out @ loadings[:-1]

    def nearness(self, x_new: Array | None, share: float) -> Matrix:
        return sparse.csr_array(self.solvers[0].nearness(x_new, share))


@dataclass(frozen=True)
class ComponentIntervals(StudentIntervals):
    """Each component's variance times its squared loading, and the variance that the components leave."""

    name = "components"

    def energy(self, solver: Solver, latent: Array) -> Array:
        return np.vstack([solver.expand(latent)[:-1] ** 2, solver.sum_of_squares(latent) / (len(latent) - 1)])

    def weights(self, solver: Solver, x_new: Array | None, factor: Array) -> Array:
        assert isinstance(solver, ComponentSolver)
        if x_new is None:
            factors = np.column_stack([1 / each.precision for each in solver.solvers])
        else:
            factors = solver.predicted(x_new)[1] + [each.nugget for each in solver.parameters]
        return np.column_stack([factors * solver.variances, np.ones(len(factors))])


def per_cell(model: Model, known: dict[int, Parameters]) -> PerCellModel:
    return PerCellModel(
        model.structure,
        model.parameters,
        model.transform,
        model.solver,
        StudentIntervals(model.solver.freedom),
        known=known,
    )


def by_components(model: Model, solver: ComponentSolver) -> Model:
    return replace(model, solver=solver, intervals=ComponentIntervals(solver.freedom), members=())
