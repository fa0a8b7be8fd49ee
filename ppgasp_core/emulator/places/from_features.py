"""Features as places: their names, their weights, and their shapes on the runs' map."""

import re
from collections import Counter
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...formats.blame import blamed_on
from ...formats.crs import parse_crs, projection, same_crs
from ...formats.features import Features, read_drawn
from ...formats.maps import positions_crs
from ...formats.numbers import decimal_evidence, parse_number
from ...formats.table import cell_text, plain_name
from ...geometry import Geometry
from ...gp.arrays import Array
from ...hazard.settings import ExposureSettings
from ...surface.boxes import meets
from ...surface.cells import Surface
from ...surface.touching import single_parts, touched
from .layer import Layer
from .whereabouts import check_whereabouts, nearness

_WEIGHT_LIKE = re.compile(
    r"(.*[ _])?(weight|people|persons?|pop(ulation)?|residents|inhabitants|occupants|households|value|cost|tiv)"
    r"([ _(\d].*)?"
)
_STRAIGHT_DEGREES, _STRAIGHT_METRES = 0.02, 2000
"""Longer edges bend in another coordinate system."""
_VAST = 5000
"""So many of those edges make an outline that may reach a quarter of the way round the globe."""


def feature_layer(features: Features, entry: ExposureSettings, geometry: Geometry, surface: Surface) -> Layer:
    import shapely

    if not shapely.get_num_coordinates(features.shapes).any():
        raise InputError("it holds no place with a position. Check the file")
    count, warnings, crs = len(features.shapes), list(features.notes), positions_crs(geometry)
    names, weights = _names(features, entry, warnings), _weights(features, entry, warnings)
    if crs is None and features.crs:
        raise InputError("the runs have no coordinate system to place it in. Set runs.crs, or give a table of x and y")
    if len(nowhere := np.flatnonzero(shapely.get_num_coordinates(features.shapes) == 0)):
        warnings.append(f"there is no position for {features.where(nowhere)}, so no result either.")
    parts, owners = _placed(features, *single_parts(features.shapes, np.arange(count)), crs, surface, warnings)
    cover, shares = touched(parts, owners, count, surface)
    check_whereabouts(features, crs, surface, int(np.count_nonzero(shares)), warnings)
    order = np.lexsort((shapely.length(parts), shapely.area(parts), meets(shapely.bounds(parts).T, surface.bounds())))
    positions = np.full((count, 2), np.nan)
    # Of a feature's largest part on the map, which comes last.
    positions[owners[order]] = shapely.get_coordinates(shapely.point_on_surface(parts[order]))
    weight_name = entry.weight and features.names[features.column(entry.weight, entry.file)]
    cover, shapes = cover.through(surface.dims, geometry.sizes), shapely.to_wkb(features.shapes, flavor="iso")
    return Layer(cover, weights, weight_name, names, positions, shares, 0.0, warnings, shapes, features.crs or crs)


def region_cover(path: str, geometry: Geometry, surface: Surface | None) -> Layer | None:
    """All the polygons of a file as one place. None for a mask."""
    import shapely

    with blamed_on(path):
        if (features := read_drawn(path)) is None:
            return None
        parts, owners = single_parts(features.shapes, np.arange(len(features.shapes)))
        if not (areas := shapely.get_dimensions(parts) == 2).any():
            raise InputError("it holds no polygon. Draw the region as an area")
        if (crs := positions_crs(geometry)) is None or surface is None:
            raise InputError("the runs have no coordinate system to place it in. Set runs.crs, or give a mask")
        warnings: list[str] = []
        parts, owners = _placed(features, parts[areas], owners[areas], crs, surface, warnings)
    cover, shares = touched(parts, 0 * owners, 1, surface)
    return Layer(
        cover.through(surface.dims, geometry.sizes), np.ones(1), None, None, np.empty((0, 2)), shares, 0.0, warnings
    )


def _texts(column: Any) -> list[str]:
    return ["" if value != value else cell_text(value) for value in column]


def _names(features: Features, entry: ExposureSettings, warnings: list[str]) -> list[str]:
    plain = list(map(plain_name, features.names))
    usual = (plain.index(name) for name in ("name", "id") if name in plain)
    if (column := features.column(entry.name, entry.file) if entry.name else next(usual, None)) is None:
        return [str(number + 1) for number in range(len(features.shapes))]
    # JSON can spell halves of characters, which no file could hold.
    names = [" ".join(name.splitlines()).encode(errors="replace").decode() for name in _texts(features.columns[column])]
    if len(missing := np.flatnonzero([not name for name in names])):
        warnings.append(f"there is no name for {features.where(missing)}, so the results say 'unnamed' and a number.")
    if shared := [repr(name) for name, count in Counter(names).items() if name and count > 1]:
        warnings.append(f"several places are called {listing(shared, 5)}. Each has its own row, in the file's order.")
    return [name or f"unnamed {number}" for number, name in enumerate(names, 1)]


def _weights(features: Features, entry: ExposureSettings, warnings: list[str]) -> Array:
    if entry.weight is None:
        if likely := [name for name in features.names if _WEIGHT_LIKE.fullmatch(plain_name(name))]:
            warnings.append(f"each place counts 1. To count its column {likely[0]!r}, set weight = {likely[0]!r}.")
        return np.ones(len(features.shapes))
    column = features.columns[features.column(entry.weight, entry.file)]
    decimal = features.decimal or entry.decimal or _decimal_mark([text for text in column if isinstance(text, str)])
    texts = _texts(column)
    marks = (decimal if isinstance(value, str) else "." for value in column)
    weights = np.array(list(map(parse_number, texts, marks)), float)
    if len(faults := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))):
        held = listing(dict.fromkeys(repr(texts[at][:40]) if texts[at] else "nothing" for at in faults), 5)
        raise InputError(
            f"{entry.weight!r} must be a number of 0 or more, but holds {held} in {features.where(faults)}. "
            "Correct it, write 0 where nothing is exposed, or delete the place"
        )
    if not weights.any():
        warnings.append(f"{entry.weight!r} is 0 for every place, so nothing is exposed. Check the column.")
    return weights


def _decimal_mark(texts: list[str]) -> str:
    evidence = decimal_evidence(texts)
    if "?," in evidence and not evidence.keys() & {".", ","}:
        raise InputError(f'the weight {evidence["?,"]!r} can be read in two ways. Set decimal = "." or ","')
    return "," if "," in evidence and "." not in evidence else "."


def _placed(
    features: Features, parts: Any, owners: Any, target: str | None, surface: Surface, warnings: list[str]
) -> tuple[Any, Any]:
    """Valid single parts in the runs' coordinates, and their features."""
    import shapely

    points, which = shapely.get_coordinates(parts, return_index=True)
    if len(faults := np.unique(owners[which[~np.isfinite(points).all(axis=1)]])):
        raise InputError(f"a coordinate of {features.where(faults)} is not a number. Mend or delete it")
    if target and not features.crs:
        warnings.append("the file states no coordinate system, so that of the runs was taken. Check that it is.")
    source = features.crs or target
    if in_degrees := parse_crs(source).is_geographic if source else surface.geographic:
        _check_degrees(features, points, owners[which])
    parts = _short_way(parts) if in_degrees else parts
    parts, owners, mended = _valid(parts, owners)
    if len(mended):
        warnings.append(f"the outline of {features.where(mended)} crosses itself or has no extent, and was mended.")
    if not (source and target) or same_crs(source, target):
        return parts, owners
    return _projected(features, parts, owners, source, target, surface)


def _projected(features: Features, parts: Any, owners: Any, source: str, target: str, surface: Surface) -> Any:
    import shapely

    in_degrees = parse_crs(source).is_geographic
    step, lengths, moved = _STRAIGHT_DEGREES if in_degrees else _STRAIGHT_METRES, shapely.length(parts), parts.copy()
    # The coordinates of a shape that is many times as long as the equator are more likely a mistake.
    long = (lengths > step) & (lengths < 1e6 * step)
    moved[long] = shapely.segmentize(parts[long], step)
    points, which = shapely.get_coordinates(moved, return_index=True)
    points = projection(source, target)(*points.T).T
    lost = np.bincount(which, np.isnan(points[:, 0]), len(parts)) > 0
    moved[~lost] = shapely.set_coordinates(shapely.force_2d(moved[~lost]), points[~lost[which]])
    near = nearness(source, target, surface)(shapely.bounds(parts).T)
    if not surface.geographic:
        # A projection turns the far side of the globe inside out, so that an area there may seem to hold the map.
        lost |= ~near & meets(shapely.bounds(moved).T, surface.bounds())
        middle = np.reshape(surface.bounds(), (2, 2, 1)).mean(axis=0)
        east, north = projection(target, source)(*middle)
        vast, turns = lengths > _VAST * step, np.array([[-360], [0], [360]]) * in_degrees
        holds = shapely.contains_xy(parts[vast], east + turns, north).any(axis=0)
        lost[vast] |= holds != shapely.contains_xy(moved[vast], *middle)
    if len(faults := np.unique(owners[lost & near])):
        raise InputError(
            f"{features.where(faults)} reaches beyond the runs' coordinate system. Clip it to near the map"
        )
    return _valid(_short_way(moved[~lost]) if surface.geographic else moved[~lost], owners[~lost])[:2]


def _check_degrees(features: Features, points: Any, owners: Any) -> None:
    if len(faults := np.flatnonzero((np.abs(points) > [360, 90.001]).any(axis=1))):
        swapped = (np.abs(points) <= [90, 360]).all()
        cure = "They seem swapped: put the longitude first" if swapped else "Correct them, or set crs to their system"
        east, north = points[faults[0]]
        raise InputError(
            f"the coordinates of {features.where(np.unique(owners[faults]))} are not a longitude and a latitude: "
            f"{east:.10g}, {north:.10g}. {cure}"
        )


def _short_way(parts: Any) -> Any:
    """An edge from 179 to -179 degrees crosses the antimeridian. One from -180 to 180 does go round the globe."""
    import shapely

    boxes, parts = shapely.bounds(parts), parts.copy()
    for at in np.flatnonzero(boxes[:, 2] - boxes[:, 0] > 180):
        points = shapely.get_coordinates(getattr(parts[at], "exterior", parts[at]))
        steps = np.abs(np.diff(points[:, 0]))
        if ((steps > 180) & (steps < 360 - 1e-6) & (np.abs(points[1:, 1]) < 89.9)).any():
            east = np.unwrap(points[:, 0], period=360)
            if np.ptp(east) > 360 - 1e-6:
                raise InputError("an outline goes round a pole or the globe. Cut it at the antimeridian")
            first = (east.min() + east.max()) / 2 - 180
            points = shapely.get_coordinates(parts[at])
            points[:, 0] -= 360 * np.floor((points[:, 0] - first) / 360)
            parts[at] = shapely.set_coordinates(shapely.force_2d(parts[at]), points)
    return parts


def _valid(parts: Any, owners: Any) -> tuple[Any, Any, Any]:
    """Also gives the features that had to be mended."""
    import shapely

    faulty, parts = ~shapely.is_valid(parts), parts.copy()
    parts[faulty] = shapely.make_valid(parts[faulty], method="structure")
    return *single_parts(parts, owners), np.unique(owners[faulty])
