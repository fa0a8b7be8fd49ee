"""Samples each source's events, and streams them through the places and then through each tile."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ...errors import InputError
from ...gp.arrays import Array
from ...gp.prediction.model import Model
from ...hazard.probabilities import share_of
from ...results.hazard import HazardSummary, Outside, SourceSummary
from ..events import Events
from ..places.finding import find_places
from ..tiles.totals import Totals
from ..tiles.workplace import Fitted, Layout, Runs, Tile, Workplace
from .counting import Count, hazard_maps
from .job import Job
from .mistakes import event_mistakes, exposure_warnings, place_warnings, sampling_warnings, threshold_warnings
from .outside import NOTABLE, joined_outside, outside_warning
from .place_results import AtPlaces, ExposureTable
from .preparation import Emulated, Prepared, prepare_events, study_sample
from .stream import unchanged


@dataclass(frozen=True)
class Mapped:
    summary: HazardSummary
    warnings: list[str]
    variables: list[str]
    signatures: dict[str, Array]
    tables: dict[str, ExposureTable]


def map_hazard(
    place: Workplace,
    fitted: Fitted,
    events: Events,
    resample: bool = False,
    saved: Mapping[str, Emulated] | None = None,
) -> Mapped:
    """`resample` lets a region's mask lie on another grid. `saved` has the emulators that sources load."""
    settings, geometry, names = events.settings, place.runs.geometry, events.question.variables()
    places, layout = find_places(settings, geometry, resample), _layout(place.runs, names, events)
    loads = dict.fromkeys(each.settings.load for each in events.sources)
    emulators = {load: Emulated(fitted, place.runs) if load is None else (saved or {})[load] for load in loads}
    studies = {load: study_sample(place, each, events, load) for load, each in emulators.items()}
    place.prepare(layout)
    ready = prepare_events(place, studies, events)
    count = Count(
        replace(events.question, sources=tuple(each.outlook.source for each in ready.sources)),
        np.array(settings.thresholds),
        [each.stream for each in ready.sources],
        [list(emulators).index(each.settings.load) for each in events.sources],
        [standard.exceedance for standard in ready.standards],
    )
    job = Job(count, ready.standards, [None if load is None else each.runs for load, each in emulators.items()])
    # Each worker has one copy, and so reads the events once.
    held, models = place.pool.broadcast(unchanged, job), [each.fitted.model for each in emulators.values()]

    classes = {
        own.settings.name: each.outlook.survey.classes for own, each in zip(events.sources, ready.sources, strict=True)
    }
    at = AtPlaces(place, job, held, models, classes)
    sites, regions = at.sites(places), at.regions(places.regions)
    exposed = {name: at.exposure(number, name, layer) for number, (name, layer) in enumerate(places.exposure.items())}
    # Another emulator's cells may vary where the study's own do not.
    totals = place.over_tiles("counting exceedances", hazard_tile, held, *models, defer=True, by_value=not saved)

    sources = _sources(events, ready, totals)
    outside = joined_outside([each.outside for each in sources.values()], events.shares)
    if totals.sums:
        outside = outside.model_copy(update={"hazard_share": share_of(*totals.sums["hazard"][1::-1]).tolist()})
    summary = HazardSummary(
        rate=events.rate.mean,
        years=settings.years,
        thresholds=settings.thresholds,
        return_periods=settings.return_periods,
        samples=count.events,
        sampling="table" if all(each.sampler.only_table for each in events.sources) else settings.sampling,
        counting=ready.standards[0].counting,
        largest_error=float(totals.maxima["error"]) if totals.maxima else None,
        maps=ready.maps,
        quality_warnings=ready.quality_warnings,
        learned={
            f"{name}: " * bool(name) + key: own for name, each in sources.items() for key, own in each.learned.items()
        },
        outside=outside,
        sources=sources if settings.sources else {},
        sites=sites,
        regions=regions,
        exposure={name: found for name, (found, _) in exposed.items()},
    )
    warnings = summary.quality_warnings + ready.warnings
    for source, each in zip(events.sources, ready.sources, strict=True):
        own = event_mistakes(source, emulators[source.settings.load].fitted.design_range)
        beyond: Outside = each.outside if settings.sources else outside
        if beyond.doubted or each.outlook.far > NOTABLE:
            own.append(outside_warning(beyond, each.outlook.source.ceiling and each.outlook.source.ceiling[0]))
        warnings += map(source.settings.named, own)
    tables = {name: table for name, (_, table) in exposed.items() if table}
    warnings += sampling_warnings(summary, events, [each.outlook.unseen for each in ready.sources])
    warnings += place_warnings(summary, geometry, settings, places)
    for name, (found, table) in exposed.items():
        warnings += exposure_warnings(name, found, table.places["modelled_share"].values if table else None)
    largest = float(totals.maxima["largest"]) if totals.maxima else None
    warnings += threshold_warnings(settings.thresholds, largest, geometry.units)
    return Mapped(summary, warnings, names, totals.signatures, tables)


def _sources(events: Events, ready: Prepared, totals: Totals) -> dict[str, SourceSummary]:
    sums = totals.sums.get("hazard", np.empty((0, 0)))
    shares = share_of(sums[2:], sums[:1]).tolist() or [[]] * len(events.sources)
    return {
        source.settings.name: SourceSummary(
            rate=source.rate.mean,
            samples=each.stream.count,
            learned=source.learned,
            outside=each.outside,
            hazard_share=own,
        )
        for source, each, own in zip(events.sources, ready.sources, shares, strict=True)
    }


def _layout(runs: Runs, names: list[str], events: Events) -> Layout:
    settings, units = events.settings, {"units": runs.geometry.units} if runs.geometry.units else {}
    small = xr.Dataset(
        coords={"threshold": ("threshold", settings.thresholds, units), "years": settings.years},
        attrs={"rate": events.rate.mean, "outside": settings.outside},
    )
    if settings.levels:
        small.coords["quantile"] = settings.levels
    if settings.return_periods:
        small.coords["return_period"] = "return_period", settings.return_periods, {"long_name": "in years"}
    if settings.sources:
        small.coords["source"] = np.array([source.name for source in settings.sources], object)
    if taken := set(small.dims) & set(runs.geometry.dims):
        raise InputError(
            f"hazard: the maps need the name {taken.pop()!r}, and a dimension of the runs has it. Rename that."
        )
    if settings.uncertainty:
        small.attrs["interval"] = settings.interval
    fields: dict[str, DTypeLike] = {name: runs.dtype if "level" in name else "float32" for name in names}
    # A map to a chunk, as each GeoTIFF reads one map.
    return Layout("hazard", fields, small, 1)


def hazard_tile(tile: Tile, job: Job, *models: Model) -> Totals:
    runs = [tile.y if each is None else each.modelled_window(tile.window, slice(None)) for each in job.saved_runs]
    maps = hazard_maps(job.count, models, runs)
    for name in job.count.question.variables():
        is_signed = name.startswith(("probability", "level", "return_level")) and "error" not in name
        tile.write(name, maps[name], signed=name if is_signed else None)
    event = maps["event_probability"] * tile.areas
    parts = [event, event * maps["outside_share"], *(event * share for share in maps.get("source_share", ()))]
    largest = max(np.fmax.reduce(y.max(axis=0), initial=-np.inf) for y in runs)
    maxima = {"largest": largest, "error": np.nan_to_num(maps["probability_error"]).max()}
    return Totals({"hazard": np.nansum(parts, axis=-1, dtype=float)}, maxima)
