"""Compiled loops that bin each cell's values, and read the levels from the bins.

A cell's axis is (origin, bin width, lowest, highest, pivot, reach). Values are binned after `_bent` about the pivot,
so that a heavy tail cannot crowd the likely values into a few bins. Events of negligible weight do not stretch it.
The counts are cells × layers × bins. Weights are added to the first two layers, and variances to any third.
"""

import numpy as np

from .counting import Array, compiled
from .counting_limits import BINS, STRIP

_ONE, _OCTAVE = 1023 << 52, float(1 << 52)
_ONE_32, _OCTAVE_32 = 127 << 23, float(1 << 23)
_HEAVY, _LEAP = 16, 32
_SPACING = BINS + 8
"""The bins of a strip's cells lie so far apart."""
_WAITING, _GROUP = 128, 8
"""So many points' places wait, and are then counted for so many cells at a time, whose bins stay in the cache."""


@compiled
def _octaves(ratio: float) -> float:
    """log2, straight between powers of two: it is read from the float's bits, and so has an exact inverse."""
    return (np.float64(ratio).view(np.int64) - _ONE) * (1 / _OCTAVE)


@compiled
def _from_octaves(octaves: float) -> float:
    return 2.0 ** np.floor(octaves) * (1 + octaves - np.floor(octaves))


@compiled
def _bent(gap: float) -> float:
    """Of a distance from the pivot, in reaches: straight up to one, and then like `_octaves`, which 32 bits serve."""
    bits = np.float32(np.float32(1) + np.float32(abs(gap))).view(np.int32)
    octaves = np.float32(np.int32(bits - _ONE_32)) * np.float32(1 / _OCTAVE_32)
    return gap if abs(gap) <= np.float32(1) else np.copysign(octaves, gap)


@compiled
def _unbent(bent: float, axis: Array) -> float:
    gap = bent if abs(bent) <= 1 else np.copysign(_from_octaves(abs(bent)) - 1, bent)
    return axis[4] + gap * axis[5]


@compiled
def _set_bend(mean: Array, scale: Array, weights: Array, floor: float, axis: Array) -> None:
    """If the cell's first wet events have a heavy tail: from the lowest of them, twice their geometric mean distance.

    The axis comes with the cell's lowest run as its pivot, and its least reach.
    """
    low, high, total, mass = np.inf, -np.inf, 0.0, 0.0
    for event in range(len(mean)):
        value = np.float64(mean[event] + scale[event])
        low = min(low, value)
        high = max(high, value)
    pivot = max(axis[4], low, floor)
    for event in range(len(mean)):
        gap = mean[event] + scale[event] - pivot
        if gap > 0:
            total += weights[event] * _octaves(gap)
            mass += weights[event]
    reach = max(axis[5], 2 * _from_octaves(total / mass)) if mass > 0 else np.inf
    if high - pivot > _HEAVY * reach:
        axis[4], axis[5] = pivot, reach
    else:
        axis[4], axis[5] = 0.0, _HEAVY * max(-low, high, axis[5] * BINS)


@compiled
def _fit_axis(bottom: float, top: float, axis: Array, layers: Array) -> None:
    """The bins double until the new values fit: neighbours merge, which frees half of them above or below."""
    origin, step, bottom, top = axis[0], axis[1], _bent((bottom - axis[4]) / axis[5]), _bent((top - axis[4]) / axis[5])
    if step == 0:
        origin, step = bottom, max(1.25 * (top - bottom), 1e-6 * abs(top), 1e-30) / BINS
        axis[2], axis[3] = bottom, top
    while top >= origin + BINS * step or bottom < origin:
        upward = bottom >= origin
        for layer in range(len(layers)):
            counts = layers[layer, :: 1 if upward else -1]
            for place in range(BINS):
                counts[place] = counts[2 * place] + counts[2 * place + 1] if place < BINS // 2 else 0
        origin, step = origin if upward else origin - BINS * step, 2 * step
    axis[0], axis[1], axis[2], axis[3] = origin, step, min(axis[2], bottom), max(axis[3], top)


@compiled
def find_spans(mean: Array, scale: Array, classes: Array, ends: Array, heeded: Array, low: Array, high: Array) -> None:
    """Widen each cell's span to its events' points. `ends` has each class's lowest and highest as a complex number."""
    found = np.empty(mean.shape[1], ends.dtype)
    for event in range(mean.shape[0]):
        centre, width, kinds = mean[event], scale[event], classes[event]
        for cell in range(len(centre)):
            found[cell] = ends[kinds[cell]]
        for cell in range(len(centre)):
            low[cell] = min(low[cell], centre[cell] + found[cell].real * width[cell])
        for cell in range(len(centre) if heeded[event] else 0):
            high[cell] = max(high[cell], centre[cell] + found[cell].imag * width[cell])


@compiled
def fit_axes(
    mean: Array, scale: Array, weights: Array, low: Array, high: Array, floor: float, axes: Array, layers: Array
) -> None:
    """To those spans, in the cells where they are wet."""
    for cell in range(len(low)):
        if floor < high[cell] < np.inf:
            if axes[cell, 1] == 0:
                _set_bend(mean[:, cell], scale[:, cell], weights, floor, axes[cell])
            _fit_axis(max(np.float64(low[cell]), floor), np.float64(high[cell]), axes[cell], layers[cell])


@compiled
def _count(places: Array, masses: Array, points: int, cells: int, counts: Array) -> None:
    """The last group may run past the cells, into bins that are never read."""
    for first in range(0, cells, _GROUP):
        for point in range(points):
            mass = masses[point]
            for offset in range(_GROUP):
                cell = np.uint64(first + offset)
                counts[cell * np.uint64(_SPACING) + places[point, cell]] += mass


@compiled
def _move(counts: Array, layers: Array) -> None:
    """Add a strip's counts to its cells' layers, and clear them."""
    for cell in range(len(layers)):
        own = counts[cell * _SPACING :]
        for layer in range(layers.shape[1]):
            bins = layers[cell, layer]
            for index in range(BINS):
                bins[index] += own[index].real if layer < 2 else own[index].imag
        for index in range(BINS):
            own[index] = 0


@compiled
def add_points(
    mean: Array, scale: Array, classes: Array, points: Array, masses: Array, rulers: Array, layers: Array
) -> None:
    """Bin each event's points that lie above their cell's cut.

    `points` are those of `Exceedance.quadrature`. `masses` is events × points, with the variance as the imaginary part.
    The rows of `rulers` are each cell's cut, pivot, reaches to a unit, origin and bins to a reach.
    """
    number, counts = mean.dtype.type, np.zeros(STRIP * _SPACING, np.complex64)
    found, waiting = np.empty(STRIP, points.dtype), np.zeros(_WAITING, np.complex64)
    places = np.zeros((_WAITING, STRIP), np.uint16)
    for start in range(0, mean.shape[1], STRIP):
        cells, cut, pivot = min(STRIP, mean.shape[1] - start), rulers[0, start:], rulers[1, start:]
        per_reach, origin, per_step = rulers[2, start:], rulers[3, start:], rulers[4, start:]
        filled = 0
        for event in range(mean.shape[0]):
            centre, width, kinds = mean[event, start:], scale[event, start:], classes[event, start:]
            for point in range(points.shape[1]):
                own, above = points[event % len(points), point], np.uint32(0)
                for cell in range(cells):
                    found[cell] = own[kinds[cell]]
                for cell in range(cells):
                    value = centre[cell] + found[cell] * width[cell]
                    place = (_bent((value - pivot[cell]) * per_reach[cell]) - origin[cell]) * per_step[cell]
                    at = np.int32(min(place, number(BINS - 1)) if place > number(0) else number(0))
                    # The others go to a spare bin, so that there is no branch to mispredict.
                    places[filled, cell] = at if value > cut[cell] else np.int32(BINS)
                    above = np.uint32(above | np.uint32(value > cut[cell]))
                if not above:
                    break
                waiting[filled] = masses[event, point]
                filled += 1
                if filled == _WAITING:
                    _count(places, waiting, filled, cells, counts)
                    filled = 0
        _count(places, waiting, filled, cells, counts)
        _move(counts, layers[start : start + cells])


@compiled
def bin_tops(axes: Array, values: Array, out: Array) -> None:
    """out[cell]: the upper edge of the bin in which values[cell] lies."""
    for cell in range(len(values)):
        axis = axes[cell]
        place = np.floor((_bent((values[cell] - axis[4]) / axis[5]) - axis[0]) / axis[1])
        out[cell] = _unbent(axis[0] + (place + 1) * axis[1], axis)


@compiled
def upper_quantiles(layers: Array, layer: int, axes: Array, tails: Array, floor: float, out: Array) -> None:
    """out[cell, i]: the value with weight tails[i] above it. The tails ascend."""
    for cell in range(layers.shape[0]):
        counts, above, place = layers[cell, layer], 0.0, BINS - 1
        origin, step, lowest, highest = axes[cell, 0], axes[cell, 1], axes[cell, 2], axes[cell, 3]
        for index in range(len(tails)):
            while place >= _LEAP:
                leap, below = 0.0, np.uint64(place - _LEAP + 1)
                for at in range(np.uint64(_LEAP)):
                    leap += counts[below + at]
                if above + leap > tails[index]:
                    break
                above += leap
                place -= _LEAP
            while place >= 0 and above + counts[place] <= tails[index]:
                above += counts[place]
                place -= 1
            bent = lowest
            if place >= 0:
                inside = (tails[index] - above) / counts[place]
                bent = min(max(origin + (place + 1 - inside) * step, lowest), highest)
            out[cell, index] = floor if place < 0 and floor > -np.inf else _unbent(bent, axes[cell])


@compiled
def sum_from_top(layers: Array, layer: int, above: Array) -> None:
    """NumPy's `cumsum` takes four times as long."""
    for cell in range(len(above)):
        total = np.float32(0)
        for depth in range(BINS):
            total += layers[cell, layer, BINS - 1 - depth]
            above[cell, depth] = total


@compiled
def weights_above(above: Array, axes: Array, values: Array, out: Array) -> None:
    """The inverse of that: out[i, cell] is the weight above values[i, cell]. `above` is from `sum_from_top`."""
    for cell in range(above.shape[0]):
        origin, step, lowest, highest = axes[cell, 0], axes[cell, 1], axes[cell, 2], axes[cell, 3]
        for index in range(len(values)):
            bent = _bent((values[index, cell] - axes[cell, 4]) / axes[cell, 5]) if step else np.inf
            if not bent < highest:
                out[index, cell] = 0
            elif bent < lowest:
                out[index, cell] = above[cell, BINS - 1]
            else:
                depth = min(max(BINS - (bent - origin) / step, 0.0), BINS - 1e-9)
                place = int(depth)
                before = above[cell, place - 1] if place else 0.0
                out[index, cell] = before + (depth - place) * (above[cell, place] - before)
