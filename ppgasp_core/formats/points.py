"""Puts values at listed points in an order that depends only on the places: a grid, if the points form one."""

from typing import Any

import numpy as np
import xarray as xr

from ..geometry import Geometry

_LEAST_FILL = 0.5
_LEAST_LINES = 0.8
"""With more of its lines missing, an axis is uneven."""
_ROUNDING = 0.02
"""Of a cell: how far printing may have moved a point off an even grid."""
_REPEATS_NOTE = "Some points are listed more than once. Their rows are matched between runs in the order of the files."
_SHORT_NOTE = "Some tables of points stop part way along the last line of their grid. Check that they are not cut off."


def arranged(x: Any, y: Any, values: Any) -> tuple[Any, Geometry, tuple[str, ...]]:
    """Values (…, point) as (…, y, x) with NaN in the holes, or as (…, point); their cells; and notes."""
    (xs, columns), (ys, rows) = _axis(x), _axis(y)
    cells = rows * len(xs) + columns
    repeats = len(np.unique(cells)) < len(cells)
    if repeats or min(len(xs), len(ys)) < 2 or len(x) < max(4, _LEAST_FILL * len(xs) * len(ys)):
        order = np.argsort(cells, kind="stable")
        coords = {"x": xr.Variable("point", x[order]), "y": xr.Variable("point", y[order])}
        return values[..., order], Geometry(("point",), (len(x),), coords), (_REPEATS_NOTE,) * repeats
    grid = np.full((*values.shape[:-1], len(ys), len(xs)), np.nan)
    grid[..., rows, columns] = values
    holes = len(xs) * len(ys) - len(x)
    short = holes > 0 and holes in (len(xs) - np.sum(rows == rows[-1]), len(ys) - np.sum(columns == columns[-1]))
    return grid, Geometry.grid(ys, xs), (_SHORT_NOTE,) * bool(short)


def _axis(positions: Any) -> tuple[Any, Any]:
    """The grid lines, and the line of each point."""
    distinct, which = np.unique(positions, return_inverse=True)
    noise = max(1e-7 * np.ptp(distinct), 1e-12 * np.abs(distinct).max())
    new = np.diff(distinct, prepend=-np.inf) > noise
    lines, which = distinct[new], (np.cumsum(new) - 1)[which]
    if len(lines) > 2:
        gaps = np.diff(lines)
        places = np.cumsum(np.append(0, np.maximum(1, np.rint(gaps / np.quantile(gaps, 0.5, method="lower"))))).astype(
            int
        )
        if len(lines) >= _LEAST_LINES * (places[-1] + 1):
            even = np.linspace(lines[0], lines[-1], places[-1] + 1)
            if np.abs(even[places] - lines).max() <= _ROUNDING * (even[1] - even[0]):
                return even, places[which]
    return lines, which
