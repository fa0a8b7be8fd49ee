"""Compiled loops that bin each cell's values, and read the levels from the bins.

A cell's axis is (origin, bin width, lowest, highest, pivot, reach). Values are binned after `_bent` about the pivot,
so that a heavy tail cannot crowd the likely values into a few bins. Events of negligible weight do not stretch it.
The counts are cells × layers × bins. Weights are added to the first layer, and variances to the last.
"""

import numpy as np

from .counting import Array, compiled
from .counting_limits import BINS, PHASES

_ONE, _OCTAVE = 1023 << 52, float(1 << 52)
_HEAVY = 16


@compiled
def _octaves(ratio: float) -> float:
    """log2, straight between powers of two: it is read from the float's bits, and so has an exact inverse."""
    return (np.float64(ratio).view(np.int64) - _ONE) * (1 / _OCTAVE)


@compiled
def _from_octaves(octaves: float) -> float:
    return 2.0 ** np.floor(octaves) * (1 + octaves - np.floor(octaves))


@compiled
def _bent(value: float, pivot: float, per_reach: float) -> float:
    """Straight within one reach of the pivot, and then like a logarithm."""
    gap = (value - pivot) * per_reach
    return gap if abs(gap) <= 1 else np.copysign(_octaves(1 + abs(gap)), gap)


@compiled
def _set_bend(values: Array, weights: Array, floor: float, axis: Array) -> None:
    """If the cell's first wet events have a heavy tail: from the lowest of them, twice their geometric mean distance.

    The axis comes with the cell's lowest run as its pivot, and its least reach.
    """
    pivot = max(axis[4], values.min(), floor)
    total = mass = 0.0
    for sample in range(len(values)):
        if values[sample] > pivot:
            total += weights[sample] * _octaves(values[sample] - pivot)
            mass += weights[sample]
    reach = max(axis[5], 2 * _from_octaves(total / mass)) if mass > 0 else np.inf
    if values.max() - pivot > _HEAVY * reach:
        axis[4], axis[5] = pivot, reach
    else:
        axis[4], axis[5] = 0.0, _HEAVY * max(np.abs(values).max(), axis[5] * BINS)


@compiled
def _halve(layers: Array, upward: bool) -> None:
    """Merge neighbouring bins, which frees half of them above or below."""
    merged = layers[:, 0::2] + layers[:, 1::2]
    layers[:] = 0
    start = 0 if upward else BINS // 2
    layers[:, start : start + BINS // 2] = merged


@compiled
def _fit_axis(bottom: float, top: float, axis: Array, layers: Array) -> tuple[float, float]:
    """The bins double until the new values fit."""
    origin, step, bottom, top = axis[0], axis[1], _bent(bottom, axis[4], 1 / axis[5]), _bent(top, axis[4], 1 / axis[5])
    if step == 0:
        origin, step = bottom, max(1.25 * (top - bottom), 1e-6 * abs(top), 1e-30) / BINS
        axis[2], axis[3] = bottom, top
    while top >= origin + BINS * step or bottom < origin:
        upward = bottom >= origin
        _halve(layers, upward)
        origin, step = origin if upward else origin - BINS * step, 2 * step
    axis[0], axis[1], axis[2], axis[3] = origin, step, min(axis[2], bottom), max(axis[3], top)
    return origin, step


@compiled
def add_spreads_to_histograms(
    mean: Array,
    scale: Array,
    classes: Array,
    points: Array,
    masses: Array,
    weights: Array,
    shared: Array,
    negligible: float,
    floor: float,
    axes: Array,
    layers: Array,
) -> None:
    """Bin each sample's whole distribution, as the points and masses of `Exceedance.quadrature`."""
    counts, last = np.empty((BINS, 2)), points.shape[2] - 1
    for cell in range(mean.shape[0]):
        centre, width, kinds = mean[cell], scale[cell], classes[cell]
        low, high = np.inf, -np.inf
        for sample in range(len(centre)):
            low = min(low, centre[sample] + points[kinds[sample], PHASES - 1, last] * width[sample])
            if weights[sample] > negligible:
                high = max(high, centre[sample] + points[kinds[sample], 0, 0] * width[sample])
        if not floor < high < np.inf:
            continue
        if axes[cell, 1] == 0:
            _set_bend(centre + width, weights, floor, axes[cell])
        origin, step = _fit_axis(max(low, floor), high, axes[cell], layers[cell])
        counts[:] = 0
        pivot, per_reach = axes[cell, 4], 1 / axes[cell, 5]
        straight = max(high - pivot, pivot - max(low, floor)) * per_reach <= 1 and weights.min() > negligible
        dry = max(((floor - pivot) * per_reach - origin) / step, -1.0)
        for sample in range(len(centre)):
            kind, phase, weight, share = kinds[sample], np.uint32(sample % PHASES), weights[sample], shared[sample]
            if straight:
                # The usual case, at half the cost.
                start = ((centre[sample] - pivot) * per_reach - origin) * (1 / step)
                stretch = width[sample] * per_reach * (1 / step)
                for point in range(last + 1):
                    place = start + points[kind, phase, point] * stretch
                    if place <= dry:
                        break
                    at = min(np.uint32(np.int32(place)), np.uint32(BINS - 1))
                    counts[at, 0] += weight * masses[phase, point, 0]
                    counts[at, 1] += share * masses[phase, point, 1]
                continue
            for point in range(last + 1):
                value = centre[sample] + points[kind, phase, point] * width[sample]
                if value <= floor:
                    break
                place = max((_bent(value, pivot, per_reach) - origin) * (1 / step), 0.0)
                at = np.uint32(np.int32(min(place, BINS - 1.0)))
                counts[at, 0] += weight * masses[phase, point, 0]
                counts[at, 1] += share * masses[phase, point, 1]
        for place in range(BINS):
            layers[cell, 0, place] += counts[place, 0]
            layers[cell, -1, place] += counts[place, 1]


@compiled
def add_to_histograms(
    values: Array, weights: Array, negligible: float, floor: float, axes: Array, layers: Array
) -> None:
    """Bin the values above the floor."""
    places = np.empty(values.shape[1], np.uint32)
    counts = np.empty(BINS + 8, layers.dtype)
    for cell in range(values.shape[0]):
        row = values[cell]
        low = high = row.min()
        for sample in range(len(row)):
            high = max(high, row[sample] if weights[sample] > negligible else low)
        if not floor < high < np.inf:
            continue
        if axes[cell, 1] == 0:
            _set_bend(row, weights, floor, axes[cell])
        origin, step = _fit_axis(max(np.float64(low), floor), np.float64(high), axes[cell], layers[cell])
        pivot, per_reach = axes[cell, 4], 1 / axes[cell, 5]
        # Dry samples go to spare bins in turn: no branch to mispredict, and no one bin to wait for.
        for sample in range(len(row)):
            place = np.int32(min(max((_bent(row[sample], pivot, per_reach) - origin) * (1 / step), 0.0), BINS - 1.0))
            places[sample] = place if row[sample] > floor else BINS + (sample & 7)
        counts[:BINS] = layers[cell, 0]
        counts[BINS:] = 0
        for sample in range(len(row)):
            counts[places[sample]] += weights[sample]
        layers[cell, 0] = counts[:BINS]


@compiled
def upper_quantiles(layers: Array, layer: int, axes: Array, tails: Array, floor: float, out: Array) -> None:
    """out[cell, i]: the value with weight tails[i] above it. The tails ascend."""
    for cell in range(layers.shape[0]):
        counts, above, place = layers[cell, layer], 0.0, BINS - 1
        origin, step, lowest, highest = axes[cell, 0], axes[cell, 1], axes[cell, 2], axes[cell, 3]
        for index in range(len(tails)):
            while place >= 0 and above + counts[place] <= tails[index]:
                above += counts[place]
                place -= 1
            bent = lowest
            if place >= 0:
                inside = (tails[index] - above) / counts[place]
                bent = min(max(origin + (place + 1 - inside) * step, lowest), highest)
            gap = bent if abs(bent) <= 1 else np.copysign(_from_octaves(abs(bent)) - 1, bent)
            out[cell, index] = floor if place < 0 and floor > -np.inf else axes[cell, 4] + gap * axes[cell, 5]


@compiled
def weights_above(above: Array, axes: Array, values: Array, out: Array) -> None:
    """The inverse of that: out[i, cell] is the weight above values[i, cell]. `above` sums the bins from the top."""
    for cell in range(above.shape[0]):
        origin, step, lowest, highest = axes[cell, 0], axes[cell, 1], axes[cell, 2], axes[cell, 3]
        for index in range(len(values)):
            bent = _bent(values[index, cell], axes[cell, 4], 1 / axes[cell, 5]) if step else np.inf
            if not bent < highest:
                out[index, cell] = 0
            elif bent < lowest:
                out[index, cell] = above[cell, BINS - 1]
            else:
                depth = min(max(BINS - (bent - origin) / step, 0.0), BINS - 1e-9)
                place = int(depth)
                before = above[cell, place - 1] if place else 0.0
                out[index, cell] = before + (depth - place) * (above[cell, place] - before)
