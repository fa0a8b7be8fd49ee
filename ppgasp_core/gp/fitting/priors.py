"""Priors on the ranges and the nugget."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..kernels.interface import Parameters
from ..kernels.product import Correlation
from ..linalg import cholesky, invert_lower, lower_times, project_out
from .likelihood import RunPairs

_STEP = 1e-4


class Prior(Protocol):
    """A log density in the parameters in which its mode is taken."""

    def value(self, parameters: Parameters) -> float: ...

    def gradient(self, parameters: Parameters) -> Array: ...

    def jacobian(self, ranges: int) -> Array:
        """The powers of (1/range₁, …, nugget) that turn it into a density of their logarithms."""


class Flat:
    """No prior: the mode is that of the likelihood."""

    def value(self, parameters: Parameters) -> float:
        return 0.0

    def gradient(self, parameters: Parameters) -> Array:
        return np.zeros(len(parameters.ranges) + 1)

    def jacobian(self, ranges: int) -> Array:
        return np.zeros(ranges + 1)


@dataclass(frozen=True)
class JointlyRobust:
    """log π = a log t − b t with t = Σ Cₗ/rangeₗ + nugget, a density of the inverse ranges and the nugget."""

    scales: Array
    a: float
    b: float

    @classmethod
    def for_design(cls, spans: Array, runs: int, cells: float, a: float, b: float | None) -> "JointlyRobust":
        """With the constants of the RobustGaSP package, from which its published results come."""
        inputs = len(spans)
        return cls(spans / runs ** (1 / inputs), a, b or (a + inputs) / (runs * cells) ** (1 / inputs))

    def _terms(self, parameters: Parameters) -> Array:
        return np.append(self.scales / parameters.ranges, parameters.nugget)

    def value(self, parameters: Parameters) -> float:
        total = self._terms(parameters).sum()
        return float(self.a * np.log(total) - self.b * total)

    def gradient(self, parameters: Parameters) -> Array:
        terms = self._terms(parameters)
        return (self.a / terms.sum() - self.b) * terms

    def jacobian(self, ranges: int) -> Array:
        return np.ones(ranges + 1)


@dataclass(frozen=True)
class Uniform:
    """Kaufman's (equation 10): flat in the ranges, within the budget that `Space` keeps.

    Her model has no nugget. Here its share of the variance, nugget/(1 + nugget), is flat too.
    """

    in_logs: bool
    """A density of the logarithms. A tilt would not do: it goes on growing where the budget holds the ranges back."""

    def value(self, parameters: Parameters) -> float:
        logs = np.log(parameters.ranges).sum() + np.log(parameters.nugget or 1)
        return float(self.in_logs * logs - 2 * np.log1p(parameters.nugget))

    def gradient(self, parameters: Parameters) -> Array:
        by_nugget = self.in_logs - 2 * parameters.nugget / (1 + parameters.nugget)
        return np.append(np.full(len(parameters.ranges), -float(self.in_logs)), by_nugget)

    def jacobian(self, ranges: int) -> Array:
        return np.append(-np.ones(ranges), 1) * (not self.in_logs)


@dataclass(frozen=True)
class Ridge:
    """A normal about the start of the search, in the logarithms and the shape."""

    centre: Parameters
    precisions: Array

    def _offsets(self, parameters: Parameters) -> Array:
        centre = self.centre
        nugget = np.log(parameters.nugget / centre.nugget) if parameters.nugget else 0.0
        return np.concatenate([np.log(centre.ranges / parameters.ranges), parameters.shape - centre.shape, [nugget]])

    def value(self, parameters: Parameters) -> float:
        return float(-self.precisions @ self._offsets(parameters) ** 2 / 2)

    def gradient(self, parameters: Parameters) -> Array:
        return -self.precisions * self._offsets(parameters)

    def jacobian(self, ranges: int) -> Array:
        return np.zeros(ranges + len(self.centre.shape) + 1)


@dataclass(frozen=True)
class Information:
    """The root of the determinant of the Fisher information (GB 7.1, 7.2), summed over batches of runs.

    With each batch's trend basis it is the reference prior; with empty bases, Jeffreys's.
    """

    correlation: Correlation
    batches: list[tuple[RunPairs, list[Array], Array]]
    """Each one's pairs, their distances and its basis."""
    free: Array
    in_ranges: bool = False
    """A density of the ranges and the nugget, not of their logarithms."""

    def value(self, parameters: Parameters) -> float:
        total = sum(self._information(*batch, parameters) for batch in self.batches)
        logs = np.log(np.append(1 / parameters.ranges, max(parameters.nugget, 1e-300)))
        # Scaled to a unit diagonal: a nearly inert input has next to no information.
        scale = np.maximum(np.diagonal(total), 1e-300)
        roots = np.sqrt(scale)
        determinant = (
            np.log(np.maximum(np.linalg.eigvalsh(total / roots / roots[:, None]), 1e-16)).sum() + np.log(scale).sum()
        )
        return float(determinant / 2 - (self.jacobian(len(logs) - 1) * logs)[self.free].sum())

    def _information(self, pairs: RunPairs, distances: list[Array], basis: Array, parameters: Parameters) -> Array:
        """What is left of the information once the batch's own variance is accounted for."""
        between = self.correlation.value(distances, parameters.ranges)
        whiten = invert_lower(cholesky(pairs.lower_matrix(between, 1 + parameters.nugget))[0])
        root = project_out(np.linalg.qr(lower_times(whiten, basis))[0], whiten)
        projector = root.T @ root
        slopes = self.correlation.log_slopes(distances, parameters.ranges)
        halves = (
            pairs.lower_matrix(between * slope, 0) for slope, free in zip(slopes, self.free, strict=False) if free
        )
        terms = np.array(
            [*((half + half.T) @ projector for half in halves), *[parameters.nugget * projector] * int(self.free[-1])]
        )
        terms = terms.reshape(-1, pairs.size, pairs.size)
        traces = np.trace(terms, axis1=1, axis2=2)
        products = np.tensordot(terms, terms, ((1, 2), (2, 1)))
        return products - np.outer(traces, traces) / (pairs.size - basis.shape[1])

    def gradient(self, parameters: Parameters) -> Array:
        """By central differences, which involve no cell and so cost little beside the likelihood."""

        def moved(step: Array) -> float:
            return self.value(Parameters(parameters.ranges * np.exp(-step[:-1]), parameters.nugget * np.exp(step[-1])))

        steps = zip(_STEP * np.eye(len(self.free)), self.free, strict=True)
        return np.array([(moved(step) - moved(-step)) / (2 * _STEP) if free else 0.0 for step, free in steps])

    def jacobian(self, ranges: int) -> Array:
        return np.append(-np.ones(ranges), 1) * self.in_ranges
