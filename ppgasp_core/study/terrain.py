"""The elevations that are drawn under the maps."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.align import affine
from ..formats.crs import same_crs
from ..formats.field import Request
from ..formats.maps import north_up
from ..formats.readers import open_field
from ..geometry import Geometry
from .schema import Study

_TERRAIN_SIDE = 700


def read_terrain(study: Study, geometry: Geometry) -> tuple[Any, tuple[float, float, float, float]] | None:
    """Every few cells of the terrain under the runs, with their outer edges."""
    path = study.report.terrain
    if path is None:
        return None
    with open_field(path, Request()) as opened:
        own = opened.geometry
        if len(own.dims) != 2 or own.map_dims is None or geometry.position_names is None:
            raise InputError(f"report.terrain: {path} and the runs must both be maps with coordinates. Remove the key.")
        if own.crs and geometry.crs and not same_crs(own.crs, geometry.crs):
            raise InputError(
                f"report.terrain: {path} is in {own.crs[:60]}, but the runs are in {geometry.crs[:60]}. Warp it."
            )
        field, kept = north_up(opened), []
        for dim, name in zip(field.geometry.dims, geometry.position_names, strict=True):
            axis, wanted = field.geometry.axis(dim), geometry.coords[name].values
            margin = abs(axis[1] - axis[0])
            inside = np.flatnonzero((axis >= np.nanmin(wanted) - margin) & (axis <= np.nanmax(wanted) + margin))
            if len(inside) < 2:
                raise InputError(f"report.terrain: {path} does not lie under the runs. Check its coordinates.")
            kept.append(range(int(inside[0]), int(inside[-1]) + 1, -(-len(inside) // _TERRAIN_SIDE)))
        rows, columns = kept
        across = slice(columns.start, columns.stop)
        elevation = np.array(
            [field.read((slice(row, row + 1), across))[0, :: columns.step] for row in rows], dtype=float
        )
    place = affine(field.geometry)
    west, east = (place.c + place.a * at for at in _outer_edges(columns))
    north, south = (place.f + place.e * at for at in _outer_edges(rows))
    return elevation, (west, east, south, north)


def _outer_edges(cells: range) -> tuple[float, float]:
    return cells[0] + 0.5 - cells.step / 2, cells[-1] + 0.5 + cells.step / 2
