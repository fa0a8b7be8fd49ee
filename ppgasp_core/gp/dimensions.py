"""How the values of one input lie apart: on a line, on a log scale, round a circle, or as categories."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True)
class Dimension:
    period: float | None = None
    categories: int = 0
    """The values are the categories' positions, and any two categories are 1 apart."""
    log_from: float | None = None
    """On a log10 scale from this value up. Below it the scale goes on straight, so that zero has a place."""

    @property
    def is_line(self) -> bool:
        return not (self.period or self.categories)

    @property
    def size(self) -> int:
        """The number of coordinates of a point."""
        return 2 if self.period else self.categories or 1

    def straight(self, values: Array) -> Array:
        """One number for each value. Those of two categories differ by at most their distance."""
        if self.categories:
            return values / (self.categories - 1)
        if self.log_from is None:
            return values
        return np.log10(np.maximum(values, self.log_from)) + np.minimum(values / self.log_from - 1, 0) / np.log(10)

    def points(self, values: Array) -> Array:
        """Values × coordinates. On a circle, distances are chords."""
        if self.categories:
            return (values[:, None] == np.arange(self.categories)) / np.sqrt(2)
        if self.period:
            angle = 2 * np.pi * np.mod(values, self.period) / self.period
            return np.column_stack([np.cos(angle), np.sin(angle)]) * self.period / (2 * np.pi)
        return self.straight(values)[:, None]

    def span(self, values: Array) -> float:
        return 1.0 if self.categories else float(min(np.ptp(self.straight(values)), self.period or np.inf))


Dimensions = tuple[Dimension, ...]


def spans_of(x: Array, dimensions: Dimensions) -> Array:
    return np.array([dimension.span(column) for dimension, column in zip(dimensions, x.T, strict=True)])


def unrolled(x: Array, dimensions: Dimensions, lengths: Array) -> Array:
    """Points whose Euclidean distances are in units of the inputs' lengths."""
    each = zip(dimensions, x.T, lengths, strict=True)
    return np.hstack([dimension.points(column) / length for dimension, column, length in each])
