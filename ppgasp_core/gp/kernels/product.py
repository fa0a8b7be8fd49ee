"""The correlation between runs: a product over inputs, each with its own kernel and range."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError
from ..arrays import CACHED_VALUES, Array, blocks
from ..dimensions import Dimension, Dimensions, spans_of, unrolled
from .functions import Kernel
from .interface import Parameters, Pull

_MOST_IMAGES = 300


@dataclass(frozen=True)
class Axis:
    """One input's factor of the correlation."""

    kernel: Kernel
    dimension: Dimension

    @property
    def period(self) -> float | None:
        return self.dimension.period

    def distance(self, a: Array, b: Array) -> Array:
        if self.dimension.categories:
            return (a != b).astype(float)
        if self.period is None:
            return np.abs(self.dimension.straight(a) - self.dimension.straight(b))
        # The chord: unlike the arc, it keeps smooth kernels positive definite.
        a, b = (np.pi * np.mod(angle, self.period) / self.period for angle in (a, b))
        return self.period / np.pi * np.abs(np.sin(a) * np.cos(b) - np.cos(a) * np.sin(b))

    def value(self, distance: Array, length: float) -> Array:
        return self.kernel.value(distance / length)

    def log_slope(self, distance: Array, length: float) -> Array:
        return self.kernel.log_slope(distance / length)


@dataclass(frozen=True)
class FoldedAxis(Axis):
    """A periodic input whose kernel is summed over its images and normalised (Lopes, section 3.4)."""

    def distance(self, a: Array, b: Array) -> Array:
        assert self.period is not None
        return np.abs((a - b + self.period / 2) % self.period - self.period / 2)

    def _sums(self, distance: Array, length: float, with_slope: bool) -> tuple[Array, Array]:
        assert self.period is not None
        beyond = self.kernel.value((np.arange(_MOST_IMAGES) + 0.5) * self.period / length) < 1e-14
        if not beyond.any():
            raise InputError('inputs: this kernel fades too slowly to be summed over images. Set folding = "chord".')
        total, slope, images = np.zeros(distance.shape), np.zeros(distance.shape), int(beyond.argmax())
        for image in range(-images, images + 1):
            t = np.abs(distance + image * self.period) / length
            total += (value := self.kernel.value(t))
            if with_slope:
                slope += value * self.kernel.log_slope(t)
        return total, slope / np.maximum(total, 1e-300)

    def value(self, distance: Array, length: float) -> Array:
        return self._sums(distance, length, False)[0] / self._sums(np.zeros(1), length, False)[0]

    def log_slope(self, distance: Array, length: float) -> Array:
        return self._sums(distance, length, True)[1] - self._sums(np.zeros(1), length, True)[1]


@dataclass(frozen=True)
class Correlation:
    axes: tuple[Axis, ...]
    isotropic: bool = False
    """One range and one kernel, of the Euclidean distance."""

    @property
    def dimensions(self) -> Dimensions:
        return tuple(axis.dimension for axis in self.axes)

    def distances(self, a: Array, b: Array) -> list[Array]:
        """A distance for each range. Inputs lie along the last axis; the other axes broadcast."""
        each = [axis.distance(a[..., index], b[..., index]) for index, axis in enumerate(self.axes)]
        return [np.sqrt(sum(distance * distance for distance in each))] if self.isotropic else each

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

    def between(self, a: Array, b: Array, parameters: Parameters, share: float = 1.0) -> Array:
        return self.matrix(a, b, share * parameters.ranges)

    def pair_distances(self, x: Array) -> list[Array]:
        one, other = np.triu_indices(len(x), 1)
        return self.distances(x[other], x[one])

    def among(self, x: Array) -> Callable[[Parameters], tuple[Array, Pull]]:
        return partial(self._with_pull, self.pair_distances(x))

    def _with_pull(self, distances: list[Array], parameters: Parameters) -> tuple[Array, Pull]:
        values = self.value(distances, parameters.ranges)

        def pull(by_pair: Array) -> Array:
            by_log = by_pair * values
            return np.array([by_log @ slope for slope in self.log_slopes(distances, parameters.ranges)])

        return values, pull

    def coordinates(self, x: Array, parameters: Parameters) -> Array:
        return unrolled(x, self.dimensions, np.resize(parameters.ranges, len(self.axes)))

    def spans(self, x: Array) -> Array:
        """The design's extent for each range."""
        each = spans_of(x, self.dimensions)
        return np.array([np.linalg.norm(each)]) if self.isotropic else each
