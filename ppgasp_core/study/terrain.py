"""The elevations that are drawn under the maps."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError
from ..formats.align import Mismatch, affine, spread
from ..formats.crs import same_crs
from ..formats.field import Field, Request, blank
from ..formats.maps import north_up, positions_crs
from ..formats.readers import open_field
from ..geometry import Geometry, Tiling
from ..runs.design import read_design, run_paths
from ..runs.settings import ground_place
from ..runs.sources import Source
from ..surface.canvas import picture_pixels
from ..surface.cells import Surface, surface_of
from .schema import Study

Elevations = tuple[Any, tuple[float, float, float, float]]
"""With rows from the north, and their west, east, south and north edges."""

_TERRAIN_SIDE = 700
_CELLS_AT_ONCE = 1 << 20
_MOST_SMOOTHED = 100_000
"""More cells than this are about as fine as the pixels."""
_RUNS_TRIED = 10


def terrain_place(study: Study) -> tuple[str | None, str | None]:
    """The file and the variable. A variable without a file is one of the run files."""
    own = study.report.terrain
    file, variable = ground_place(study.runs.ground if own is None and study.runs else own)
    return file, variable or None


def read_terrain(study: Study, geometry: Geometry) -> Elevations | None:
    """The terrain under the runs, small enough to draw, with NaN where there is none."""
    file, variable = terrain_place(study)
    if file is None and variable is None:
        return None
    try:
        with _opened(study, geometry, file, variable) as field:
            found = _under(field, geometry)
    except InputError as error:
        if study.report.terrain is None:
            # A ground that serves the runs need not be one that can be drawn.
            return None
        raise InputError(f"report.terrain: {study.report.terrain} cannot be drawn: {error}") from None
    return found if np.isfinite(found[0]).any() else None


@contextmanager
def _opened(study: Study, geometry: Geometry, file: str | None, variable: str | None) -> Iterator[Field]:
    runs = study.runs
    if file:
        paths, request = [file], Request(variable, crs=geometry.crs, beside=True)
    elif runs:
        paths = run_paths(runs, read_design(runs.design, runs, {}, runs.limit))
        request = replace(Source(runs, ()).request, variable=variable, stacked=False, columns=(), not_columns=())
    else:
        raise InputError("the study has no run files with that variable. Name a file.")
    faults = []
    with ExitStack() as stack:
        # Some runs may be missing, or have failed.
        for path in [path for path in dict.fromkeys(paths) if files.exists(path)][:_RUNS_TRIED] or paths[:1]:
            try:
                field = stack.enter_context(open_field(path, request))
                break
            except InputError as error:
                faults.append(error)
        else:
            raise faults[0]
        marker = runs.nodata_value if runs and isinstance(runs.nodata_value, float) else None
        yield field.mapped(lambda values: blank(values, marker) * (-1 if field.downward else 1))


def _under(field: Field, geometry: Geometry) -> Elevations:
    if geometry.position_names is None:
        raise InputError("the runs' cells have no positions. Remove the key.")
    if field.geometry.position_names is None:
        try:
            field = spread(field, geometry)
        except Mismatch as error:
            raise InputError(f"it has no coordinates, and does not lie on the runs' cells: {error}.") from None
    own, wanted = positions_crs(field.geometry), positions_crs(geometry)
    if own and wanted and not same_crs(own, wanted):
        raise InputError(f"it is in {own[:60]}, but the runs are in {wanted[:60]}. Warp it.")
    surface = None if field.geometry.map_dims else surface_of(field.geometry)
    if not (plane := field.geometry.map_dims or (surface and surface.dims)):
        raise InputError("its cells have no positions. Remove the key.")
    for dim in set(field.geometry.dims) - set(plane):
        field = field.select(dim, 0)
    return _from_cells(field, surface, geometry) if surface else _from_grid(north_up(field), geometry)


def _from_grid(field: Field, geometry: Geometry) -> Elevations:
    """Every few cells."""
    kept = []
    for dim, name in zip(field.geometry.dims, geometry.position_names or (), strict=True):
        axis, wanted = field.geometry.axis(dim), geometry.coords[name].values
        margin = abs(axis[1] - axis[0])
        inside = np.flatnonzero((axis >= np.nanmin(wanted) - margin) & (axis <= np.nanmax(wanted) + margin))
        if len(inside) < 2:
            raise _elsewhere()
        kept.append(range(int(inside[0]), int(inside[-1]) + 1, -(-len(inside) // _TERRAIN_SIDE)))
    rows, columns = kept
    across = slice(columns.start, columns.stop)
    elevation = np.array([field.read((slice(row, row + 1), across))[0, :: columns.step] for row in rows], dtype=float)
    place = affine(field.geometry)
    west, east = (place.c + place.a * at for at in _outer_edges(columns))
    north, south = (place.f + place.e * at for at in _outer_edges(rows))
    return elevation, (west, east, south, north)


def _outer_edges(cells: range) -> tuple[float, float]:
    return cells[0] + 0.5 - cells.step / 2, cells[-1] + 0.5 + cells.step / 2


def _from_cells(field: Field, surface: Surface, geometry: Geometry) -> Elevations:
    """Linear between the cells' centres, as flat cells would be shaded only at their edges."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    pixels = picture_pixels(surface_of(geometry) or surface, _TERRAIN_SIDE)
    owners = surface.owners(pixels)
    if not (covered := owners >= 0).any():
        raise _elsewhere()
    shown, pixel_cells = np.unique(owners[covered], return_inverse=True)
    found, slabs = np.empty((3, len(shown))), Tiling.with_cells(surface.shape, _CELLS_AT_ONCE)
    for slab in range(len(slabs)):
        span, window = slabs.cell_range(slab), slabs.window(slab)
        own = slice(*np.searchsorted(shown, [span.start, span.stop]))
        if own.start < own.stop:
            found[:, own] = [
                each.ravel()[shown[own] - span.start] for each in (*surface.centres(window), field.read(window))
            ]
    (x, y, heights), elevation = found, np.full(pixels.shape, np.nan)
    elevation[covered] = heights[pixel_cells]
    if len(shown) <= _MOST_SMOOTHED:
        with suppress(QhullError):
            between = LinearNDInterpolator((x - pixels.west, y - pixels.north), heights)
            smooth = between(*np.meshgrid(pixels.x - pixels.west, pixels.y - pixels.north))
            elevation = np.where(np.isnan(smooth + elevation), elevation, smooth)
    height, width = (pixels.size * count for count in pixels.shape)
    return elevation, (pixels.west, pixels.west + width, pixels.north - height, pixels.north)


def _elsewhere() -> InputError:
    return InputError("it does not lie under the runs. Check its coordinates.")
