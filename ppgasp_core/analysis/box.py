"""The box of inputs over which runs are designed and analysed, and designs that fill it."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..gp.arrays import Array
from ..gp.design_range import DesignRange
from ..gp.settings import InputSettings

_MOST_SWAPS = 20_000


@dataclass(frozen=True)
class Box:
    names: list[str]
    low: Array
    high: Array
    wraps: Array
    """The inputs whose range is a whole period."""
    choices: Array
    """The categorical inputs. Each category has a stretch of 1 in their range."""

    @classmethod
    def of(cls, inputs: dict[str, InputSettings], covered: DesignRange | None = None) -> "Box":
        """Each input's low and high; failing those, what the runs cover or the whole period."""
        limits = []
        for column, (name, entry) in enumerate(inputs.items()):
            known = (
                (0, len(entry.categories))
                if entry.categories
                else (covered.low[column], covered.high[column])
                if covered
                else (0, entry.period)
                if entry.period
                else (None, None)
            )
            low, high = (known[side] if given is None else given for side, given in enumerate((entry.low, entry.high)))
            if low is None or high is None or not low < high:
                raise InputError(
                    f"inputs.{name}: its range is needed, with low below high. Write {name} = {{ low = …, high = … }}."
                )
            limits.append((low, high, bool(entry.period) and high - low >= (entry.period or 0)))
        lows, highs, wraps = np.array(limits, dtype=float).T
        return cls(
            list(inputs), lows, highs, wraps > 0, np.array([bool(entry.categories) for entry in inputs.values()])
        )

    def scaled(self, unit: Array) -> Array:
        x = self.low + unit * (self.high - self.low)
        return np.where(self.choices, np.minimum(np.floor(x), self.high - 1), x)


def sobol_points(count: int, dimensions: int, seed: int | list[int]) -> Array:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimensions, rng=np.random.default_rng(seed)).random(count)


def maximin_hypercube(count: int, wraps: Array, seed: int) -> Array:
    """A Latin hypercube whose close pairs are moved apart, by swaps that lower Σ distance⁻¹⁶."""
    random = np.random.default_rng([seed, 12])
    points = (np.column_stack([random.permutation(count) for _ in wraps]) + 0.5) / count

    def crowding(row: int) -> Array:
        gaps = np.abs(points - points[row])
        gaps[:, wraps] = np.minimum(gaps[:, wraps], 1 - gaps[:, wraps])
        squares = np.einsum("ij,ij->i", gaps, gaps)
        squares[row] = np.inf
        return squares**-8.0

    load = np.array([crowding(row).sum() for row in range(count)])
    for _ in range(min(_MOST_SWAPS, 200 * count) * (count > 2)):
        one = int(np.argmax(load * random.random(count) ** 8))
        pair, column = [one, (one + int(random.integers(1, count))) % count], random.integers(len(wraps))
        before = [crowding(row) for row in pair]
        points[pair, column] = points[pair[::-1], column]
        after = [crowding(row) for row in pair]
        if np.sum(after) < np.sum(before):
            load = np.maximum(load + np.sum(after, axis=0) - np.sum(before, axis=0), 0)
            load[pair] = np.sum(after, axis=1)
        else:
            points[pair, column] = points[pair[::-1], column]
    return points
