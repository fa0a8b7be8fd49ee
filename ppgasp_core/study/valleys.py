"""`ppgasp terrain valleys`: from an elevation model to GeoJSON."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import files
from ..analysis.valleys import BYTES_PER_CELL, find_streams, valley_contours
from ..cluster.settings import machine_memory
from ..errors import InputError, size_text
from ..formats.align import affine
from ..formats.crs import metres_in, projection
from ..formats.maps import LON_LAT
from ..geometry import Geometry, whole
from ..paths import absolute
from ..results.base import Json
from .dem import Dem

_OPENING = b'{"type":"FeatureCollection","generator":"ppgasp terrain valleys","features":[\n'
"""Tells the files that may be replaced."""
_SHARE_OF_MAP = 0.005
"""The default catchment."""
_DECIMALS = 7
"""Of a degree: a centimetre."""


def write_valleys(
    dem: Dem, heights: Sequence[float], catchment: float | None, out: str, warn: Callable[[str], None]
) -> str:
    """`catchment` is in square kilometres. Gives a summary."""
    out, geometry, cell = absolute(out), dem.geometry, dem.cell_metres
    _check_numbers(heights, catchment)
    _check_room(geometry)
    _check_target(out)
    line_of = _geometry_maker(geometry)
    elevation = dem.read(whole(geometry.shape)).astype("float32", copy=False)
    if not (known := np.isfinite(elevation).sum()):
        raise InputError("DEM: every cell is no-data. Check --variable and --nodata.")
    # A slope with no valley drains one file of cells, which must not count as a stream.
    catchment = catchment or float(f"{max(_SHARE_OF_MAP * known, *geometry.shape) * np.prod(cell) / 1e6:.3g}")
    streams, ground = find_streams(elevation, cell, 1e6 * catchment)
    if not streams:
        raise InputError(f"--catchment: no sloping ground drains {catchment:g} km². Give a smaller area.")

    def feature(line: Any, **properties: Any) -> str:
        content = {"type": "Feature", "properties": properties, "geometry": line_of(line)}
        return json.dumps(content, separators=(",", ":"), allow_nan=False)

    features = [
        feature(stream.line, kind="stream", stream=number, catchment_km2=float(f"{stream.catchment / 1e6:.4g}"))
        for number, stream in enumerate(streams)
    ]
    units = {"units": geometry.units} if metres_in(geometry.units) else {}
    for height in sorted(set(heights)):
        contours = list(valley_contours(ground, cell, [stream.line for stream in streams], height))
        if not contours:
            warn(f"No valley's wall stands {height:g} above its stream, so that height has no contour.")
        features += [
            feature(line, kind="contour", stream=number, side=side, height=height, **units)
            for number, side, line in contours
        ]
    try:
        files.write_bytes(out, _OPENING + ",\n".join(features).encode() + b"\n]}\n")
    except OSError as error:
        raise InputError(f"--out: {out} cannot be written ({error.strerror}). Name another file.") from error
    return (
        f"{len(streams):,} stream lines that drain {catchment:g} km² or more, and {len(features) - len(streams):,} "
        f"contour lines, with heights in {units.get('units', 'the units of the DEM')}: {out}"
    )


def _check_numbers(heights: Sequence[float], catchment: float | None) -> None:
    if not all(0 < height < np.inf for height in heights):
        raise InputError("--heights: each is a height above the stream. Give numbers above 0.")
    if catchment is not None and not 0 < catchment < np.inf:
        raise InputError("--catchment: give an area above 0, in square kilometres.")


def _check_room(geometry: Geometry) -> None:
    need, memory = BYTES_PER_CELL * geometry.cells, machine_memory()
    if need > memory:
        percent = max(1, int(70 * np.sqrt(memory / need)))
        raise InputError(
            f"DEM: its {geometry.cells:,} cells need {size_text(need)} at once, and this machine has "
            f"{size_text(memory)}. Crop it to whole valleys, or coarsen it: "
            f"gdal_translate -r average -outsize {percent}% {percent}% DEM smaller.tif"
        )


def _check_target(out: str) -> None:
    if not out.lower().endswith((".geojson", ".json")) or files.is_folder(out):
        raise InputError(f"--out: {out} is not the name of a GeoJSON file. Give one such as valleys.geojson.")
    if files.exists(out):
        with files.reached(out) as (fs, inner):
            if fs.cat_file(inner, 0, len(_OPENING)) != _OPENING:
                raise InputError(f"--out: {out} is there, and this command did not write it. Name another file.")


def _geometry_maker(geometry: Geometry) -> Callable[[Any], Json]:
    """From rows and columns to a line in longitudes and latitudes."""
    place, (rows, columns) = affine(geometry), geometry.shape
    cure = "DEM: GeoJSON is in longitudes and latitudes, so the DEM needs its place on the Earth. Give it with --crs."
    try:
        move = projection(geometry.crs or "", LON_LAT)
    except InputError:
        raise InputError(cure) from None

    def in_degrees(line: Any) -> Any:
        lon, lat = move(place.c + place.a * (line[:, 1] + 0.5), place.f + place.e * (line[:, 0] + 0.5))
        if not (np.abs(lat) <= 90).all():
            raise InputError(cure)
        return np.column_stack([(lon + 180) % 360 - 180, lat]).round(_DECIMALS)

    def line_of(line: Any) -> Json:
        parts = list(_cut_at_180(in_degrees(line)))
        if len(parts) == 1:
            return {"type": "LineString", "coordinates": parts[0]}
        return {"type": "MultiLineString", "coordinates": parts}

    in_degrees(np.array([[0, 0], [rows - 1, columns - 1]]))
    return line_of


def _cut_at_180(points: Any) -> Iterator[list[list[float]]]:
    """As RFC 7946 asks, or else a line would be drawn round the world."""
    start = 0
    opening: list[list[float]] = []
    for last in np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180).tolist():
        (lon, lat), (next_lon, next_lat) = points[last : last + 2].tolist()
        edge = float(np.copysign(180, lon))
        crossing = round(lat + (next_lat - lat) * (edge - lon) / (next_lon + 2 * edge - lon), _DECIMALS)
        yield [*opening, *points[start : last + 1].tolist(), [edge, crossing]]
        start, opening = last + 1, [[-edge, crossing]]
    yield [*opening, *points[start:].tolist()]
