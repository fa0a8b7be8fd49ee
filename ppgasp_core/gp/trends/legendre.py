"""A trend of Legendre polynomials, which takes the large scales off a compact kernel (Kaufman et al. 2011)."""

from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np
from numpy.polynomial.legendre import legvander

from ..arrays import Array

_HIGHEST_DEGREE, _HIGHEST_INTERACTIONS = 6, 3
_SUBSET_RUNS, _SUBSET_CELLS = 2000, 200
MOST_TERMS = 125


def term_count(inputs: int, degree: int, interactions: int) -> int:
    return sum(comb(inputs, order) * comb(degree, order) for order in range(interactions + 1))


@dataclass(frozen=True)
class LegendreTrend:
    """Products of total degree up to `degree`, in at most `interactions` of the chosen inputs."""

    columns: list[int]
    low: Array
    high: Array
    degree: int
    interactions: int

    def __call__(self, x: Array) -> Array:
        unit = (2 * x - self.low - self.high) / np.where(self.high > self.low, self.high - self.low, 1)
        values, terms = legvander(unit, self.degree), [np.ones(len(x))]
        for order in range(1, self.interactions + 1):
            degrees = [each for each in product(range(1, self.degree + 1), repeat=order) if sum(each) <= self.degree]
            terms += [
                values[:, inputs, each].prod(axis=1) for inputs in combinations(self.columns, order) for each in degrees
            ]
        return np.column_stack(terms)


def choose_size(
    x: Array, y: Array, columns: list[int], degree: int | None, interactions: int | None, most_terms: int, seed: int
) -> tuple[int, int]:
    """The smallest trend whose leave-one-out error on a subset is within 5% of the best."""
    rows = np.random.default_rng([seed, 9]).permutation(len(x))[:_SUBSET_RUNS]
    y = y[rows, :_SUBSET_CELLS].astype(float)
    sizes = product(
        [degree] if degree else range(1, _HIGHEST_DEGREE + 1),
        [interactions] if interactions else range(1, _HIGHEST_INTERACTIONS + 1),
    )
    smallest, *larger = sorted(sizes, key=lambda size: term_count(len(columns), *size))
    errors = {}
    for size in [
        smallest,
        *(size for size in larger if term_count(len(columns), *size) <= min(most_terms, MOST_TERMS)),
    ]:
        directions = np.linalg.qr(LegendreTrend(columns, x.min(axis=0), x.max(axis=0), *size)(x[rows]))[0]
        leverage = np.minimum(np.sum(directions**2, axis=1, keepdims=True), 1 - 1e-9)
        errors[size] = np.mean(((y - directions @ (directions.T @ y)) / (1 - leverage)) ** 2)
    return next(size for size, error in errors.items() if error <= 1.05 * min(errors.values()))
