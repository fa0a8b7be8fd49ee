"""The free parameters as one vector, with their bounds and starting points."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .kernels.interface import Parameters

_RANGE_LIMITS = (1e-4, 1e6)
_NUGGET_LIMITS = (1e-13, 1e3)
_SHAPE_LIMIT = 15.0
# Gradients in log units vanish towards a zero nugget or an endless range, so no search starts there.
_LONGEST_START, _SMALLEST_START_NUGGET = 10.0, 1e-4
_STARTS = ((0.5, 1e-2), (2.0, 1e-4), (0.15, 1e-3))


@dataclass(frozen=True)
class Space:
    """Maps the free parameters to a vector of log(span/range), shape and log nugget, free of the inputs' units."""

    spans: Array
    ranges: Array | None = None
    nugget: float | None = None
    shortest: Array | float = 0.0
    longest: Array | float = np.inf
    budget: float = np.inf
    """The most that the ranges, as shares of their spans, may add up to. Larger sets are shrunk to it."""
    shape_size: int = 0

    @property
    def free(self) -> Array:
        return np.array([self.ranges is None] * len(self.spans) + [True] * self.shape_size + [self.nugget is None])

    def vector(self, parameters: Parameters) -> Array:
        nugget = max(parameters.nugget, _NUGGET_LIMITS[0])
        return np.concatenate([np.log(self.spans / parameters.ranges), parameters.shape, np.log([nugget])])[self.free]

    def parameters(self, vector: Array) -> Parameters:
        ranges = self.spans / np.exp(vector[: len(self.spans)]) if self.ranges is None else self.ranges
        ranges = ranges / max(1.0, self._spent(vector))
        nugget = float(np.exp(vector[-1])) if self.nugget is None else self.nugget
        return Parameters(ranges, nugget, vector[len(self.spans) :][: self.shape_size].copy())

    def _spent(self, vector: Array) -> float:
        return float(np.exp(-vector[: len(self.spans)]).sum() / self.budget) if self.ranges is None else 0.0

    def bounds(self) -> tuple[Array, Array]:
        shortest, longest = (np.clip(self.spans * limit, self.shortest, self.longest) for limit in _RANGE_LIMITS)
        shape = np.full(self.shape_size, _SHAPE_LIMIT)
        return (
            self.vector(Parameters(longest, _NUGGET_LIMITS[0], -shape)),
            self.vector(Parameters(shortest, _NUGGET_LIMITS[1], shape)),
        )

    def allows(self, vector: Array) -> bool:
        low, high = self.bounds()
        return bool((low <= vector).all() and (vector <= high).all() and self._spent(vector) <= 1 + 1e-9)

    def pull_back(self, vector: Array, gradient: Array) -> Array:
        """A gradient by all the log parameters, as one by the vector."""
        gradient = gradient[self.free]
        if self._spent(vector) > 1:
            shares = np.exp(-vector[: len(self.spans)])
            gradient[: len(shares)] -= shares / shares.sum() * gradient[: len(shares)].sum()
        return gradient

    def starts(self, count: int, seed: int) -> list[Parameters]:
        # With more inputs, runs lie further apart and need longer ranges to correlate at all.
        typical = self.spans * min(np.sqrt(len(self.spans) / 3), 2.5 * self.budget / len(self.spans))
        random = np.random.default_rng([seed, 2])
        starts = [Parameters(typical * share, nugget) for share, nugget in _STARTS[:count]]
        while len(starts) < count:
            shares = np.exp(random.uniform(np.log(0.1), np.log(4), len(typical)))
            starts.append(Parameters(typical * shares, 10 ** random.uniform(-4, -1)))
        return starts

    def restart(self, parameters: Parameters) -> Parameters:
        """A start near the mode of a related problem, but off its plateaus."""
        ranges = np.minimum(parameters.ranges, _LONGEST_START * self.spans)
        return Parameters(ranges, max(parameters.nugget, _SMALLEST_START_NUGGET))
