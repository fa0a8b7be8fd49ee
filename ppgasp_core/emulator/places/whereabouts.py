"""Whether a file of places lies near the runs' map, and why it may not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from ...formats.crs import parse_crs, projection
from ...formats.features import Features
from ...formats.maps import LON_LAT
from ...surface.boxes import extent, meets
from ...surface.cells import Surface


def nearness(source: str | None, target: str | None, surface: Surface) -> Callable[[Any], Any]:
    """Tells which boxes in a file's coordinates may meet the map. Far ones may have no place in the runs' system."""
    west, south, east, north = surface.bounds()
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41)))
    x, y = projection(target, source)(x, y) if source and target else (x, y)
    if np.isnan(x).any():
        return lambda boxes: np.ones(np.shape(boxes[0]), bool)
    if geographic := parse_crs(source).is_geographic if source else surface.geographic:
        x = x[len(x) // 2] + (x - x[len(x) // 2] + 180) % 360 - 180
    box = extent(np.array([x, y, x, y])) + 0.05 * np.array([-np.ptp(x), -np.ptp(y), np.ptp(x), np.ptp(y)])
    shifts = np.outer([-360, 0, 360] if geographic else [0], [1, 0, 1, 0])
    return lambda boxes: np.any([meets(boxes, box + shift) for shift in shifts], axis=0)


def check_whereabouts(
    features: Features, target: str | None, surface: Surface, found: int, warnings: list[str]
) -> None:
    """Where few places are on the map, tries the usual mistakes."""
    import shapely

    boxes = shapely.bounds(features.shapes).T
    if 2 * found >= np.isfinite(boxes[0]).sum():
        return
    middles, source = (boxes[:2] + boxes[2:]) / 2, features.crs or target
    guesses = [(source, middles[::-1], "east and north seem swapped. Exchange them")]
    if target and source and not parse_crs(source).is_geographic:
        guesses.append((LON_LAT, middles, 'they seem to be longitudes and latitudes. Set crs = "EPSG:4326"'))
        guesses.append((LON_LAT, middles[::-1], "they seem to be latitudes and longitudes. Call them lat and lon"))
    for crs, points, cure in guesses:
        east, north = projection(crs, target)(*points) if crs and target else points
        if np.sum(meets([surface.on_map(east), north] * 2, surface.bounds())) > max(
            4 * found, len(east) / 2 * bool(found)
        ):
            if not found:
                raise InputError(f"none of its places is on the map: {cure}")
            warnings.append(f"only {found:,} of its places are on the map: {cure}, if so.")
            return
    if not found:
        raise off_the_map(extent(boxes), source, surface, target)


def off_the_map(box: Any, source: str | None, surface: Surface, target: str | None) -> InputError:
    def spans(box: Any, crs: str | None) -> str:
        return f"{box[0]:.8g} to {box[2]:.8g} and {box[1]:.8g} to {box[3]:.8g}" + (f" in {crs[:40]}" if crs else "")

    return InputError(
        f"nothing in it lies on the runs' cells: it spans {spans(box, source)}, and the map "
        f"{spans(surface.bounds(), target)}. Check its coordinates, and set crs if it states none"
    )
