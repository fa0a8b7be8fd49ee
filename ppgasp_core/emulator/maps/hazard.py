"""Samples events and streams them through each tile, for the maps, the sites' curves and the regions' chances."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ...errors import InputError
from ...gp.arrays import Array, varies
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.intervals import FEWEST_RESIDUALS, FEWEST_RUNS
from ...gp.prediction.model import Model
from ...hazard.exceedance import Exceedance
from ...hazard.tally import Question, as_stored, constant_maps
from ...results.hazard import HazardSummary, RegionChances, Site
from ...results.validation import Scores
from ..events import Events
from ..scoring import Standard, score_cells, yardstick_for
from ..settings import ValidationOptions
from ..tiles.totals import Totals
from ..tiles.workplace import Fitted, Layout, Runs, Tile, Workplace
from .counting import hazard_maps, latent_thresholds, question_for
from .outside import measure_outside, outside_warnings
from .places import Region, RegionHits, find_places, region_maps
from .stream import EventStream, event_stream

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
    exceedance: Exceedance | None


def map_hazard(place: Workplace, fitted: Fitted, events: Events, resample: bool = False) -> Mapped:
    """`resample` lets a region's mask lie on another grid."""
    settings, sampler, model = events.settings, events.sampler, fitted.model
    sites, regions = find_places(settings, place.runs.geometry, resample)
    thresholds, question = np.array(settings.thresholds), question_for(events, fitted.floored)
    names = list(constant_maps(np.empty(0), thresholds, question, 0))
    place.prepare(_layout(place.runs, names, events))

    standard, quality = place.call(score_sample, model, place.sample(SCORED_CELLS, fitted.seed), events)
    stream = event_stream(place, fitted, events, standard.check.weights)
    outside = measure_outside(stream.outside, fitted, settings)
    job = _Job(stream, thresholds, question, regions, standard.exceedance)
    curves = {name: site for (name, _), site in place.pool.map(site_curve, sites.items(), model, place.runs, job)}
    totals = place.over_tiles("counting exceedances", hazard_tile, model, job, defer=not regions)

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
        regions=_regions(place, model, list(settings.regions), totals, job) if regions else {},
    )
    fell_back = quality is not None and standard.counting != settings.counting
    warnings = summary.quality_warnings + outside_warnings(outside) + [_NOT_CALIBRATED] * fell_back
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


def score_sample(model: Model, sample: CellSample, events: Events) -> tuple[Standard, Scores | None]:
    """Calibrates the counting, and scores it by leave-one-out, so that no map is made without a word on its worth."""
    y, settings = sample.values, events.settings
    span = sample.lowest, float(y.max(initial=sample.lowest))
    yardstick = yardstick_for(sample.typical_wet, span, ValidationOptions(thresholds=settings.thresholds))
    standard = Standard.of(model, sample if settings.counting == "calibrated" else None, yardstick, None, events)
    if not y.size:
        return standard, None
    sums = score_cells(model.cells(y), None, y.__getitem__, standard, [])[0]
    return standard, standard.result(sums, [""] * len(y), False)


def hazard_tile(tile: Tile, model: Model, job: _Job) -> Totals:
    y, low = tile.y, tile.y.min(axis=0)
    members = [region.cells(tile.geometry, tile.window) & ~np.isnan(low) for region in job.regions]

    def constant_rows(value: float) -> Array:
        if job.exceedance is None:
            return model.transform.forward(np.full(3, value))
        return (value > as_stored(job.thresholds, y.dtype)).astype(float)

    hits = RegionHits(members, constant_rows, np.where(varies(y), np.nan, low), job.events)
    maps = hazard_maps(model, y, job.events, job.thresholds, job.question, job.exceedance, hits.watcher)
    for name, values in maps.items():
        is_signed = name.startswith(("probability", "level")) and "error" not in name
        tile.write(name, values, signed=name if is_signed else None)
    event = maps["event_probability"]
    sums = {
        "hazard": np.nansum([event, event * maps["outside_share"]], axis=-1, dtype=float),
        "region cells": np.array([inside.sum() for inside in members]),
    }
    maxima = {f"region {region}": rows for region, rows in hits.hits.items()}
    return Totals(sums, maxima | {"error": np.nan_to_num(maps["probability_error"]).max()})


def _regions(place: Workplace, model: object, names: list[str], totals: Totals, job: _Job) -> dict[str, RegionChances]:
    counts = totals.sums["region cells"].tolist()
    for name, cells in zip(names, counts, strict=True):
        if not cells:
            raise InputError(f"hazard.regions.{name}: it covers no modelled cell. Check its coordinates and the mask.")
    hits = np.array([totals.maxima[f"region {region}"] for region in range(len(names))])
    maps = place.call(count_regions, hits, model, place.runs.dtype, job)
    return {
        name: RegionChances(cells=counts[region], **{key: values[..., region].tolist() for key, values in maps.items()})
        for region, name in enumerate(names)
    }


def count_regions(hits: Array, model: Model, dtype: np.dtype, job: _Job) -> dict[str, Array]:
    thresholds = latent_thresholds(model, as_stored(job.thresholds, dtype), job.events.dtype)
    return region_maps(hits, job.events, thresholds, replace(job.question, quantiles=()), job.exceedance is not None)


def site_curve(site: tuple[str, tuple[int, ...]], model: Model, runs: Runs, job: _Job) -> Site:
    name, index = site
    y = runs.modelled_window(tuple(slice(at, at + 1) for at in index), slice(None))
    if np.isnan(y).any():
        raise InputError(f"hazard.sites.{name}: its cell is masked or has no data. Move the site, or change the mask.")
    low, high = min(float(y.min()), job.thresholds.min()), max(float(y.max()), job.thresholds.max())
    start = 0 if model.transform.floor == 0 and low < high / 2 else low
    thresholds = np.unique(np.concatenate([np.linspace(start, high + (high - low) / 4, _CURVE_POINTS), job.thresholds]))
    maps = hazard_maps(model, y, job.events, thresholds, job.question, job.exceedance)
    geometry = runs.geometry
    at = dict(zip(geometry.dims, index, strict=True))
    position = [float(geometry.coords[axis].isel(at, missing_dims="ignore")) for axis in geometry.position_names or ()]
    curves = {key: values[..., 0].tolist() for key, values in maps.items()}
    return Site(cell=at, position=position[::-1], thresholds=thresholds.tolist(), **curves)
