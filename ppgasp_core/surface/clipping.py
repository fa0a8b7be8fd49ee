"""The compiled loops that measure how much of a polygon or a line lies on a cell.

`outlines` are the arrays of an `Outlines`. A side (a, b, c) keeps the points with a x + b y <= c, counted from an
origin on the cell so that large coordinates lose no digits.
"""

from typing import Any

import numpy as np

from ..compiling import compiler
from .painting import SLACK

DISC_SIDES = 32


@compiler()
def _clipped(ring: Any, a: float, b: float, c: float) -> Any:
    """Sutherland and Hodgman's step. What it joins along the side adds no area."""
    inside = 0
    for at in range(len(ring)):
        inside += a * ring[at, 0] + b * ring[at, 1] <= c
    if inside == len(ring) or inside == 0:
        return ring[:inside]
    kept, count = np.empty((2 * len(ring), 2)), 0
    for at in range(len(ring)):
        x0, y0, x1, y1 = ring[at - 1, 0], ring[at - 1, 1], ring[at, 0], ring[at, 1]
        before, now = a * x0 + b * y0 - c, a * x1 + b * y1 - c
        if (before > 0) != (now > 0):
            share = before / (before - now)
            kept[count, 0], kept[count, 1] = x0 + share * (x1 - x0), y0 + share * (y1 - y0)
            count += 1
        if now <= 0:
            kept[count, 0], kept[count, 1] = x1, y1
            count += 1
    return kept[:count]


@compiler()
def _within(outlines: Any, shape: int, x: float, y: float, sides: Any, size: float) -> float:
    """The area of a polygon, or the length of a line, within all the sides."""
    points, ring_starts, first_rings, is_area = outlines
    total = 0.0
    for number in range(first_rings[shape], first_rings[shape + 1]):
        first = ring_starts[number]
        ring = np.empty((ring_starts[number + 1] - first, 2))
        for at in range(len(ring)):
            ring[at, 0], ring[at, 1] = points[first + at, 0] - x, points[first + at, 1] - y
        if is_area[shape]:
            for side in range(len(sides)):
                ring = _clipped(ring, sides[side, 0], sides[side, 1], sides[side, 2])
            for at in range(len(ring)):
                total += (ring[at - 1, 0] - ring[at, 0]) * (ring[at - 1, 1] + ring[at, 1] - 2 * ring[0, 1]) / 2
            continue
        for at in range(1, len(ring)):
            low, high = 0.0, 1.0
            for side in range(len(sides)):
                a, b = sides[side, 0], sides[side, 1]
                c = sides[side, 2] + SLACK * size * (abs(a) + abs(b))
                before, now = a * ring[at - 1, 0] + b * ring[at - 1, 1] - c, a * ring[at, 0] + b * ring[at, 1] - c
                if before > 0:
                    low = max(low, 1.0 if now > 0 else before / (before - now))
                elif now > 0:
                    high = min(high, before / (before - now))
            total += max(high - low, 0.0) * np.hypot(ring[at, 0] - ring[at - 1, 0], ring[at, 1] - ring[at - 1, 1])
    return total


@compiler()
def _set(sides: Any, at: int, a: float, b: float, x: float, y: float) -> None:
    """The side that faces (a, b) and passes through (x, y)."""
    sides[at, 0], sides[at, 1], sides[at, 2] = a, b, a * x + b * y


@compiler()
def in_boxes(outlines: Any, shapes: Any, west: Any, south: Any, east: Any, north: Any) -> Any:
    found, sides = np.empty(len(shapes)), np.zeros((4, 3))
    sides[0, 0], sides[1, 1], sides[2, 0], sides[3, 1] = -1, -1, 1, 1
    for at in range(len(shapes)):
        sides[2, 2], sides[3, 2] = east[at] - west[at], north[at] - south[at]
        found[at] = _within(outlines, shapes[at], west[at], south[at], sides, 0.0)
    return found


@compiler()
def in_faces(outlines: Any, shapes: Any, x: Any, y: Any, faces: Any, on_nodes: bool, sizes: Any) -> Any:
    """Pairs × 1, or on nodes pairs × corners, each with the part of the face that is nearest to it.

    A face is a fan of triangles, of which those that turn backwards count against it. So it need not be convex.
    """
    width = faces.shape[1]
    found, sides = np.zeros((len(shapes), width if on_nodes else 1)), np.empty((3 + width, 3))
    u, v = np.empty(width), np.empty(width)
    for at in range(len(shapes)):
        count, east, north, whole = 0, x[faces[at, 0]], y[faces[at, 0]], 0.0
        while count < width and faces[at, count] >= 0:
            u[count], v[count] = x[faces[at, count]] - east, y[faces[at, count]] - north
            count += 1
        for fan in range(2, count):
            area = u[fan - 1] * v[fan] - u[fan] * v[fan - 1]
            if area == 0:
                continue
            turn, whole = np.sign(area), whole + area
            for side, (one, other) in enumerate(((0, fan - 1), (fan - 1, fan), (fan, 0))):
                _set(sides, side, turn * (v[other] - v[one]), turn * (u[one] - u[other]), u[one], v[one])
            for own in range(count if on_nodes else 1):
                rivals = count if on_nodes else 0
                for other in range(rivals):
                    du, dv = u[other] - u[own], v[other] - v[own]
                    _set(sides, 3 + other, du, dv, u[own] + du / 2, v[own] + dv / 2)
                found[at, own] += turn * _within(outlines, shapes[at], east, north, sides[: 3 + rivals], sizes[at])
        for own in range(found.shape[1]):
            # A triangle may be stored as a quadrilateral with a corner twice.
            repeated = own > 0 and (faces[at, own] == faces[at, own - 1] or faces[at, own] == faces[at, 0])
            found[at, own] *= 0.0 if repeated else np.sign(whole)
    return found


@compiler()
def near_points(outlines: Any, shapes: Any, points: Any, neighbours: Any, reaches: Any) -> Any:
    """Within each point's reach, and nearer to it than to the others. Its `neighbours` begin with itself."""
    count = neighbours.shape[1] - 1
    found, sides = np.empty(len(shapes)), np.empty((count + DISC_SIDES, 3))
    for side in range(DISC_SIDES):
        angle = 2 * np.pi * side / DISC_SIDES
        sides[count + side, 0], sides[count + side, 1] = np.cos(angle), np.sin(angle)
    for at in range(len(shapes)):
        around = neighbours[points[at]]
        for side in range(count):
            du, dv = around[side + 1, 0] - around[0, 0], around[side + 1, 1] - around[0, 1]
            _set(sides, side, du, dv, du / 2, dv / 2)
        for side in range(count, len(sides)):
            sides[side, 2] = reaches[at]
        found[at] = _within(outlines, shapes[at], around[0, 0], around[0, 1], sides, reaches[at])
    return found
