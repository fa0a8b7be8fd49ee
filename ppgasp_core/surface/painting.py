"""The compiled loops that find the cell of a mesh at each pixel's centre, or at any points."""

from typing import Any

import numpy as np

from ..compiling import compiler

SLACK = 1e-9
"""Of a face's size, so that a point on an edge is not lost between two faces."""


@compiler()
def paint_faces(columns: Any, rows: Any, faces: Any, on_nodes: bool, widest: float, owners: Any) -> None:
    """The nodes are in pixels, with whole numbers at their centres. Faces wider than `widest` wrap round the globe.

    A node owns the nearest part of its faces.
    """
    for face in range(len(faces)):
        corners = faces[face]
        count = 0
        west = north = np.inf
        east = south = -np.inf
        while count < len(corners) and corners[count] >= 0:
            x, y = columns[corners[count]], rows[corners[count]]
            west, east, north, south = min(west, x), max(east, x), min(north, y), max(south, y)
            count += 1
        if count < 3 or not east - west <= widest or not south - north < np.inf:
            continue
        slack = SLACK * (east - west + south - north)
        for row in range(int(max(np.ceil(north - slack), 0)), int(max(min(south + slack + 1, owners.shape[0]), 0))):
            for column in range(
                int(max(np.ceil(west - slack), 0)), int(max(min(east + slack + 1, owners.shape[1]), 0))
            ):
                nearest = _nearest_corner(columns, rows, corners, count, column, row, slack)
                if nearest >= 0:
                    owners[row, column] = nearest if on_nodes else face


@compiler()
def nearest_corners(x: Any, y: Any, faces: Any, east: Any, north: Any, sizes: Any) -> Any:
    """For pairs of a face and a point: the face's nearest node, or -1 if the point is outside."""
    found = np.empty(len(faces), np.int64)
    for at in range(len(faces)):
        found[at] = _nearest_corner(x, y, faces[at], np.sum(faces[at] >= 0), east[at], north[at], SLACK * sizes[at])
    return found


@compiler(inline="always")
def _nearest_corner(x: Any, y: Any, corners: Any, count: int, east: float, north: float, slack: float) -> int:
    """-1 outside the face. A point is inside if a ray from it crosses an odd number of edges."""
    inside, on_edge, nearest, least = False, False, 0, np.inf
    for corner in range(count):
        one, other = corners[corner], corners[corner - 1 if corner else count - 1]
        ax, ay, bx, by = x[one] - east, y[one] - north, x[other] - east, y[other] - north
        cross = ax * by - ay * bx
        if (ay > 0) != (by > 0) and (cross > 0) == (by > ay):
            inside = not inside
        on_edge |= (
            cross * cross <= slack * slack * ((ax - bx) ** 2 + (ay - by) ** 2)
            and ax * bx + ay * by <= slack * slack
            and one != other
        )
        if ax * ax + ay * ay < least:
            nearest, least = one, ax * ax + ay * ay
    return nearest if inside or on_edge else -1
