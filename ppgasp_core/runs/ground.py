"""Turns water levels into depths, and notices levels whose dry cells were read as 0."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError, listing
from ..formats.align import Mismatch, spread
from ..formats.crs import metres_in
from ..formats.field import Field, Request, blank
from ..formats.kept_blocks import keeping_blocks
from ..formats.markers import Extremes
from ..formats.readers import open_field
from ..geometry import Geometry, Window, window_shape
from .facts import RunFacts
from .settings import SourceSettings, ground_place

_FAR_FROM_ZERO, _ROUNDING = 0.2, 0.01
_FEW = 0.2


@contextmanager
def open_ground(
    settings: SourceSettings, level: Field, path: str, request: Request, kept_bytes: float
) -> Iterator[Field | None]:
    """The ground's height under each value of a file of levels."""
    if not settings.has_ground:
        yield None
        return
    if level.downward:
        raise Mismatch(f'{path}: the output is a depth already, by its name. Remove ground, or set it to "".')
    if isinstance(height := settings.ground, float):
        yield Field(level.geometry, float, lambda window: np.broadcast_to(height, window_shape(window)))
        return
    file, variable = ground_place(settings.ground)
    beside = Request(variable, crs=level.geometry.crs or request.crs, beside=True)
    own = beside if file else replace(request, variable=variable, stacked=False)
    place = f"ground = {variable!r}" if not file else f"the ground {file}"
    with ExitStack() as stack:
        try:
            ground = keeping_blocks(stack.enter_context(open_field(file or path, own)), kept_bytes)
            sizes = metres_in(ground.geometry.units), metres_in(level.geometry.units or settings.units)
            scale = (sizes[0] / sizes[1] if sizes[0] and sizes[1] else 1) * (-1 if ground.downward else 1)
            ground = spread(
                ground.mapped(lambda values: _heights(values, settings, place) * scale),
                level.geometry,
                settings.resample,
            )
        except InputError as error:
            cause = re.sub(r'variable = "(.*)"', rf'ground = "{files.name_of(file or path)}:\1"', str(error))
            # A run that lacks its ground may be skipped, but a ground file serves them all.
            fault = Mismatch if file or isinstance(error, Mismatch) else InputError
            raise fault(f"{place} cannot be used: {cause.rstrip('.')}{'.' * (not cause.endswith('?'))}") from None
        yield ground


def _heights(values: Any, settings: SourceSettings, place: str) -> Any:
    if isinstance(settings.nodata_value, float):
        values = blank(values, settings.nodata_value)
    extremes = Extremes()
    extremes.add(values)
    if settings.nodata_value != "none" and (markers := extremes.markers()):
        raise Mismatch(f"{place} holds {markers[0]:g}, which looks like no-data. Set nodata_value = {markers[0]:.8g}.")
    return values


def depths(level: Field, ground: Field) -> Field:
    """0 where a cell is dry or the level lies under the ground. No-data only where there is no ground."""

    def read(window: Window) -> Any:
        levels, heights = level.read(window), ground.read(window)
        # In the levels' precision, so that a level on the ground is exactly dry.
        values = np.where(np.isinf(levels), np.inf, np.fmax(levels - heights.astype(level.dtype), 0))
        return np.where(np.isnan(heights), np.nan, values)

    return replace(level, read=read)


def ground_warnings(facts: Mapping[str, RunFacts], file: str | None, place: str) -> list[str]:
    dry, gaps = [run for run, found in facts.items() if found.dry], min((f.gaps for f in facts.values()), default=0)
    found = []
    # A run that failed before it wrote any level would pass for a dry one.
    if 0 < len(dry) <= _FEW * len(facts):
        found.append(f"{place}: runs {listing(dry)} are dry everywhere. If they failed, run them again.")
    if file and gaps:
        found.append(f"{place}: {gaps:,} cells have no ground in {file}, and come out as NaN even if they flood.")
    return found


def ground_cure(table: str) -> str:
    return (
        f"If these are water levels, set {table}.ground to the ground's variable, file or height: they then become "
        "depths, with dry as 0, and thresholds are depths too."
    )


def like_levels(low: float, high: float, geometry: Geometry) -> bool:
    """Whether wet values over this range are unlike depths, which start near 0 and are never below it."""
    length = geometry.units is None or metres_in(geometry.units) is not None
    return length and low < high and (low > _FAR_FROM_ZERO * high or low < -_ROUNDING * abs(high))


def zero_doubt(facts: Iterable[RunFacts], geometry: Geometry, table: str) -> tuple[str, bool] | None:
    """Words on dry cells that were read as 0 among levels, and whether that is surely wrong."""
    runs = [found for found in facts if found.wet]
    ends = [end for found in runs for end in found.wet or () if np.isfinite(end)]
    if not ends or not any(found.zeros for found in runs) or not like_levels(min(ends), max(ends), geometry):
        return None
    low, high = min(ends), max(ends)
    text = f'nodata = "zero" reads dry cells as 0, but the wet values lie between {low:.4g} and {high:.4g}'
    return (
        f"{text}{', so dry would count as the highest flood' * (high < 0)}. {ground_cure(table)}",
        high < _FAR_FROM_ZERO * low < 0,
    )
