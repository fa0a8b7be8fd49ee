"""The mistakes in [hazard] that can be found before the runs are read or a model is fitted."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from ..emulator.events import about
from ..emulator.maps.mistakes import check_modelled, cover_warnings, event_mistakes, threshold_warnings
from ..emulator.maps.outside import NOTABLE, beyond_text, measure_outside, outside_columns
from ..emulator.maps.place_results import modelled_shares
from ..emulator.places.finding import find_places, masked_site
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
from .stages.hazard import check_source_cells, study_events

_CELLS_AT_ONCE = 1 << 22


def check_hazard(session: Session, x: Array, geometry: Geometry) -> list[str]:
    """`x` are the runs' inputs. Warnings go to the session; the result is notes."""
    settings = session.study.hazard
    assert settings is not None
    check_source_cells(session, settings, geometry)
    warnings = [*_event_warnings(session, settings, x), *_place_warnings(session, settings, geometry)]
    if (surface := surface_of(geometry) if settings.resolution else None) is not None:
        map_pixels(surface, settings.resolution)
    largest = None if settings.loads else largest_value(session, max(settings.thresholds))
    for warning in warnings + threshold_warnings(settings.thresholds, largest, geometry.units):
        session.warn(warning)
    unknown = "Whether the runs reach the thresholds is not known until all are read."
    return [unknown] * (largest is None) + [NO_POSITIONS] * (geometry.position_names is None)


def _event_warnings(session: Session, settings: HazardSettings, x: Array) -> Iterator[str]:
    if settings.uses_calibration:
        return
    for source in study_events(session, settings).sources:
        own = session.source_models[load].array("inputs")[:] if (load := source.settings.load) else x
        covered = DesignRange.of(own, dimensions_of(source.inputs, own))
        with about(source.settings):
            some, found = source.sampler.some(), event_mistakes(source, covered)
            chances = some.weights @ outside_columns(covered, some.x)
            beyond = beyond_text(measure_outside(chances, covered, list(source.inputs), settings))
        if some.weights @ covered.far(some.x).any(axis=1) > NOTABLE:
            found.append(f"hazard.inputs: {beyond}. Check the distributions and their units, or add runs there.")
        yield from map(source.settings.named, found)


def _place_warnings(session: Session, settings: HazardSettings, geometry: Geometry) -> list[str]:
    places = find_places(settings, geometry, session.study.resamples)
    cover, tiling = places.regions.cover, Tiling.with_cells(geometry.shape, _CELLS_AT_ONCE)
    counts = np.zeros(cover.places)
    with ExitStack() as opened:
        modelled = _modelled(session, geometry, opened)
        for name, index in places.sites.items():
            if not modelled(tuple(slice(at, at + 1) for at in index)).all():
                raise masked_site(name)
        for tile in range(len(tiling)):
            cells = tiling.cell_range(tile)
            start, stop = (np.clip(each, cells.start, cells.stop) - cells.start for each in (cover.start, cover.stop))
            if (start < stop).any():
                before = np.append(0, np.cumsum(modelled(tiling.window(tile))))
                counts += np.bincount(cover.place, before[stop] - before[start], cover.places)
    shares = modelled_shares(places.regions, counts, np.bincount(cover.place, cover.stop - cover.start, cover.places))
    check_modelled(list(settings.regions), shares)
    return cover_warnings(settings, places, shares, geometry)


def _modelled(session: Session, geometry: Geometry, opened: ExitStack) -> Callable[[Window], Array]:
    """Gives the cells of a window that have values: in the stored runs or, until there are any, in the mask."""
    if session.saved_model or "ingest" in session.records:
        store = session.training_runs()
        return lambda window: ~np.isnan(store.modelled_window(window, slice(0, 1))[0])
    if path := session.study.required_runs.mask:
        mask = opened.enter_context(open_mask(path, geometry, session.study.resamples))
        return lambda window: np.ravel(mask.read(window))
    return lambda window: np.ones(np.prod(window_shape(window)), bool)
