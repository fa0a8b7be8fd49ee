"""Stream lines and valley contours, under the hazard of the figures and of the viewer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..results.base import Json
from .packing import pack_array

_PENS = {"contour": ("#7a5230", 0.5), "stream": ("#1565c0", 1.0)}
"""Colours and widths, from the bottom up."""
_STEPS = 1 << 20
"""Across the lines' extent. Whole steps take a third of the room of floats."""


@dataclass(frozen=True)
class Valleys:
    lines: dict[str, list[Any]]
    """For "stream" and "contour", arrays of x and y in the map's coordinates."""
    heights: str
    """Those of the contours, in words."""

    def drawn(self) -> list[tuple[str, Any, str, float]]:
        """For each kind, its words in the legend, its lines, and its pen."""
        words = {"stream": "Stream", "contour": f"Valley contour, {self.heights} above its stream"}
        return [(words[kind], self.lines[kind], *pen) for kind, pen in _PENS.items() if self.lines[kind]]


def draw_valleys(figure: Figure, valleys: Valleys) -> None:
    for axes in (axes for axes in figure.axes if axes.images):
        for _, lines, colour, width in valleys.drawn():
            broken = np.concatenate([part for line in lines for part in (line, [[np.nan, np.nan]])])
            # Between the terrain and the field.
            axes.plot(*broken.T, color=colour, linewidth=0.8 * width, zorder=1, scalex=False, scaley=False)


def pack_valleys(valleys: Valleys) -> list[Json]:
    """painting.js reads them."""
    packed = []
    for words, lines, colour, width in valleys.drawn():
        points = np.concatenate(lines)
        origin, step = points.min(axis=0), float(np.ptp(points, axis=0).max()) / _STEPS or 1.0
        moves = np.diff(np.rint((points - origin) / step).astype("int32"), axis=0, prepend=0)
        counts = np.array([len(line) for line in lines])
        pen = {"words": words, "colour": colour, "width": width, "origin": origin.tolist(), "step": step}
        packed.append(pen | {"moves": pack_array(moves), "counts": pack_array(counts)})
    return packed
