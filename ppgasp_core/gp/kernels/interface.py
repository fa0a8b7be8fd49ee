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


def unrolled(x: Array, periods: tuple[float | None, ...], lengths: Array) -> Array:
    """The inputs in units of their lengths. A periodic one is a point on a circle, so distances are chords."""
    columns = []
    for column, period, length in zip(x.T, periods, lengths, strict=True):
        if period:
            angle = 2 * np.pi * np.mod(column, period) / period
            columns += [wave(angle) * period / (2 * np.pi * length) for wave in (np.cos, np.sin)]
        else:
            columns.append(column / length)
    return np.column_stack(columns)
