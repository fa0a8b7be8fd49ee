"""The compiled loop that finds the cell of a mesh at each pixel's centre."""

from typing import Any

import numpy as np

from ..compiling import compiler

_SLACK = 1e-9
"""Of a face's size, so that a point on an edge is not lost between two faces."""


@compiler()
def paint_faces(columns: Any, rows: Any, faces: Any, on_nodes: bool, widest: float, owners: Any) -> None:
    """The nodes are in pixels, with whole numbers at their centres. Faces wider than `widest` wrap round the globe.

    A pixel is inside if a ray from it crosses an odd number of edges. A node owns the nearest part of its faces.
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
        slack = _SLACK * (east - west + south - north)
        for row in range(int(max(np.ceil(north - slack), 0)), int(max(min(south + slack + 1, owners.shape[0]), 0))):
            for column in range(
                int(max(np.ceil(west - slack), 0)), int(max(min(east + slack + 1, owners.shape[1]), 0))
            ):
                inside, on_edge, nearest, least = False, False, 0, np.inf
                for corner in range(count):
                    one, other = corners[corner], corners[corner - 1 if corner else count - 1]
                    ax, ay, bx, by = columns[one] - column, rows[one] - row, columns[other] - column, rows[other] - row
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
                if inside or on_edge:
                    owners[row, column] = nearest if on_nodes else face
