"""The cells that points, lines and polygons touch."""

from typing import Any

import numpy as np

from .cells import AlongAxes, Surface
from .cover import Cover, counted
from .overlaps import GRAZING, Outlines, overlaps, turns

_MOST_VERTICES, _MOST_HALVINGS = 64, 24


def single_parts(shapes: Any, owners: Any) -> tuple[Any, Any]:
    """The points, lines and polygons that shapes are made of, and whose each is."""
    import shapely

    while (several := shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        parts, which = shapely.get_parts(shapes[several], return_index=True)
        shapes, owners = np.append(shapes[~several], parts), np.append(owners[~several], owners[several][which])
    kept = shapely.get_num_coordinates(shapes) > 0
    return shapes[kept], owners[kept]


def touched(parts: Any, owners: Any, places: int, surface: Surface) -> tuple[Cover, Any]:
    """The surface's cells under each place, and the share of it on them. The parts are single and valid."""
    import shapely

    kinds = shapely.get_dimensions(parts)
    measures = np.choose(kinds, [1.0, shapely.length(parts), shapely.area(parts)])
    on_map, points = np.zeros(len(parts)), np.flatnonzero(kinds == 0)
    cells = surface.cells_at(*shapely.get_coordinates(parts[points]).T) if len(points) else points
    points, cells = points[cells >= 0], cells[cells >= 0]
    on_map[points], stretches = 1, [np.array([owners[points], cells, cells + 1])]
    which, shifts = turns(np.where(kinds > 0, shapely.bounds(parts).T, np.nan), surface)
    if len(which):
        shifts = np.repeat(shifts, shapely.get_num_coordinates(parts[which]))
        shapes = (
            shapely.transform(parts[which], lambda xy: xy + np.outer(shifts, [1, 0])) if shifts.any() else parts[which]
        )
        if isinstance(surface, AlongAxes):
            outlines = Outlines.of(shapes)
            shape, start, stop = _scanned(outlines, surface)
            stretches.append(np.array([owners[which[shape]], start, stop]))
            np.add.at(on_map, which, outlines.within(surface.bounds()))
        else:
            shapes, which = _halved(shapes, which)
            for shape, cells, common in overlaps(Outlines.of(shapes), surface):
                part = Cover.of(places, owners[which[shape]], cells, cells + 1)
                stretches.append(np.array([part.place, part.start, part.stop]))
                np.add.at(on_map, which[shape], common)
    cover, highest = Cover.of(places, *np.hstack(stretches)), np.zeros(places, int)
    # Of a place with several kinds of parts, areas count before lines, and lines before points.
    np.maximum.at(highest, owners, kinds)
    counts = kinds == highest[owners]
    some, whole = (np.bincount(owners[counts], each[counts], places) for each in (on_map, measures))
    shares = np.divide(some, whole, out=np.zeros(places), where=whole > 0)
    shares[(shares > 1 - 100 * GRAZING) | (np.prod(surface.shape) == 1)] = 1
    return cover, shares * (np.bincount(cover.place, minlength=places) > 0)


def _halved(shapes: Any, owners: Any) -> tuple[Any, Any]:
    """In pieces of few vertices, so that a cell is not measured against all of a long coast."""
    import shapely

    for _ in range(_MOST_HALVINGS):
        large = shapely.get_num_coordinates(shapes) > _MOST_VERTICES
        if not large.any():
            break
        boxes = shapely.bounds(shapes[large])
        rows, along = np.arange(len(boxes)), (boxes[:, 2:] - boxes[:, :2]).argmax(axis=1)
        halves = np.array([boxes, boxes]) + np.array([-1, -1, 1, 1])
        halves[0, rows, along + 2] = halves[1, rows, along] = (boxes[rows, along] + boxes[rows, along + 2]) / 2
        cut = shapely.intersection(shapes[large], shapely.box(*np.moveaxis(halves, 2, 0)))
        pieces, whose = single_parts(cut.ravel(), np.tile(np.flatnonzero(large), 2))
        kept = shapely.get_dimensions(pieces) == shapely.get_dimensions(shapes[whose])
        shapes, owners = np.append(shapes[~large], pieces[kept]), np.append(owners[~large], owners[whose[kept]])
    return shapes, owners


def _scanned(outlines: Outlines, surface: AlongAxes) -> tuple[Any, Any, Any]:
    """Shapes and stretches, row by row: the cells that an outline crosses, and those between its crossings."""
    rows_first = surface.y.dims[0] == surface.dims[0]
    (row_order, y), (column_order, x) = surface.axes if rows_first else surface.axes[::-1]
    points = outlines.points if rows_first else outlines.points[:, ::-1]
    ring, first = counted(outlines.ring_starts[:-1], outlines.ring_starts[1:] - 1)
    shape = np.searchsorted(outlines.first_rings, ring, "right") - 1
    upwards = points[first, 1] <= points[first + 1, 1]
    (x0, y0), (x1, y1) = points[first + ~upwards].T, points[first + upwards].T
    slope, is_area = (x1 - x0) / np.where(y1 > y0, y1 - y0, np.inf), outlines.is_area[shape]
    # Thinner polygons could vanish between two cells, so like lines they have both.
    thinness = outlines.measures / np.max(outlines.boxes[2:] - outlines.boxes[:2], axis=0)
    thin = ~outlines.is_area | (thinness < 4 * GRAZING * max(np.diff(x).min(), np.diff(y).min()))

    edge, row = counted(*_crossed(y, y0, y1, thin[shape]))
    low, high = (x0[edge] + slope[edge] * (np.clip(y[row + up], y0[edge], y1[edge]) - y0[edge]) for up in (0, 1))
    high = np.where(y1[edge] > y0[edge], high, x1[edge])
    found = [(shape[edge], row, *_crossed(x, np.minimum(low, high), np.maximum(low, high), thin[shape[edge]]))]

    middles = (y[1:] + y[:-1]) / 2
    edge, row = counted(np.searchsorted(middles, y0), np.searchsorted(middles, y1) * is_area)
    crossings = x0[edge] + slope[edge] * (middles[row] - y0[edge])
    enters, leaves = np.lexsort((crossings, row, shape[edge])).reshape(-1, 2).T
    found.append((shape[edge[enters]], row[enters], *_crossed(x, crossings[enters], crossings[leaves], False)))

    shapes, row, start, stop = np.hstack(found)
    # The columns are stored rising or falling, or in a few such runs where longitudes were turned.
    breaks = [0, *(np.flatnonzero(np.abs(np.diff(column_order)) != 1) + 1), len(column_order)]
    which, run = counted(np.searchsorted(breaks, start, "right") - 1, np.searchsorted(breaks, stop) * (start < stop))
    one = column_order[np.maximum(start[which], np.take(breaks, run))]
    other = column_order[np.minimum(stop[which], np.take(breaks, run + 1)) - 1]
    offset = row_order[row[which]] * len(column_order)
    return shapes[which], offset + np.minimum(one, other), offset + np.maximum(one, other) + 1


def _crossed(edges: Any, low: Any, high: Any, thin: Any) -> tuple[Any, Any]:
    """The cells that each range enters. One that only lies on an edge has none or, if `thin`, both."""
    margin = GRAZING * np.diff(edges).min()
    start, stop = np.searchsorted(edges, low + margin, "right") - 1, np.searchsorted(edges, high - margin)
    both = thin & (start >= stop)
    return np.maximum(start - both, 0), np.minimum(stop + both, len(edges) - 1)
