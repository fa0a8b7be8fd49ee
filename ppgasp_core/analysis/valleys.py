"""Stream lines, and the valley contours at given heights above them (Lopes 5.3.1).

Lines are arrays of (row, column), with whole numbers at the cells' centres and rows from the north. `cell` is a cell's
height and width in metres.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..errors import InputError

BYTES_PER_CELL = 45
_D8 = np.array([[32, 64, 128], [16, 0, 1], [8, 4, 2]], np.uint8)
"""pyflwdir's codes for the neighbour that a cell drains to. 0 is an outlet."""
_SMOOTHING = 3
"""In cells along a stream, whose own steps take only eight directions."""
_LONGEST_STEP = 3
"""In cells, along a contour beside its stream. After a longer one it is on another wall."""
_FEWEST_POINTS = 4
"""Fewer are a knoll, and no wall."""
_SPILL = 0.25
"""Of the height. Ground that falls by this much belongs to the next valley."""


@dataclass(frozen=True)
class Stream:
    """From a source or a confluence down to the next."""

    line: Any
    catchment: float
    """In square metres, at its lower end."""


def find_streams(elevation: Any, cell: tuple[float, float], catchment: float) -> tuple[list[Stream], Any]:
    """The streams that drain at least so many square metres, and the ground with its pits filled. NaN is no-data."""
    pyflwdir = _pyflwdir()
    known = np.isfinite(elevation)
    within = ndimage.binary_fill_holes(known)
    # As a pit, a gap in the data passes its water on. pyflwdir would take it for an outlet.
    ground = np.where(within & ~known, np.nanmin(elevation), elevation).astype("float32")
    # It compares levels in single precision. Its sums must be in double, or a filled pit is not quite level.
    ground, directions = pyflwdir.fill_depressions(ground.astype(float), nodata=np.nan)
    ground = ground.astype("float32")
    _steepen(directions, ground, cell)
    # Or else the edge would gather a stream of its own.
    directions[within & ~ndimage.binary_erosion(within, np.ones((3, 3)))] = 0
    ground[~known] = np.nan

    flow = pyflwdir.from_array(directions, "d8", check_ftype=False)
    cells = flow.upstream_area("cell")
    # On a lake or the sea, the water's way is arbitrary.
    level = ndimage.maximum_filter(elevation, 3) == ndimage.minimum_filter(elevation, 3)
    hidden, streams = (level | ~known).ravel(), []
    for reach in pyflwdir.streams.streams(flow.idxs_ds, flow.idxs_seq, cells.ravel() >= catchment / np.prod(cell)):
        for part in _unbroken(reach, ~hidden[reach], np.diff(reach) != 0):
            # The last cell may be a confluence, with the other stream's water.
            area = float(cells.flat[part[-2]] * np.prod(cell))
            streams.append(Stream(np.column_stack(np.unravel_index(part, ground.shape)).astype(float), area))
    return streams, ground


def _pyflwdir() -> Any:
    try:
        import pyflwdir
    except RuntimeError as error:
        raise InputError(f"pyflwdir cannot start ({error}). Set NUMBA_CACHE_DIR to a writable folder.") from error
    return pyflwdir


def _steepen(directions: Any, ground: Any, cell: tuple[float, float]) -> None:
    """pyflwdir drains a cell to its lowest neighbour, however far that is. Its way is kept only over flats."""
    padded, steepest = np.pad(ground, 1, constant_values=np.nan), np.zeros_like(ground)
    for (row, column), code in np.ndenumerate(_D8):
        if code:
            slope = ground - padded[row : row + ground.shape[0], column : column + ground.shape[1]]
            slope /= np.hypot((row - 1) * cell[0], (column - 1) * cell[1])
            directions[slope > steepest] = code
            np.fmax(steepest, slope, out=steepest)


def _unbroken(points: Any, kept: Any, joined: Any) -> list[Any]:
    """The stretches of two points or more. `joined` tells of each step."""
    parts = np.split(points, np.flatnonzero(~(joined & kept[1:] & kept[:-1])) + 1)
    return [part for part in parts if len(part) > 1]


def valley_contours(
    ground: Any, cell: tuple[float, float], lines: list[Any], height: float
) -> Iterator[tuple[int, str, Any]]:
    """Each piece of contour, after the number of its stream line and its side, looking downstream."""
    starts, ends = np.concatenate(lines), np.cumsum([len(line) for line in lines])[:-1]
    to_left = np.concatenate([_to_the_left(line * cell) for line in lines])
    for side, sign in (("left", 1), ("right", -1)):
        walls = _walls(ground, starts, sign * to_left * min(cell) / 2 / cell, height)
        for number, (line, wall) in enumerate(zip(lines, np.split(walls, ends), strict=True)):
            width, step = np.hypot(*((wall - line) * cell).T), np.hypot(*(np.diff(wall, axis=0) * cell).T)
            # Far from the stream, a slight bend makes a long step.
            joined = step < _LONGEST_STEP * max(cell) + np.minimum(width[1:], width[:-1]) / 4
            parts = _unbroken(wall, np.isfinite(width), joined)
            yield from ((number, side, part) for part in parts if len(part) >= min(_FEWEST_POINTS, len(line)))


def _to_the_left(line: Any) -> Any:
    south, east = ndimage.gaussian_filter1d(np.gradient(line, axis=0), _SMOOTHING, axis=0).T
    angle = np.arctan2(south, east)
    return np.column_stack([-np.cos(angle), np.sin(angle)])


def _walls(ground: Any, starts: Any, steps: Any, height: float) -> Any:
    """Where the ground first stands `height` above each start. NaN if it ends first, or falls away."""

    def at(points: Any) -> Any:
        # Rounded, so that a walk along the outermost cells stays on them.
        return ndimage.map_coordinates(ground, points.T.round(9), float, order=1, cval=np.nan)

    floor, walls = at(starts), np.full(starts.shape, np.nan)
    walking, count = np.arange(len(starts)), 0
    before = crest = np.zeros(len(starts))
    while len(walking):
        count += 1
        rise = at(starts[walking] + count * steps[walking]) - floor[walking]
        there = rise >= height
        overshoot, arrived = (rise[there] - height) / (rise - before)[there], walking[there]
        walls[arrived] = starts[arrived] + (count - overshoot)[:, None] * steps[arrived]
        going = (rise < height) & (rise > crest - _SPILL * height)
        walking, before, crest = walking[going], rise[going], np.maximum(crest, rise)[going]
    return walls
