"""Compiled loops over cells × samples. Each cell's samples lie side by side, so the loops vectorise."""

from typing import Any

import numpy as np

from ..compiling import compiler
from .counting_limits import STEPS

Array = Any
# No assumption that values are finite: a threshold may be minus infinity.
compiled = compiler(fastmath={"reassoc", "nsz", "contract", "arcp"})


@compiled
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


@compiled
def add_exceedances(values: Array, thresholds: Array, weights: Array, mass: Array) -> None:
    """mass[cell, t] += the weight of the samples above thresholds[t, cell]."""
    zero = np.zeros(1, weights.dtype)[0]
    for cell in range(values.shape[0]):
        row = values[cell]
        for index in range(len(thresholds)):
            threshold, total = thresholds[index, cell], zero
            for sample in range(len(row)):
                weight = weights[sample]
                total += weight if row[sample] > threshold else zero
            mass[cell, index] += total


@compiled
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


@compiled
def look_up(mean: Array, scale: Array, classes: Array, table: Array, thresholds: Array, chances: Array) -> None:
    """Write `Exceedance.chances` of one finite threshold for each cell, from the flattened table."""
    tiny, one, half = np.array([1e-37, 1, STEPS / 2], mean.dtype)
    places = np.empty(mean.shape[1], np.uint32)
    for cell in range(mean.shape[0]):
        centre, width, kinds, out = mean[cell], scale[cell], classes[cell], chances[cell]
        threshold = thresholds[cell]
        for sample in range(len(centre)):
            gap = threshold - centre[sample]
            place = (gap / max(width[sample] + width[sample] + abs(gap), tiny) + one) * half
            step = min(max(np.int32(place), np.int32(0)), np.int32(STEPS - 1))
            places[sample] = kinds[sample] * np.uint32(STEPS + 1) + np.uint32(step)
            out[sample] = min(place - mean.dtype.type(step), one)
        for sample in range(len(centre)):
            here = table[places[sample]]
            out[sample] = here + out[sample] * (table[places[sample] + np.uint32(1)] - here)


@compiled
def add_chances(chances: Array, plain: Array, outside: Array, doubted: Array, shared: Array, sums: Array) -> None:
    """sums[cell] += Σ plain·p, Σ outside·p, Σ doubted·p and Σ shared·p(1 − p)."""
    zero = np.zeros(1, plain.dtype)[0]
    for cell in range(chances.shape[0]):
        row, mass, beyond, unsure, variance = chances[cell], zero, zero, zero, zero
        for sample in range(len(row)):
            chance = row[sample]
            mass += plain[sample] * chance
            beyond += outside[sample] * chance
            unsure += doubted[sample] * chance
            variance += shared[sample] * (chance - chance * chance)
        sums[cell, 0] += mass
        sums[cell, 1] += beyond
        sums[cell, 2] += unsure
        sums[cell, 3] += variance


@compiled
def raise_hits(chances: Array, cells: Array, places: Array, hits: Array) -> None:
    """For each pair: hits[place] = max(hits[place], chances[cell])."""
    for pair in range(len(cells)):
        row, best = chances[cells[pair]], hits[places[pair]]
        for sample in range(len(row)):
            best[sample] = max(best[sample], row[sample])


@compiled
def add_amounts(hits: Array, weights: Array, shifts: Array, amounts: Array) -> None:
    """amounts[sample, k] += the weight of the places that are hit in just k + 1 of the sample's outcomes."""
    outcomes = amounts.shape[1]
    for place in range(hits.shape[0]):
        for sample in range(hits.shape[1]):
            count = hits[place, sample] * outcomes + shifts[sample]
            if count >= 1:
                amounts[sample, min(int(count), outcomes) - 1] += weights[place]
