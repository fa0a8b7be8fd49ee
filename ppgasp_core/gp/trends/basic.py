"""Trends: functions from inputs to the basis H, whose coefficients each cell has to itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ..arrays import Array
from ..dimensions import Dimensions

Trend = Callable[[Array], Array]


def zero_trend(x: Array) -> Array:
    return np.empty((len(x), 0))


@dataclass(frozen=True)
class LinearTrend:
    """A constant and the chosen inputs. A periodic input enters by its sine and cosine, a category by a step."""

    columns: tuple[int, ...]
    centres: Array
    dimensions: Dimensions

    def __call__(self, x: Array) -> Array:
        terms = [np.ones(len(x))]
        for column in self.columns:
            if count := self.dimensions[column].categories:
                terms += [1.0 * (x[:, column] == category) for category in range(1, count)]
            elif period := self.dimensions[column].period:
                angle = 2 * np.pi * x[:, column] / period
                terms += [np.sin(angle), np.cos(angle)]
            else:
                terms.append(x[:, column] - self.centres[column])
        return np.column_stack(terms)


@dataclass(frozen=True)
class PolynomialTrend:
    """A linear trend, and further terms that are each a product of powers of the inputs."""

    linear: LinearTrend
    powers: Array
    """Terms × inputs."""

    def __call__(self, x: Array) -> Array:
        return np.column_stack([self.linear(x), *(np.prod(x**powers, axis=1) for powers in self.powers)])


@dataclass(frozen=True)
class OwnTrend:
    """The user's function, whose results are checked."""

    function: Callable[[Array], Any]

    def __call__(self, x: Array) -> Array:
        basis = np.asarray(self.function(x.copy()), dtype=float)
        if basis.ndim not in (1, 2) or len(basis) != len(x) or not np.isfinite(basis).all():
            raise InputError(
                f"trend: for {len(x)} inputs the function gave the shape {basis.shape}. "
                "It must give a row of finite numbers for each."
            )
        return basis.reshape(len(x), -1)


def independent_columns(basis: Array) -> Array:
    """The basis without columns that earlier ones explain, as happens in a small batch."""
    if basis.shape[1] < 2:
        return basis
    kept: list[int] = []
    unit = basis / np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
    if np.linalg.matrix_rank(unit, tol=1e-9) == basis.shape[1]:
        return basis
    for column in range(basis.shape[1]):
        if np.linalg.matrix_rank(unit[:, [*kept, column]], tol=1e-9) > len(kept):
            kept.append(column)
    return basis[:, kept]
