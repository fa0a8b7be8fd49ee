"""Compiled loops over cells × samples. Each cell's samples lie side by side, so the loops vectorise."""

from typing import Any

import numpy as np
from numba import njit

from .counting_limits import BINS, PHASES, STEPS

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
def classify(mean: Array, squares: Array, levels: Array, widths: Array, classes: Array) -> None:
    """Write `Exceedance.classes`, and the scales over their squares. Levels and widths are tuples of edges."""
    for cell in range(mean.shape[0]):
        centre, scale, kinds = mean[cell], squares[cell], classes[cell]
        for sample in range(len(centre)):
            scale[sample] = np.sqrt(scale[sample])
            level = width = np.uint32(0)
            for edge in levels:
                level = np.uint32(level + np.uint32(centre[sample] > edge))
            for edge in widths:
                width = np.uint32(width + np.uint32(scale[sample] > edge))
            kinds[sample] = level * np.uint32(len(widths) + 1) + width


@_compiled
def look_up(mean: Array, scale: Array, classes: Array, table: Array, threshold: Any, chances: Array) -> None:
    """Write `Exceedance.chances` of one finite threshold, from the flattened table."""
    tiny, one, half = np.array([1e-37, 1, STEPS / 2], mean.dtype)
    places = np.empty(mean.shape[1], np.uint32)
    for cell in range(mean.shape[0]):
        centre, width, kinds, out = mean[cell], scale[cell], classes[cell], chances[cell]
        for sample in range(len(centre)):
            gap = threshold - centre[sample]
            place = (gap / max(width[sample] + width[sample] + abs(gap), tiny) + one) * half
            step = min(max(np.int32(place), np.int32(0)), np.int32(STEPS - 1))
            places[sample] = kinds[sample] * np.uint32(STEPS + 1) + np.uint32(step)
            out[sample] = min(place - mean.dtype.type(step), one)
        for sample in range(len(centre)):
            here = table[places[sample]]
            out[sample] = here + out[sample] * (table[places[sample] + np.uint32(1)] - here)


@_compiled
def add_chances(chances: Array, plain: Array, outside: Array, shared: Array, sums: Array) -> None:
    """sums[cell] += Σ plain·p, Σ outside·p and Σ shared·p(1 − p)."""
    zero = np.zeros(1, plain.dtype)[0]
    for cell in range(chances.shape[0]):
        row, mass, beyond, variance = chances[cell], zero, zero, zero
        for sample in range(len(row)):
            chance = row[sample]
            mass += plain[sample] * chance
            beyond += outside[sample] * chance
            variance += shared[sample] * (chance - chance * chance)
        sums[cell, 0] += mass
        sums[cell, 1] += beyond
        sums[cell, 2] += variance


@_compiled
def _halve(counts: Array, upward: bool) -> None:
    """Merge neighbouring bins, which frees half of them above or below."""
    merged = counts[0::2] + counts[1::2]
    counts[:] = 0
    start = 0 if upward else BINS // 2
    counts[start : start + BINS // 2] = merged


@_compiled
def _fit_axis(bottom: float, top: float, axis: Array, current: Array, total: Array) -> tuple[float, float]:
    """The axis is (origin, bin width, lowest, highest). Its bins double until the new values fit."""
    origin, step = axis[0], axis[1]
    if step == 0:
        origin, step = bottom, max(1.25 * (top - bottom), 1e-6 * abs(top), 1e-30) / BINS
        axis[2], axis[3] = bottom, top
    while top >= origin + BINS * step or bottom < origin:
        upward = bottom >= origin
        _halve(current, upward)
        _halve(total, upward)
        origin, step = origin if upward else origin - BINS * step, 2 * step
    axis[0], axis[1], axis[2], axis[3] = origin, step, min(axis[2], bottom), max(axis[3], top)
    return origin, step


@_compiled
def add_spreads_to_histograms(
    mean: Array,
    scale: Array,
    classes: Array,
    points: Array,
    masses: Array,
    weights: Array,
    floor: float,
    axes: Array,
    current: Array,
    total: Array,
) -> None:
    """Bin each sample's whole distribution, as the points and masses of `Exceedance.quadrature`."""
    counts, last = np.empty(BINS), masses.shape[1] - 1
    for cell in range(mean.shape[0]):
        centre, width, kinds = mean[cell], scale[cell], classes[cell]
        low, high = np.inf, -np.inf
        for sample in range(len(centre)):
            low = min(low, centre[sample] + points[kinds[sample], PHASES - 1, last] * width[sample])
            high = max(high, centre[sample] + points[kinds[sample], 0, 0] * width[sample])
        if not floor < high < np.inf:
            continue
        origin, step = _fit_axis(max(low, floor), high, axes[cell], current[cell], total[cell])
        counts[:] = 0
        dry = (floor - origin) / step
        for sample in range(len(centre)):
            kind, phase, weight = kinds[sample], np.uint32(sample % PHASES), weights[sample]
            start, stretch = (centre[sample] - origin) * (1 / step), width[sample] * (1 / step)
            for point in range(last + 1):
                place = start + points[kind, phase, point] * stretch
                if place <= dry:
                    break
                counts[min(np.uint32(np.int32(place)), np.uint32(BINS - 1))] += weight * masses[phase, point]
        for place in range(BINS):
            current[cell, place] += counts[place]


@_compiled
def add_to_histograms(values: Array, weights: Array, floor: float, axes: Array, current: Array, total: Array) -> None:
    """Bin the values above the floor."""
    places = np.empty(values.shape[1], np.uint32)
    counts = np.empty(BINS + 8, current.dtype)
    for cell in range(values.shape[0]):
        row = values[cell]
        low = high = row[0]
        for sample in range(len(row)):
            low, high = min(low, row[sample]), max(high, row[sample])
        if not floor < high < np.inf:
            continue
        origin, step = _fit_axis(max(np.float64(low), floor), np.float64(high), axes[cell], current[cell], total[cell])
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
