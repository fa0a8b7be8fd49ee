"""A terrain's heights at displaced places, and a correlated error to add to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...compiling import compiler

_RETREATS = 16
_REACH = 4


@compiler()
def displaced(heights: Any, top: int, left: int, moves: Any) -> Any:
    """Bilinear. The moves are in cells, east plus i times south, for the part of `heights` that starts at top, left.

    Gaps stay where they are, and give nothing to their neighbours. A move that ends in one is shortened.
    """
    found = np.full(moves.shape, np.nan, np.float32)
    last_row, last_column = heights.shape[0] - 1, heights.shape[1] - 1
    for i in range(moves.shape[0]):
        for j in range(moves.shape[1]):
            if np.isnan(heights[top + i, left + j]):
                continue
            for retreat in range(_RETREATS + 1):
                move = moves[i, j] * (1 - retreat / _RETREATS)
                y, x = min(max(top + i + move.imag, 0), last_row), min(max(left + j + move.real, 0), last_column)
                total = weights = 0.0
                for row in range(int(y), min(int(y) + 1, last_row) + 1):
                    for column in range(int(x), min(int(x) + 1, last_column) + 1):
                        if not np.isnan(heights[row, column]):
                            weight = (1 - abs(y - row)) * (1 - abs(x - column))
                            total, weights = total + weight * heights[row, column], weights + weight
                if weights > 0:
                    found[i, j] = total / weights
                    break
    return found


def correlated_error(south: Any, east: Any, seed: Sequence[int]) -> Any:
    """A Gaussian field of variance 1 and correlation exp(-distance²), on ascending axes from 0 or more.

    It is smoothed white noise. Each row of that has its own seed, so the windows of a map fit together.
    """
    (down, rows), (across, columns) = _smoother(south), _smoother(east)
    noise = np.array(
        [np.random.default_rng([*seed, row]).standard_normal(columns.stop)[columns.start :] for row in rows]
    )
    return (across @ (down @ noise).T).T


def _smoother(axis: Any) -> tuple[Any, range]:
    """Weights on knots half a unit apart, and the knots' numbers."""
    knots = np.round(2 * axis).astype(int)[:, None] + np.arange(2 * _REACH + 1)
    weights = np.exp(-((knots - _REACH - 2 * axis[:, None]) ** 2) / 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    starts = np.arange(0, knots.size + 1, knots.shape[1])
    return sparse.csr_array((weights.ravel(), knots.ravel() - knots.min(), starts)), range(knots.min(), knots.max() + 1)
