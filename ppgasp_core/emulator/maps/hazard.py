"""Samples events and streams them through each tile, for the maps, the sites' curves and the regions' chances."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ...analysis.scores import Sums
from ...gp.arrays import Array, varies
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.intervals import FEWEST_RESIDUALS, FEWEST_RUNS
from ...gp.prediction.model import Model
from ...hazard.exceedance import Exceedance
from ...hazard.tally import Question, as_stored, constant_maps
from ...results.hazard import HazardSummary, RegionChances, Site
from ...results.model import ModelSummary
from ...results.validation import Scores
from ..events import Events
from ..scoring import Standard, score_cells, yardstick_for
from ..settings import ValidationOptions
from ..tiles.totals import Totals
from ..tiles.workplace import Fitted, Layout, Runs, Tile, Workplace
from .counting import hazard_maps
from .mistakes import (
    event_mistakes,
    place_warnings,
    sampling_warnings,
    threshold_warnings,
    unreached_warnings,
)
from .outside import NOTABLE, measure_outside, outside_warning
from .places import Region, RegionHits, find_places, masked_site, modelled_shares, region_maps
from .stream import EventStream, event_stream, unchanged
from .survey import Outlook, question_for, survey_events

_CURVE_POINTS = 60
_NOT_CALIBRATED = (
    f"Too few runs or cells to calibrate the counting (that takes {FEWEST_RUNS} runs and {FEWEST_RESIDUALS} "
    "varying values), so each event counts by the emulator's median. That leaves out the emulator's error and "
    "any noise, and tends to understate the far zone. Add runs."
)


@dataclass(frozen=True)
class Mapped:
    summary: HazardSummary
    warnings: list[str]
    variables: list[str]
    signatures: dict[str, Array]


@dataclass(frozen=True)
class _Job:
    events: EventStream
    thresholds: Array
    question: Question
    regions: list[Region]
    standard: Standard

    @property
    def exceedance(self) -> Exceedance | None:
        return self.standard.exceedance


def map_hazard(place: Workplace, fitted: Fitted, events: Events, resample: bool = False) -> Mapped:
    """`resample` lets a region's mask lie on another grid."""
    settings, sampler, model = events.settings, events.sampler, fitted.model
    sites, regions = find_places(settings, place.runs.geometry, resample)
    thresholds = np.array(settings.thresholds)
    names = list(constant_maps(np.empty(0), thresholds, question_for(events), 0))
    place.prepare(_layout(place.runs, names, events))

    sample = place.sample(SCORED_CELLS, fitted.seed)
    standard, quality, outlook, sample_warnings = place.call(study_sample, model, fitted.summary, sample, events)
    stream = event_stream(place, fitted, events, outlook.survey)
    outside = measure_outside(stream.outside, fitted.design_range, list(fitted.inputs), settings)
    job = _Job(stream, thresholds, replace(outlook.question, doubted=stream.doubted), regions, standard)
    # Each worker has one copy, and so reads the events once.
    held = place.pool.broadcast(unchanged, job)
    curves = {name: site for (name, _), site in place.pool.map(site_curve, sites.items(), model, place.runs, held)}
    totals = place.over_tiles("counting exceedances", hazard_tile, model, held, defer=not regions, by_value=not regions)

    outside = outside.model_copy(update={"doubted": stream.doubted})
    if totals.sums:
        shares = [float(beyond / total) if total else 0.0 for total, beyond in totals.sums["hazard"].T]
        outside = outside.model_copy(update={"hazard_share": shares})
    summary = HazardSummary(
        rate=events.rate.mean,
        years=settings.years,
        thresholds=settings.thresholds,
        samples=stream.count,
        sampling="table" if sampler.only_table else settings.sampling,
        counting=standard.counting,
        largest_error=float(totals.maxima["error"]) if totals.maxima else None,
        maps=quality.maps if quality else [],
        quality_warnings=quality.warnings if quality else [],
        learned=events.learned,
        outside=outside,
        sites={name: curves[name] for name in sites},
        regions=_regions(place, list(settings.regions), totals, job) if regions else {},
    )
    warnings = summary.quality_warnings + sample_warnings + event_mistakes(events, fitted.design_range)
    if outside.doubted or outlook.far > NOTABLE:
        warnings.append(outside_warning(outside, job.question.ceiling and job.question.ceiling[0]))
    largest, geometry = float(totals.maxima["largest"]) if totals.maxima else None, place.runs.geometry
    warnings += sampling_warnings(summary, outlook.unseen) + place_warnings(summary, geometry, settings)
    warnings += threshold_warnings(settings.thresholds, largest, geometry.units)
    return Mapped(summary, warnings, names, totals.signatures)


def _layout(runs: Runs, names: list[str], events: Events) -> Layout:
    settings, units = events.settings, {"units": runs.geometry.units} if runs.geometry.units else {}
    small = xr.Dataset(
        coords={"threshold": ("threshold", settings.thresholds, units), "years": settings.years},
        attrs={"rate": events.rate.mean, "outside": settings.outside},
    )
    if settings.levels:
        small.coords["quantile"] = settings.levels
    if settings.uncertainty:
        small.attrs["interval"] = settings.interval
    fields: dict[str, DTypeLike] = {name: runs.dtype if name.startswith("level") else "float32" for name in names}
    # A map to a chunk, as each GeoTIFF reads one map.
    return Layout("hazard", fields, small, 1)


def study_sample(
    model: Model, summary: ModelSummary, sample: CellSample, events: Events
) -> tuple[Standard, Scores | None, Outlook, list[str]]:
    """Calibrates the counting, and scores it by leave-one-out, so that no map is made without a word on its worth."""
    y, settings = sample.values, events.settings
    span = sample.lowest, float(y.max(initial=sample.lowest))
    yardstick = yardstick_for(summary, span, ValidationOptions(thresholds=settings.thresholds))
    standard = Standard.of(model, sample if settings.counting == "calibrated" else None, yardstick, None, events)
    quality = _scores(_left_out_sums(model, y, sample.areas, standard), standard) if y.size else None
    shares = standard.check.weights
    warnings = unreached_warnings(model, sample, events, shares)
    warnings += [_NOT_CALIBRATED] * (quality is not None and standard.counting != settings.counting)
    return standard, quality, survey_events(model, y, events, shares), warnings


def _left_out_sums(model: Model, y: Array, areas: Array, standard: Standard) -> Sums:
    return score_cells(model.cells(y), areas, None, y.__getitem__, standard, [])[0]


def _scores(sums: Sums, standard: Standard) -> Scores:
    return standard.result(sums, [""] * len(standard.check.weights), False)


def _own_scores(sums: Sums, standard: Standard) -> dict[str, float | None]:
    return _scores(sums, standard).model_dump(include={"variance_explained", "coverage"}) if sums else {}


def hazard_tile(tile: Tile, model: Model, job: _Job) -> Totals:
    y = model.transform.dry.snapped(tile.y)
    low, varying, areas = y.min(axis=0), varies(y), tile.areas
    touched = [region.cells(tile.geometry, tile.window) for region in job.regions]
    members = [inside & ~np.isnan(low) for inside in touched]

    def constant_rows(value: float) -> Array:
        return np.full(3, value) if job.exceedance is None else 1.0 * (value > as_stored(job.thresholds, y.dtype))

    hits = RegionHits(members, constant_rows, np.where(varying, np.nan, low), job.events)
    maps = hazard_maps(model, y, job.events, job.thresholds, job.question, job.exceedance, hits.watcher)
    for name, values in maps.items():
        is_signed = name.startswith(("probability", "level")) and "error" not in name
        tile.write(name, values, signed=name if is_signed else None)
    event = maps["event_probability"] * areas
    sums = {
        "hazard": np.nansum([event, event * maps["outside_share"]], axis=-1, dtype=float),
        "region cells": np.array(
            [
                [inside.sum(), areas[inside].sum(), areas[every].sum()]
                for inside, every in zip(members, touched, strict=True)
            ],
            float,
        ),
    }
    for region, inside in enumerate(members):
        own = (
            _left_out_sums(model, y[:, inside & varying], areas[inside & varying], job.standard)
            if (inside & varying).any()
            else {}
        )
        sums |= {f"{region} {name}": values for name, values in own.items()}
    maxima = {f"region {region}": rows for region, rows in hits.hits.items()}
    maxima["largest"] = np.fmax.reduce(y.max(axis=0), initial=-np.inf)
    return Totals(sums, maxima | {"error": np.nan_to_num(maps["probability_error"]).max()})


def _regions(place: Workplace, names: list[str], totals: Totals, job: _Job) -> dict[str, RegionChances]:
    counts, *areas = totals.sums["region cells"].T
    shares = modelled_shares(dict(zip(names, job.regions, strict=True)), np.array(areas))
    hits = np.array([totals.maxima[f"region {region}"] for region in range(len(names))])
    maps = place.call(
        region_maps, hits, job.events, as_stored(job.thresholds, place.runs.dtype), job.question, bool(job.exceedance)
    )
    found = {}
    for region, name in enumerate(names):
        own = {key.partition(" ")[2]: sums for key, sums in totals.sums.items() if key.startswith(f"{region} ")}
        curves = {key: values[..., region].tolist() for key, values in maps.items()}
        found[name] = RegionChances(
            cells=int(counts[region]), modelled_share=shares[name], **curves | _own_scores(own, job.standard)
        )
    return found


def site_curve(site: tuple[str, tuple[int, ...]], model: Model, runs: Runs, job: _Job) -> Site:
    name, index = site
    y = runs.modelled_window(tuple(slice(at, at + 1) for at in index), slice(None))
    if np.isnan(y).any():
        raise masked_site(name)
    low, high = min(float(y.min()), job.thresholds.min()), max(float(y.max()), job.thresholds.max())
    start = 0 if model.transform.floor == model.transform.dry.level == 0 and low < high / 2 else low
    thresholds = np.unique(np.concatenate([np.linspace(start, high + (high - low) / 4, _CURVE_POINTS), job.thresholds]))
    maps = hazard_maps(model, y, job.events, thresholds, job.question, job.exceedance)
    geometry = runs.geometry
    at = dict(zip(geometry.dims, index, strict=True))
    position = [float(geometry.coords[axis].isel(at, missing_dims="ignore")) for axis in geometry.position_names or ()]
    curves = {key: values[..., 0].tolist() for key, values in maps.items()}
    scores = _own_scores(
        _left_out_sums(model, y, np.ones(1), job.standard) if varies(model.transform.dry.snapped(y)) else {},
        job.standard,
    )
    return Site(cell=at, position=position[::-1], thresholds=thresholds.tolist(), **curves | scores)
