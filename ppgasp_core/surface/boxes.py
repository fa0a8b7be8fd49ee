"""Which boxes meet. Boxes are four rows: west, south, east and north. One with NaN meets nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_AT_ONCE = 1 << 16
_SIEVE_SIDE = 1024


def meets(boxes: Any, one: Any) -> Any:
    return (boxes[0] <= one[2]) & (boxes[1] <= one[3]) & (boxes[2] >= one[0]) & (boxes[3] >= one[1])


def extent(boxes: Any) -> Any:
    return np.append(np.fmin.reduce(boxes[:2], 1, initial=np.nan), np.fmax.reduce(boxes[2:], 1, initial=np.nan))


def meeting(places: Any, cells: Any) -> Iterator[tuple[Any, Any]]:
    """Pairs of a place and a cell, in the order of the cells, of which there may be millions."""
    import shapely

    own = np.flatnonzero(meets(places, extent(cells)))
    near = np.flatnonzero(meets(cells, extent(places[:, own])))
    if len(near) > _AT_ONCE:
        near = near[_sieve(places[:, own], cells[:, near])]
    tree = shapely.STRtree(shapely.box(*places[:, own]))
    for some in np.split(near, range(_AT_ONCE, len(near), _AT_ONCE)):
        cell, place = tree.query(shapely.box(*cells[:, some]))
        yield own[place], some[cell]


def _sieve(places: Any, cells: Any) -> Any:
    """The cells that share a square of a coarse grid with any place. It costs far less for each than a tree."""
    whole = extent(cells)
    corner, scale = np.tile(whole[:2], 2)[:, None], _SIEVE_SIDE / np.tile(whole[2:] - whole[:2] + 1e-12, 2)[:, None]

    def corners(boxes: Any) -> list[tuple[tuple[Any, Any], int]]:
        west, south, east, north = np.clip((boxes - corner) * scale, 0, _SIEVE_SIDE - 1).astype("int32")
        return [((west, south), 1), ((east + 1, south), -1), ((west, north + 1), -1), ((east + 1, north + 1), 1)]

    changes = np.zeros((_SIEVE_SIDE + 1, _SIEVE_SIDE + 1), int)
    for at, sign in corners(places):
        np.add.at(changes, at, sign)
    taken = np.pad(changes.cumsum(0).cumsum(1) > 0, (1, 0)).cumsum(0).cumsum(1)
    return sum(sign * taken[at] for at, sign in corners(cells)) > 0
