"""Compiled loops over cells × samples. Each cell's samples lie side by side, so the loops vectorise."""

from typing import Any

import numpy as np
from numba import njit

from .counting_limits import BINS

Array = Any
# No assumption that values are finite: a threshold may be minus infinity.
_compiled: Any = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "nsz", "contract", "arcp"})


@_compiled
def widen(mean: Array, squares: Array, heights: Array, widths: Array, below: Array, above: Array, lower: Array) -> None:
    """Write the interval's bounds to `lower` and over `squares`. Heights and widths are tuples of class edges."""
    classes = np.empty(mean.shape[1], np.uint32)
    for cell in range(mean.shape[0]):
        centre, scale, low = mean[cell], squares[cell], lower[cell]
        for sample in range(len(centre)):
            scale[sample] = np.sqrt(scale[sample])
            height = width = np.uint32(0)
            for edge in heights:
                height = np.uint32(height + np.uint32(centre[sample] > edge * scale[sample]))
            for edge in widths:
                width = np.uint32(width + np.uint32(scale[sample] > edge))
            classes[sample] = height * np.uint32(len(widths) + 1) + width
        for sample in range(len(centre)):
            low[sample] = centre[sample] + below[classes[sample]] * scale[sample]
            scale[sample] = centre[sample] + above[classes[sample]] * scale[sample]


@_compiled
def add_exceedances(values: Array, thresholds: Array, weights: Array, mass: Array) -> None:
    """mass[cell, t] += the weight of the samples above threshold t."""
    zero = np.zeros(1, weights.dtype)[0]
    for cell in range(values.shape[0]):
        row = values[cell]
        for index in range(len(thresholds)):
            threshold, total = thresholds[index], zero
            for sample in range(len(row)):
                weight = weights[sample]
                total += weight if row[sample] > threshold else zero
            mass[cell, index] += total


@_compiled
def _halve(counts: Array, upward: bool) -> None:
    """Merge neighbouring bins, which frees half of them above or below."""
    merged = counts[0::2] + counts[1::2]
    counts[:] = 0
    start = 0 if upward else BINS // 2
    counts[start : start + BINS // 2] = merged


@_compiled
def add_to_histograms(values: Array, weights: Array, floor: float, axes: Array, current: Array, total: Array) -> None:
    """Bin the values above the floor. axes[cell] is (origin, bin width, lowest, highest); bins double to fit."""
    places = np.empty(values.shape[1], np.uint32)
    counts = np.empty(BINS + 8, current.dtype)
    for cell in range(values.shape[0]):
        row = values[cell]
        low = high = row[0]
        for sample in range(len(row)):
            low, high = min(low, row[sample]), max(high, row[sample])
        if not floor < high < np.inf:
            continue
        bottom, top = max(np.float64(low), floor), np.float64(high)
        origin, step = axes[cell, 0], axes[cell, 1]
        if step == 0:
            origin, step = bottom, max(1.25 * (top - bottom), 1e-6 * abs(top), 1e-30) / BINS
            axes[cell, 2], axes[cell, 3] = bottom, top
        while top >= origin + BINS * step or bottom < origin:
            upward = bottom >= origin
            _halve(current[cell], upward)
            _halve(total[cell], upward)
            origin, step = origin if upward else origin - BINS * step, 2 * step
        axes[cell, 0], axes[cell, 1] = origin, step
        axes[cell, 2], axes[cell, 3] = min(axes[cell, 2], bottom), max(axes[cell, 3], top)
        # Dry samples go to spare bins in turn: no branch to mispredict, and no one bin to wait for.
        for sample in range(len(row)):
            place = np.int32(min(max((row[sample] - origin) * (1 / step), 0.0), BINS - 1.0))
            places[sample] = place if row[sample] > floor else BINS + (sample & 7)
        counts[:BINS] = current[cell]
        counts[BINS:] = 0
        for sample in range(len(row)):
            counts[places[sample]] += weights[sample]
        current[cell] = counts[:BINS]


@_compiled
def upper_quantiles(counts: Array, axes: Array, tails: Array, floor: float, out: Array) -> None:
    """out[cell, i]: the value with weight tails[i] above it. The tails ascend."""
    for cell in range(counts.shape[0]):
        above, place = 0.0, BINS - 1
        origin, step, lowest, highest = axes[cell, 0], axes[cell, 1], axes[cell, 2], axes[cell, 3]
        for index in range(len(tails)):
            while place >= 0 and above + counts[cell, place] <= tails[index]:
                above += counts[cell, place]
                place -= 1
            if place < 0:
                out[cell, index] = floor if floor > -np.inf else lowest
            else:
                inside = (tails[index] - above) / counts[cell, place]
                out[cell, index] = min(max(origin + (place + 1 - inside) * step, lowest), highest)
