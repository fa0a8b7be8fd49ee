"""A few numbers that stand for a whole result, so that two runs can be compared without their stores."""

from math import prod
from typing import Any

import numpy as np

_FREQUENCIES = np.array([2.399963229728653, 0.7548776662466927, 1.3247179572447460])
SAME_WITHIN = 1e-4
"""Relative difference up to which two results count as the same: rounding, in 32-bit floats."""


def waves(cells: Any) -> Any:
    """Cells × 3: what the cells with these numbers are projected on."""
    return np.cos(np.outer(cells, _FREQUENCIES))


def wave_sums(cells: slice) -> Any:
    """The sum of `waves` over consecutive cells."""
    ends = np.sin(np.outer([cells.start - 0.5, cells.stop - 0.5], _FREQUENCIES))
    return (ends[1] - ends[0]) / (2 * np.sin(_FREQUENCIES / 2))


def signature(values: Any, by_cell: Any, first_row: int = 0, times: int = 1) -> Any:
    """Count, sum of squares and three fixed projections of rows × cells. It adds up over any cut into blocks.

    A column may stand for several cells: `times` of them, with the sum of their waves.
    """
    values = values.reshape(prod(values.shape[:-1]), values.shape[-1])
    known = np.isfinite(values)
    values = np.where(known, values, 0).astype(float, copy=False)
    by_row = 1.5 + np.cos(np.outer(np.arange(first_row, first_row + len(values)), _FREQUENCIES[::-1]))
    return np.array([times * known.sum(), times * np.vdot(values, values), *((values @ by_cell) * by_row).sum(axis=0)])


def difference(one: list[float], other: list[float]) -> float:
    """An estimate of the root mean square difference, relative to the values."""
    if one[0] != other[0]:
        return float("inf")
    size = np.sqrt(max(one[1], other[1], 1e-300))
    gaps = [abs(np.sqrt(one[1]) - np.sqrt(other[1])), *np.abs(np.subtract(one[2:], other[2:]))]
    return float(max(gaps) / size)
