"""A raster of amounts, such as people, shared out among the cells by the area that each has of each pixel."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ... import files
from ...errors import InputError, listing
from ...formats.crs import projection
from ...formats.features import one_crs
from ...formats.field import Field, Request
from ...formats.maps import positions_crs
from ...formats.readers import open_field
from ...geometry import Geometry
from ...grid_mapping import in_degrees
from ...hazard.settings import ExposureSettings
from ...surface.boxes import extent
from ...surface.cells import Surface, edges_of
from ...surface.cover import Cover
from ...surface.overlaps import GRAZING, Outlines, overlaps, turns
from .layer import Layer
from .whereabouts import nearness, off_the_map

MOST_CELLS = 20_000_000
_WINDOW_SIDE = 512


def raster_layer(entry: ExposureSettings, geometry: Geometry, surface: Surface) -> Layer:
    target, warnings = positions_crs(geometry), []
    with open_field(entry.file, Request(variable=entry.layer or entry.weight)) as field:
        field = _as_map(field)
        source = one_crs(positions_crs(field.geometry), entry.crs)
        if source and not target:
            raise InputError("the runs have no coordinate system to place it in. Set runs.crs")
        if target and not source:
            warnings.append("the raster states no coordinate system, so that of the runs was taken. Check that it is.")
        source = source or target
        move = projection(source, target) if source and target else lambda *both: np.array(both)
        cells, amounts, off_map = [np.zeros(0, int)], [np.zeros(0)], 0.0
        for corners, values in _pixels(field, nearness(source, target, surface)):
            x, y = move(*corners.reshape(2, -1)).reshape(corners.shape)
            some, shared, lost = _shared_out(x, y, values, surface)
            cells, amounts, off_map = [*cells, *some], [*amounts, *shared], off_map + lost
            _check_count(sum(map(len, cells)))
        found, weights = _summed(np.concatenate(cells), np.concatenate(amounts))
        if not len(found):
            y, x = (field.geometry.coords[name].values for name in field.geometry.position_names or ())
            raise off_the_map([x.min(), y.min(), x.max(), y.max()], source, surface, target)
    cover = Cover(len(found), np.arange(len(found)), found, found + 1).through(surface.dims, geometry.sizes)
    name = entry.weight or files.name_of(entry.file)
    return Layer(cover, weights, name, None, np.empty((0, 2)), np.ones(len(found)), off_map, warnings)


def _as_map(field: Field) -> Field:
    own = field.geometry
    placed = {dim for name in own.position_names or () for dim in own.coords[name].dims}
    if len(placed) != 2 or min(own.sizes[str(dim)] for dim in placed) < 2:
        raise InputError("it is not a raster with coordinates and at least 2 × 2 pixels. Give a GeoTIFF, or places")
    if others := [dim for dim, size in own.sizes.items() if dim not in placed and size > 1]:
        raise InputError(f"it has several maps along {listing(others)}. Name a band in `layer`, or save one alone")
    for dim in set(own.dims) - placed:
        field = field.select(dim, 0)
    return field if field.windowed else Field.of(field.values(), field.geometry)


def _pixels(field: Field, is_near: Callable[[Any], Any]) -> Iterator[tuple[Any, Any]]:
    """Window by window, those near the map that hold anything: (east, north) × 4 corners × pixels, and amounts."""
    own, edges = field.geometry, []
    for name in reversed(own.position_names or ()):
        at = own.coords[name].set_dims(own.dims).transpose(*own.dims).values.astype(float)
        if in_degrees(own):
            at = np.unwrap(np.unwrap(at, period=360), period=360, axis=0)
        at = edges_of(at) if at.shape[0] > 1 else at
        at = edges_of(at.T).T if at.shape[1] > 1 else at
        edges.append(np.broadcast_to(at, np.add(own.shape, 1)))
    for top, left in product(*(range(0, size, _WINDOW_SIDE) for size in own.shape)):
        x, y = (each[top : top + _WINDOW_SIDE + 1, left : left + _WINDOW_SIDE + 1] for each in edges)
        rim = np.array([np.concatenate([each[0], each[-1], each[:, 0], each[:, -1]]) for each in (x, y, x, y)])
        if not is_near(extent(rim)):
            continue
        values = field.read((slice(top, top + x.shape[0] - 1), slice(left, left + x.shape[1] - 1)))
        row, column = np.nonzero((values != 0) & ~np.isnan(values))
        rows, columns = np.add.outer([0, 0, 1, 1], row), np.add.outer([0, 1, 1, 0], column)
        corners = np.array([x[rows, columns], y[rows, columns]])
        near = is_near(np.concatenate([corners.min(axis=1), corners.max(axis=1)]))
        values = values[row, column][near].astype(float)
        if len(faults := values[(values < 0) | (values > 1e30)]):
            raise InputError(f"it holds {faults[0]:g}, which is no amount. Declare that as no-data, or write 0 there")
        if len(values):
            yield corners[:, :, near], values


def _shared_out(x: Any, y: Any, values: Any, surface: Surface) -> tuple[list[Any], list[Any], float]:
    """Cells and their amounts, and the amount within the map's bounds that no cell has."""
    x = x - 360 * np.round((x - x[0]) / 360) if surface.geographic else x
    which, shifts = turns(np.array([x.min(0), y.min(0), x.max(0), y.max(0)]), surface)
    pixels, values = Outlines.of_quadrilaterals(x[:, which] + shifts, y[:, which]), values[which]
    found, taken, count = [], np.zeros(len(values)), 0
    for pixel, cells, common in overlaps(pixels, surface):
        found.append((pixel, cells, common))
        taken += np.bincount(pixel, common, len(values))
        _check_count(count := count + len(cells))
    # Where cells overlap, as repeated points do, a pixel still gives no more than it holds.
    density = values / np.maximum(np.maximum(pixels.measures, taken), 1e-300)
    sums = [_summed(cells, density[pixel] * common) for pixel, cells, common in found]
    # A face across the cut of a whole globe takes from one turn what the bounds have at another.
    lost, held = (
        np.bincount(which, density * each) for each in (pixels.within(surface.bounds()) - taken, pixels.measures)
    )
    return (
        [cells for cells, _ in sums],
        [amounts for _, amounts in sums],
        float(lost[lost > 100 * GRAZING * held].sum()),
    )


def _check_count(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"it spreads over more than {MOST_CELLS:,} cells. Give its amounts as points or districts")


def _summed(cells: Any, amounts: Any) -> tuple[Any, Any]:
    distinct, which = np.unique(cells, return_inverse=True)
    return distinct, np.bincount(which, amounts, len(distinct))
