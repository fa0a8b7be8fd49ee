"""How much of each polygon or line lies on each cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .boxes import meeting
from .cells import AlongAxes, OnMesh, Scattered, Surface
from .cover import counted

GRAZING = 1e-6
"""A shape that has less than this share of itself and of a cell in common with it only ends at its edge."""
_NEIGHBOURS = 32
_PAIRS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Outlines:
    """Single polygons and lines as arrays. Outer rings run anticlockwise, and holes clockwise."""

    points: Any
    ring_starts: Any
    """Into `points`, with an end."""
    first_rings: Any
    """Of each shape, with an end."""
    is_area: Any
    measures: Any
    """Areas or lengths."""
    boxes: Any

    @classmethod
    def of(cls, shapes: Any) -> "Outlines":
        import shapely

        is_area = shapely.get_dimensions(shapes) == 2
        counts = np.where(is_area, shapely.get_num_interior_rings(shapes) + 1, 1)
        rings = np.repeat(shapes, counts)
        rings[np.repeat(is_area, counts)] = shapely.get_rings(shapely.orient_polygons(shapes[is_area]))
        starts = (np.append(0, np.cumsum(each)) for each in (shapely.get_num_coordinates(rings), counts))
        measures = np.where(is_area, shapely.area(shapes), shapely.length(shapes))
        return cls(
            shapely.get_coordinates(rings), next(starts), next(starts), is_area, measures, shapely.bounds(shapes).T
        )

    @classmethod
    def of_quadrilaterals(cls, x: Any, y: Any) -> "Outlines":
        """From 4 × shapes corners, in either direction."""
        areas = ((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) / 2
        points = np.column_stack([np.where(areas > 0, each, each[::-1]).T.ravel() for each in (x, y)])
        numbers, boxes = np.arange(len(areas) + 1), np.array([x.min(0), y.min(0), x.max(0), y.max(0)])
        return cls(points, 4 * numbers, numbers, np.ones(len(areas), bool), np.abs(areas), boxes)

    @property
    def arrays(self) -> tuple[Any, ...]:
        return np.ascontiguousarray(self.points), self.ring_starts, self.first_rings, self.is_area

    def within(self, box: Any) -> Any:
        """Each one's area or length inside a box."""
        from .clipping import in_boxes

        count = len(self.measures)
        return in_boxes(self.arrays, np.arange(count), *(np.full(count, side, float) for side in box))


def turns(boxes: Any, surface: Surface) -> tuple[Any, Any]:
    """Which shapes to lay on the map, and how far east: in longitudes, at each whole turn that may meet it."""
    known = np.flatnonzero(np.isfinite(boxes).all(axis=0))
    if not surface.geographic:
        return known, np.zeros(len(known))
    # The faces that cross the cut of a whole globe reach beyond its bounds.
    west, _, east, _ = np.add(surface.bounds(), [-90, 0, 90, 0])
    first, last = np.ceil((west - boxes[2, known]) / 360), np.floor((east - boxes[0, known]) / 360)
    which, turn = counted(first.astype(int), last.astype(int) + 1)
    return known[which], 360.0 * turn


def overlaps(outlines: Outlines, surface: Surface) -> Iterator[tuple[Any, Any, Any]]:
    """Shapes, cells, and the area or length that they have in common. A pair may come more than once."""
    if isinstance(surface, AlongAxes):
        found = _along_axes(outlines, surface)
    elif isinstance(surface, OnMesh):
        found = _on_mesh(outlines, surface)
    else:
        assert isinstance(surface, Scattered)
        found = _near_points(outlines, surface)
    for shapes, cells, common, widths in found:
        least = np.minimum(outlines.measures[shapes], np.where(outlines.is_area[shapes], widths**2, widths))
        kept = common > GRAZING * least
        yield shapes[kept], cells[kept], common[kept]


def _along_axes(outlines: Outlines, surface: AlongAxes) -> Iterator[tuple[Any, ...]]:
    from .clipping import in_boxes

    (row_order, y), (column_order, x) = surface.axes
    west, south, east, north = outlines.boxes
    shapes, rows = counted(*_spanned(y, south, north))
    first, stop = (each[shapes] for each in _spanned(x, west, east))
    batches = np.flatnonzero(np.diff(np.cumsum(np.maximum(stop - first, 0)) // _PAIRS_AT_ONCE)) + 1
    for some in np.split(np.arange(len(shapes)), batches):
        which, column = counted(first[some], stop[some])
        shape, row = shapes[some][which], rows[some][which]
        common = in_boxes(outlines.arrays, shape, x[column], y[row], x[column + 1], y[row + 1])
        widths = np.minimum(x[column + 1] - x[column], y[row + 1] - y[row])
        yield shape, surface.numbered(row_order[row], column_order[column]), common, widths


def _spanned(edges: Any, low: Any, high: Any) -> tuple[Any, Any]:
    return np.maximum(np.searchsorted(edges, low) - 1, 0), np.minimum(np.searchsorted(edges, high), len(edges) - 1)


def _on_mesh(outlines: Outlines, surface: OnMesh) -> Iterator[tuple[Any, ...]]:
    from .clipping import in_faces

    mesh, nodes = surface.unbroken
    for shapes, faces in meeting(outlines.boxes, surface.boxes):
        sizes, corners = surface.boxes[2:, faces] - surface.boxes[:2, faces], mesh.faces[faces]
        common = in_faces(outlines.arrays, shapes, mesh.x, mesh.y, corners, mesh.on == "node", sizes.sum(axis=0))
        pair, corner = np.nonzero(common)
        cells = nodes[corners[pair, corner]] if mesh.on == "node" else faces[pair]
        yield shapes[pair], cells, common[pair, corner], sizes.min(axis=0)[pair]


def _near_points(outlines: Outlines, surface: Scattered) -> Iterator[tuple[Any, ...]]:
    from .clipping import near_points

    for shapes, points in meeting(outlines.boxes, surface.boxes):
        distinct, which = np.unique(points, return_inverse=True)
        cells, neighbours = surface.neighbours(distinct, _NEIGHBOURS)
        reaches = (surface.boxes[2, points] - surface.boxes[0, points]) / 2
        yield shapes, cells[which], near_points(outlines.arrays, shapes, which, neighbours, reaches), reaches
