"""Calibration to several events, which share the free inputs and differ in observed ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from ..gp.arrays import Array, blocks
from ..gp.kernels.functions import Matern52
from ..gp.prediction.intervals import local_weights
from ..gp.solvers.interface import Matrix
from .calibration import Calibration

_MOST_RUNS = 1000
_POINTS_AT_ONCE = 128


@dataclass(frozen=True, kw_only=True)
class EventCalibration(Calibration):
    """`fixed` holds the observed inputs of the first event, which is the one whose field is predicted."""

    observed: list[int]
    """Columns of the inputs."""
    events: Array
    """Events × observed inputs."""
    event_of: Array
    """For each measurement."""

    @property
    def extra_names(self) -> list[str]:
        return super().extra_names + ["discrepancy_event_range"] * (self.discrepancy != "none")

    def event_inputs(self, points: Array) -> Array:
        x = np.repeat(self.inputs(points)[:, None], len(self.events), axis=1)
        x[:, :, self.observed] = self.events
        return x

    def own(self, values: Array) -> Array:
        return values[..., self.event_of, np.arange(len(self.event_of))]

    def _predict(self, x: Array, variables: list[str]) -> list[Array]:
        found = self.cells.predict(x.reshape(-1, x.shape[-1]), variables, 0.95)
        return [self.own(found[name].reshape(*x.shape[:2], -1)) for name in variables]

    def means(self, points: Array) -> Array:
        parts = blocks(len(points), _POINTS_AT_ONCE)
        return np.vstack([self._predict(self.event_inputs(points[rows]), ["mean"])[0] for rows in parts])

    def emulated(self, points: Array) -> tuple[Array, Array]:
        x = self.event_inputs(points)
        mean, variance = self._predict(x, ["mean", "variance"])
        covariances = np.empty((*mean.shape, mean.shape[1]))
        for rows in blocks(len(x), max(1, _POINTS_AT_ONCE // len(self.events))):
            flat = x[rows].reshape(-1, x.shape[-1])
            near, alike = (
                local_weights(self.cells.model.solver, flat, np.ones(len(flat))),
                self._error_correlation(flat),
            )
            for row, own in enumerate(blocks(len(flat), len(self.events)), rows.start):
                parts = self.error_parts(self.errors, near[own], variance[row], alike[own, own])
                covariances[row] = (1 - self.unshared) * parts[0] + self.unshared * parts[1]
        return mean, covariances

    def error_parts(self, errors: Array, near: Matrix, variance: Array, alike: Array) -> tuple[Array, Array]:
        """The emulator's covariance if cells err together as in the runs near their events, and if each errs alone.

        `alike` is the correlation of the events' errors: like events repeat an error, and do not average it away.
        """
        near = near if isinstance(near, np.ndarray) else near.toarray()
        shapes = errors.T * np.sqrt(near)[self.event_of]
        shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-150)
        shared = shapes @ shapes.T
        np.fill_diagonal(shared, 1)
        scales = alike[np.ix_(self.event_of, self.event_of)] * np.sqrt(np.outer(variance, variance))
        return shared * scales, self._same_cell * scales

    @cached_property
    def _same_cell(self) -> Array:
        return cdist(self.measured.positions, self.measured.positions) == 0

    @cached_property
    def _conditioning(self) -> tuple[Array, Array]:
        """The runs, or an even part of very many, and the factor of their correlations."""
        model = self.cells.model
        runs = model.structure.x[:: -(-len(model.structure.x) // _MOST_RUNS)]
        among = model.structure.correlation.between(runs, runs, model.parameters)
        return runs, cholesky(among + self._nugget * np.eye(len(runs)), lower=True)

    @property
    def _nugget(self) -> float:
        return max(self.cells.model.parameters.nugget + self.cells.model.solver.jitter, 1e-10)

    def _error_correlation(self, x: Array) -> Array:
        """That of the emulator's Gaussian process between some inputs, given the runs."""
        model, (runs, factor) = self.cells.model, self._conditioning
        both = model.structure.correlation.between(np.vstack([runs, x]), x, model.parameters)
        told = solve_triangular(factor, both[: len(runs)], lower=True, check_finite=False)
        left = both[len(runs) :] - told.T @ told + self._nugget * np.eye(len(x))
        return left / np.sqrt(np.outer(left.diagonal(), left.diagonal()))

    @cached_property
    def _event_distances(self) -> Array:
        """In shares of the ranges; along a chord for directions, and 1 between categories."""
        squares, inputs = np.zeros((len(self.events),) * 2), list(self.cells.model.structure.inputs.values())
        for column, values in zip(self.observed, self.events.T, strict=True):
            gaps = values[:, None] - values
            if period := inputs[column].period:
                gaps = np.sin(np.pi * gaps / period) * period / np.pi
            span = self.box.high[column] - self.box.low[column]
            squares += gaps != 0 if self.box.choices[column] else (gaps / span) ** 2
        return np.sqrt(squares)

    def between_events(self, extras: dict[str, Array]) -> Array:
        alike = Matern52().value(self._event_distances / extras["discrepancy_event_range"][:, None, None])
        return alike[:, self.event_of[:, None], self.event_of]

    def spacing(self, name: str) -> float:
        return len(self.events) ** (-1 / len(self.observed)) if "event" in name else super().spacing(name)
