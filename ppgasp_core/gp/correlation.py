"""The correlation between runs: a product over inputs, each with its own kernel and range."""

from dataclasses import dataclass

import numpy as np

from .arrays import CACHED_VALUES, Array, blocks
from .kernels import Kernel


@dataclass(frozen=True)
class Parameters:
    """What all cells share. Gradients are by (log 1/range₁, …, log 1/rangeₚ, log nugget)."""

    ranges: Array
    nugget: float


@dataclass(frozen=True)
class Axis:
    """One input's factor of the correlation."""

    kernel: Kernel
    period: float | None = None

    def distance(self, a: Array, b: Array) -> Array:
        if self.period is None:
            return np.abs(a - b)
        # The chord: unlike the arc, it keeps smooth kernels positive definite.
        a, b = (np.pi * np.mod(angle, self.period) / self.period for angle in (a, b))
        return self.period / np.pi * np.abs(np.sin(a) * np.cos(b) - np.cos(a) * np.sin(b))

    def value(self, distance: Array, length: float) -> Array:
        return self.kernel.value(distance / length)

    def log_slope(self, distance: Array, length: float) -> Array:
        return self.kernel.log_slope(distance / length)


@dataclass(frozen=True)
class Correlation:
    axes: tuple[Axis, ...]

    def distances(self, a: Array, b: Array) -> list[Array]:
        """A distance for each range. Inputs lie along the last axis; the other axes broadcast."""
        return [axis.distance(a[..., index], b[..., index]) for index, axis in enumerate(self.axes)]

    def value(self, distances: list[Array], ranges: Array) -> Array:
        product = self.axes[0].value(distances[0], ranges[0])
        for index in range(1, len(distances)):
            product *= self.axes[index].value(distances[index], ranges[index])
        return product

    def log_slopes(self, distances: list[Array], ranges: Array) -> list[Array]:
        return [self.axes[index].log_slope(d, ranges[index]) for index, d in enumerate(distances)]

    def matrix(self, a: Array, b: Array, ranges: Array) -> Array:
        result = np.empty((len(a), len(b)))
        for rows in blocks(len(a), CACHED_VALUES // len(b)):
            result[rows] = self.value(self.distances(a[rows, None], b[None]), ranges)
        return result

    def spans(self, x: Array) -> Array:
        """The design's extent for each range."""
        columns = zip(self.axes, x.T, strict=True)
        return np.array([min(np.ptp(column), axis.period or np.inf) for axis, column in columns])
