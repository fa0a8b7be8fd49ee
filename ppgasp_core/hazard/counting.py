"""Compiled loops over events × cells. Each event's cells lie side by side, so the loops vectorise.

Reading a table does not vectorise, and so has a loop of its own. Array expressions would take long to compile.
"""

from typing import Any

import numpy as np

from ..compiling import compiler
from .counting_limits import STEPS

Array = Any
# No assumption that values are finite: a threshold may be minus infinity.
compiled = compiler(fastmath={"reassoc", "nsz", "contract", "arcp"})
_EVENTS_TO_A_SUM = 64
"""So many are added up in the working type, and those sums in 64 bits."""


@compiled
def widen(mean: Array, squares: Array, heights: Array, widths: Array, below: Array, above: Array, lower: Array) -> None:
    """Write the interval's bounds to `lower` and over `squares`. Heights and widths are tuples of class edges."""
    classes = np.empty(mean.shape[1], np.uint32)
    for event in range(mean.shape[0]):
        centre, scale, low = mean[event], squares[event], lower[event]
        for cell in range(len(centre)):
            scale[cell] = np.sqrt(scale[cell])
            height = width = np.uint32(0)
            for edge in heights:
                height = np.uint32(height + np.uint32(centre[cell] > edge * scale[cell]))
            for edge in widths:
                width = np.uint32(width + np.uint32(scale[cell] > edge))
            classes[cell] = height * np.uint32(len(widths) + 1) + width
        for cell in range(len(centre)):
            low[cell] = centre[cell] + below[classes[cell]] * scale[cell]
            scale[cell] = centre[cell] + above[classes[cell]] * scale[cell]


@compiled
def classify(mean: Array, squares: Array, levels: Array, widths: Array, classes: Array) -> None:
    """Write `Exceedance.classes`, and the scales over their squares. Levels and widths are tuples of edges."""
    for event in range(mean.shape[0]):
        centre, scale, kinds = mean[event], squares[event], classes[event]
        for cell in range(len(centre)):
            scale[cell] = np.sqrt(scale[cell])
            level = width = np.uint32(0)
            for edge in levels:
                level = np.uint32(level + np.uint32(centre[cell] > edge))
            for edge in widths:
                width = np.uint32(width + np.uint32(scale[cell] > edge))
            kinds[cell] = level * np.uint32(len(widths) + 1) + width


@compiled
def look_up(mean: Array, scale: Array, classes: Array, lines: Array, thresholds: Array, chances: Array) -> None:
    """Write `Exceedance.chances` of one finite threshold for each cell, from `Exceedance.lines`."""
    number, cells = mean.dtype.type, mean.shape[1]
    tiny, half, last = number(1e-37), number(STEPS / 2), number(STEPS - 1)
    places, found = np.empty(cells, np.uint32), np.empty(cells, lines.dtype)
    for event in range(mean.shape[0]):
        centre, width, kinds, out = mean[event], scale[event], classes[event], chances[event]
        for cell in range(cells):
            gap = thresholds[cell] - centre[cell]
            place = gap / max(width[cell] + width[cell] + abs(gap), tiny) * half + half
            step = np.int32(min(place, last)) if place > number(0) else np.int32(0)
            places[cell] = kinds[cell] * np.uint32(STEPS + 1) + np.uint32(step)
            out[cell] = min(place - number(np.int32(step)), number(1))
        for cell in range(cells):
            found[cell] = lines[places[cell]]
        for cell in range(cells):
            out[cell] = found[cell].real + out[cell] * found[cell].imag


@compiled
def add_chances(chances: Array, events: Array, weights: Array, start: int, sums: Array) -> None:
    """sums[k, start + cell] += Σ weights[k, event]·p over these events, and with p(1 − p) for a second k."""
    cells = chances.shape[1]
    parts = np.zeros((len(sums), cells), chances.dtype)
    for row in range(len(events)):
        own = chances[row]
        for k in range(len(sums)):
            part, weight = parts[k], weights[k, events[row]]
            if k == 1:
                for cell in range(cells):
                    part[cell] += weight * (own[cell] - own[cell] * own[cell])
            elif weight:
                for cell in range(cells):
                    part[cell] += weight * own[cell]
        if (row + 1) % _EVENTS_TO_A_SUM == 0 or row + 1 == len(events):
            for k in range(len(sums)):
                part, total = parts[k], sums[k, start:]
                for cell in range(cells):
                    total[cell] += part[cell]
                    part[cell] = 0


@compiled
def raise_hits(chances: Array, events: Array, cells: Array, places: Array, hits: Array) -> None:
    """For each of these events and each pair: hits[event, place] = max(hits[event, place], chances[row, cell])."""
    for row in range(len(events)):
        own, best = chances[row], hits[events[row]]
        for pair in range(len(cells)):
            best[places[pair]] = max(best[places[pair]], own[cells[pair]])


@compiled
def add_amounts(hits: Array, weights: Array, shifts: Array, amounts: Array) -> None:
    """amounts[event, k] += the weight of the places that are hit in just k + 1 of the event's outcomes."""
    outcomes = amounts.shape[1]
    for event in range(hits.shape[0]):
        for place in range(hits.shape[1]):
            count = hits[event, place] * outcomes + shifts[event]
            if count >= 1:
                amounts[event, min(int(count), outcomes) - 1] += weights[place]
