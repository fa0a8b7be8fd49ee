"""What every form of correlation has in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Parameters:
    """What all cells share. Gradients are by (log 1/range₁, …, log 1/rangeₚ, shape, log nugget)."""

    ranges: Array
    nugget: float
    shape: Array = field(default_factory=lambda: np.empty(0))
    """Further unbounded parameters of the correlation. A product of kernels has none."""


Pull = Callable[[Array], Array]
"""Turns a gradient by each pair's correlation into one by the ranges and the shape."""


class DenseCorrelation(Protocol):
    """What the likelihood and the dense solver need of a correlation."""

    def between(self, a: Array, b: Array, parameters: Parameters, share: float = 1.0) -> Array:
        """The matrix of correlations, at a share of the ranges."""

    def among(self, x: Array) -> Callable[[Parameters], tuple[Array, Pull]]:
        """Gives the correlation of each pair of runs, in the order of `np.triu_indices`."""

    def coordinates(self, x: Array, parameters: Parameters) -> Array:
        """Points whose Euclidean distances are in ranges."""
