"""Classes of each input's values, by which a place's exceedances are broken down."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .distributions import Array

_CLASSES, _SECTORS = 10, 12
_WIDE = 100
"""Positive values that span a larger factor, and crowd at its low end, get classes on a log scale."""


@dataclass(frozen=True)
class InputClasses:
    name: str
    column: int
    edges: Array
    period: float | None = None
    categories: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, name: str, column: int, values: Array, weights: Array, rarest: float, period: float | None
    ) -> "InputClasses":
        """With round edges. Events too rare to move a map do not stretch them."""
        if period:
            return cls(name, column, np.linspace(0, period, _SECTORS + 1), period)
        tail = min(rarest / 20, 1e-3)
        low, middle, high = np.quantile(values, [tail, 0.5, 1 - tail], weights=weights, method="inverted_cdf")
        low, high = (low, high) if low < high else (values.min(), values.max())
        if 0 < _WIDE * low < high and middle < high / _CLASSES:
            powers = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
            edges = np.array(
                [float(f"{digit}e{power}") for power in powers for digit in (1, 3)[: 1 + (len(powers) < 8)]]
            )
            return cls(name, column, edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1])
        unit = 10 ** np.floor(np.log10((high - low) / _CLASSES))
        step = next(unit * digit for digit in (1, 2, 5, 10) if (high - low) / (unit * digit) <= 1.4 * _CLASSES)
        steps = np.arange(np.floor(low / step + 1e-6), np.ceil(high / step - 1e-6) + 1)
        return cls(name, column, np.array([float(f"{each * step:.14g}") for each in steps]))

    @property
    def labels(self) -> list[str]:
        return list(self.categories) or [f"{low:.12g} to {high:.12g}" for low, high in pairwise(self.edges)]

    def numbers(self, x: Array) -> Array:
        values = x[:, self.column] % self.period if self.period else x[:, self.column]
        return values.astype(int) if self.categories else np.searchsorted(self.edges[1:-1], values, "right")


def class_marks(classes: list[InputClasses], x: Array) -> Array:
    """Events × all inputs' classes in a row: whether the event lies in it."""
    marks = [each.numbers(x)[:, None] == np.arange(len(each.labels)) for each in classes]
    return np.hstack([np.empty((len(x), 0), bool), *marks])
