"""The mistakes in [hazard] that can be found before the runs are read or a model is fitted."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from ..emulator.events import build_events
from ..emulator.maps.mistakes import cover_warnings, event_mistakes, threshold_warnings
from ..emulator.maps.outside import NOTABLE, beyond_text, measure_outside, outside_columns
from ..emulator.maps.places import find_places, masked_site, modelled_shares
from ..geometry import Geometry, Tiling, Window, window_shape
from ..gp.arrays import Array
from ..gp.design_range import DesignRange
from ..gp.settings import dimensions_of
from ..hazard.settings import HazardSettings
from ..runs.sources import open_mask
from ..surface.canvas import map_pixels
from ..surface.cells import surface_of
from .gis import NO_POSITIONS
from .largest import largest_value
from .session import Session

_CELLS_AT_ONCE = 1 << 22


def check_hazard(session: Session, x: Array, geometry: Geometry) -> list[str]:
    """`x` are the runs' inputs. Warnings go to the session; the result is notes."""
    settings = session.study.hazard
    assert settings is not None
    warnings = [*_event_warnings(session, settings, x), *_place_warnings(session, settings, geometry)]
    if (surface := surface_of(geometry) if settings.resolution else None) is not None:
        map_pixels(surface, settings.resolution)
    largest = largest_value(session, max(settings.thresholds))
    for warning in warnings + threshold_warnings(settings.thresholds, largest, geometry.units):
        session.warn(warning)
    unknown = "Whether the runs reach the thresholds is not known until all are read."
    return [unknown] * (largest is None) + [NO_POSITIONS] * (geometry.position_names is None)


def _event_warnings(session: Session, settings: HazardSettings, x: Array) -> Iterator[str]:
    if settings.uses_calibration:
        return
    events = build_events(settings, session.inputs, session.study.seed)
    covered, some = DesignRange.of(x, dimensions_of(session.inputs, x)), events.sampler.some()
    yield from event_mistakes(events, covered)
    outside = measure_outside(some.weights @ outside_columns(covered, some.x), covered, list(session.inputs), settings)
    if some.weights @ covered.far(some.x).any(axis=1) > NOTABLE:
        yield f"hazard.inputs: {beyond_text(outside)}. Check the distributions and their units, or add runs there."


def _place_warnings(session: Session, settings: HazardSettings, geometry: Geometry) -> list[str]:
    sites, regions = find_places(settings, geometry, session.study.resamples)
    counts, tiling = np.zeros((2, len(regions)), int), Tiling.with_cells(geometry.shape, _CELLS_AT_ONCE)
    with ExitStack() as opened:
        modelled = _modelled(session, geometry, opened)
        for name, index in sites.items():
            if not modelled(tuple(slice(at, at + 1) for at in index)).all():
                raise masked_site(name)
        for window in map(tiling.window, range(len(tiling))):
            for at, region in enumerate(regions):
                if (inside := region.cells(geometry, window)).any():
                    counts[:, at] += (inside & modelled(window)).sum(), inside.sum()
    shares = modelled_shares(dict(zip(settings.regions, regions, strict=True)), counts)
    return cover_warnings(settings, shares, geometry)


def _modelled(session: Session, geometry: Geometry, opened: ExitStack) -> Callable[[Window], Array]:
    """Gives the cells of a window that have values: in the stored runs or, until there are any, in the mask."""
    if session.saved_model or "ingest" in session.records:
        store = session.training_runs()
        return lambda window: ~np.isnan(store.modelled_window(window, slice(0, 1))[0])
    if path := session.study.required_runs.mask:
        mask = opened.enter_context(open_mask(path, geometry, session.study.resamples))
        return lambda window: np.ravel(mask.read(window))
    return lambda window: np.ones(np.prod(window_shape(window)), bool)
