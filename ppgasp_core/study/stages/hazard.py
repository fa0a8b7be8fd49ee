"""Samples events, streams them through each tile, and writes hazard.zarr, hazard.json and maps/."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from ... import files
from ...analysis.scores import Yardstick
from ...emulator.maps.counting import (
    EventBlock,
    EventStream,
    as_stored,
    hazard_maps,
    latent_thresholds,
    question_for,
    working_type,
)
from ...emulator.maps.events import Events, build_events, table_paths
from ...emulator.maps.places import Region, RegionHits, locate, region_maps
from ...emulator.saving import load_model
from ...emulator.scoring import Standard, score_cells, yardstick_for
from ...errors import InputError
from ...formats.readers import blamed_on
from ...geometry import Geometry
from ...gp.arrays import Array, blocks
from ...gp.design_range import DesignRange
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.intervals import FEWEST_RESIDUALS, FEWEST_RUNS
from ...gp.prediction.model import Model
from ...hazard.exceedance import Exceedance
from ...hazard.map_check import error_text
from ...hazard.sampling import Sampler
from ...hazard.settings import HazardSettings
from ...hazard.tally import Question, constant_maps
from ...store.fields import FieldStore, create_store
from ...store.signature import signature
from ...store.strict import DamagedStore
from ...store.workdir import Draft
from ..gis import write_maps
from ..session import Session
from .fit import sample_cells

_CURVE_POINTS = 60
_MOST_SAMPLING_PARTS = 64


def by_content(session: Session, settings: HazardSettings, keys: set[str] | None = None) -> Any:
    """Some or all of the settings, with each file's digest in place of its path."""
    paths = [*table_paths(settings), *(settings.regions.values() if keys is None else ())]
    contents = dict(zip(paths, session.digests.of(paths), strict=True))

    def replaced(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: replaced(value) for key, value in node.items()}
        return contents.get(node, node) if isinstance(node, str) else node

    return replaced(settings.model_dump(mode="json", include=keys, exclude_defaults=True))


def ingredients(session: Session) -> dict[str, Any]:
    assert session.study.hazard is not None
    return {"hazard settings": by_content(session, session.study.hazard)}


@dataclass(frozen=True)
class Job:
    store: FieldStore
    target: FieldStore
    events: EventStream
    thresholds: Array
    question: Question
    regions: list[Region]
    exceedance: Exceedance | None


def find_places(session: Session, geometry: Geometry) -> tuple[dict[str, tuple[int, ...]], list[Region]]:
    settings, sites, regions = session.study.hazard, {}, []
    assert settings is not None
    for name, place in settings.sites.items():
        with blamed_on(f"hazard.sites.{name}"):
            sites[name] = locate(place, geometry)
    for name, path in settings.regions.items():
        with blamed_on(f"hazard.regions.{name}"):
            regions.append(Region.read(path, geometry, session.study.runs.resample is not None))
    return sites, regions


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, store = session.study.hazard, session.store("model.zarr")
    assert settings is not None
    events = build_events(settings, session.inputs, session.study.seed, session.calibration_table)
    sites, regions = find_places(session, store.geometry)
    sampler, thresholds = events.sampler, np.array(settings.thresholds)
    question = question_for(settings, events, store.attributes["model"]["transform"]["floored"])
    names = list(constant_maps(np.empty(0), thresholds, question, 0))
    path = draft.out("hazard.zarr")
    draft.start(str(store.tiling), lambda: _create(path, store, names, settings, events.rate.mean))

    model = session.pool.broadcast(load_model, store)
    standard, quality = _check_quality(session, store, model, settings, events)
    stream = _sample(session, draft, model, sampler, settings, standard.check.weights)
    outside = _outside(stream, session.design_range(), sampler.names, settings)
    job = Job(store, FieldStore(path), stream, thresholds, question, regions, standard.exceedance)
    curves = {name: site for (name, _), site in session.pool.map(site_curve, sites.items(), model, job)}
    totals = _Totals(stream.dtype)
    for _, found in session.parts(
        draft, "tiles", "counting exceedances", hazard_tile, range(len(store.tiling)), model, job
    ):
        totals.add(found)

    outside["hazard_share"] = totals.outside_shares()
    result = {
        "rate": events.rate.mean,
        "years": settings.years,
        "thresholds": settings.thresholds,
        "samples": sampler.replicates * sampler.per_replicate,
        "sampling": "table" if sampler.only_table else settings.sampling,
        "counting": standard.counting,
        "largest_error": totals.largest_error,
        "maps": quality["maps"],
        "quality_warnings": quality["warnings"],
        "learned": events.learned,
        "outside": outside,
        "sites": {name: curves[name] for name in sites},
        "regions": _regions(session, list(settings.regions), totals, model, job),
    }
    warnings = quality["warnings"] + _outside_warnings(outside)
    if standard.counting != settings.counting and session.summary("fit")["model"]["varying_cells"]:
        warnings.append(
            f"Too few runs or cells to calibrate the counting (that takes {FEWEST_RUNS} runs and {FEWEST_RESIDUALS} "
            "varying values), so each event counts by the emulator's median. That leaves out the emulator's error and "
            "any noise, and tends to understate the far zone. Add runs."
        )
    warnings += write_maps(session, draft, job.target, names, settings.contours)
    files.write_json(draft.out("hazard.json"), result)
    headline = (
        f"{result['samples']:,} events; largest sampling error {totals.largest_error:.2g}; "
        f"by leave-one-out, {error_text(quality['maps'])}"
    )
    return {
        "headline": headline,
        "warnings": warnings,
        "hazard": result,
        "variables": names,
        "signatures": totals.signatures,
    }


def _check_quality(
    session: Session, store: FieldStore, model: Any, settings: HazardSettings, events: Events
) -> tuple[Standard, dict[str, Any]]:
    pool, span = session.pool, session.summary("ingest")["span"]
    yardstick = yardstick_for(session.summary("fit")["model"], span, 0.95, None, settings.thresholds)
    sample = sample_cells(pool, store, SCORED_CELLS, session.study.seed)
    return pool.gather([pool.submit(score_sample, model, sample, yardstick, settings, events)])[0]  # type: ignore[no-any-return]


def score_sample(
    model: Model, sample: CellSample, yardstick: Yardstick, settings: HazardSettings, events: Events
) -> tuple[Standard, dict[str, Any]]:
    """Calibrates the counting, and scores it by leave-one-out, so that no map is made without a word on its worth."""
    standard = Standard.of(
        model, sample if settings.counting == "calibrated" else None, yardstick, None, settings, events
    )
    y = sample.values
    if not y.size:
        return standard, {"maps": [], "warnings": []}
    sums = score_cells(model.cells(y), None, y.__getitem__, standard, [])[0]
    result = standard.result(sums, [""] * len(y), False)
    return standard, {key: result[key] for key in ("maps", "warnings")}


def _create(path: str, store: FieldStore, names: list[str], settings: HazardSettings, rate: float) -> None:
    units = {"units": store.geometry.units} if store.geometry.units else {}
    coords: dict[str, Any] = {"threshold": ("threshold", settings.thresholds, units), "years": settings.years}
    coords |= {"quantile": settings.levels} if settings.levels else {}
    attributes = {"rate": rate, "outside": settings.outside} | (
        {"interval": settings.interval} if settings.uncertainty else {}
    )
    fields = {name: store.array("output").dtype if name.startswith("level") else "float32" for name in names}
    # A map to a chunk, as each GeoTIFF reads one map.
    create_store(path, "hazard", store.geometry, store.tiling, fields, xr.Dataset(coords=coords, attrs=attributes), 1)


def _sample(
    session: Session, draft: Draft, model: Any, sampler: Sampler, settings: HazardSettings, shares: Array
) -> EventStream:
    (dtype,) = session.pool.gather(
        [session.pool.submit(working_type, model, session.summary("fit")["model"]["typical_wet_value"])]
    )
    groups = [
        range(some.start, some.stop) for some in blocks(sampler.blocks, -(-sampler.blocks // _MOST_SAMPLING_PARTS))
    ]
    shared = model, session.pool.submit(_same, sampler), settings, shares, dtype, draft
    found = session.parts(draft, "events", "sampling events", sample_events, groups, *shared)
    totals = [pair for position, group in found for pair in zip(groups[position], group, strict=True)]
    return EventStream.from_totals(partial(_load_events, draft), sampler, totals, dtype)


def _same(value: Any) -> Any:
    return value


def sample_events(
    numbers: range, model: Model, sampler: Sampler, settings: HazardSettings, shares: Array, dtype: str, draft: Draft
) -> list[Any]:
    totals = []
    for number in numbers:
        block = EventBlock.sample(model, sampler, number, settings, shares, dtype)
        files.write_bytes(draft.work(f"events/{number}.npz"), block.to_bytes())
        totals.append(block.totals())
    return totals


def _load_events(draft: Draft, number: int) -> EventBlock:
    path = draft.work(f"events/{number}.npz")
    try:
        return EventBlock.from_bytes(files.read_bytes(path))
    except (FileNotFoundError, BadZipFile, ValueError, EOFError):
        raise DamagedStore(path, "missing or damaged") from None


def _outside(stream: EventStream, covered: DesignRange, names: list[str], settings: HazardSettings) -> dict[str, Any]:
    inputs = {
        name: {"probability": float(chance), "low": float(low), "high": float(high)}
        for name, chance, low, high in zip(names, stream.outside, covered.low, covered.high, strict=False)
    }
    outside = {"policy": settings.outside, "probability": float(stream.outside[-1]), "inputs": inputs}
    if settings.outside == "refuse" and stream.outside[-1] > settings.outside_tolerance:
        raise InputError(
            f'hazard.outside is "refuse", and {_beyond(outside)}. Add runs there, truncate the distributions, '
            'raise outside_tolerance, or choose "clip" or "extrapolate".'
        )
    return outside


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _beyond(outside: dict[str, Any]) -> str:
    parts = [
        f"{name} {_percent(entry['probability'])} beyond {entry['low']:.5g} to {entry['high']:.5g}"
        for name, entry in outside["inputs"].items()
        if entry["probability"]
    ]
    return f"{_percent(outside['probability'])} of events lie outside the range of the runs ({'; '.join(parts)})"


def _outside_warnings(outside: dict[str, Any]) -> list[str]:
    if not outside["probability"]:
        return []
    fate = "were moved to its edge" if outside["policy"] == "clip" else "were extrapolated"
    return [
        f"{_beyond(outside)}. They {fate}, and drive up to {_percent(max(outside['hazard_share']))} "
        "of the mapped hazard."
    ]


def hazard_tile(tile: int, model: Model, job: Job) -> dict[str, Any]:
    y, window = job.store.modelled_runs(tile), job.store.tiling.window(tile)
    low = y.min(axis=0)
    members = [region.cells(job.store.geometry, window) & ~np.isnan(low) for region in job.regions]

    def constant_rows(value: float) -> Array:
        if job.exceedance is None:
            return model.transform.forward(np.full(3, value))
        return (value > as_stored(job.thresholds, y)).astype(float)

    hits = RegionHits(members, constant_rows, np.where(y.max(axis=0) > low, np.nan, low), job.events)
    maps = hazard_maps(model, y, job.events, job.thresholds, job.question, job.exceedance, hits.watcher)
    for name, values in maps.items():
        job.target.write(name, tile, values)
    first_cell, event = job.store.tiling.cell_range(tile).start, maps["event_probability"]
    return {
        "hazard": np.nansum([event, event * maps["outside_share"]], axis=-1, dtype=float),
        "largest_error": float(np.nan_to_num(maps["probability_error"]).max()),
        "signatures": {
            name: signature(maps[name], first_cell)
            for name in maps
            if name.startswith(("probability", "level")) and "error" not in name
        },
        "region_cells": [int(inside.sum()) for inside in members],
        "region_hits": hits.packed(),
    }


class _Totals:
    def __init__(self, dtype: str) -> None:
        self.dtype = dtype
        self.hazard: Any = 0.0
        self.region_cells: Any = 0
        self.largest_error = 0.0
        self.signatures: dict[str, Array] = {}
        self.region_hits: dict[int, Array] = {}

    def add(self, found: dict[str, Any]) -> None:
        self.hazard = self.hazard + np.array(found["hazard"])
        self.region_cells = self.region_cells + np.array(found["region_cells"])
        self.largest_error = max(self.largest_error, found["largest_error"])
        for name, values in found["signatures"].items():
            self.signatures[name] = self.signatures.get(name, 0) + np.array(values)
        for region, text in found["region_hits"].items():
            hits = RegionHits.unpacked(text, self.dtype)
            self.region_hits[int(region)] = np.maximum(self.region_hits.get(int(region), hits), hits)

    def outside_shares(self) -> list[float]:
        """For each threshold, the part of the event probability, summed over cells, that outside events give."""
        return [float(outside / total) if total else 0.0 for total, outside in self.hazard.T]


def _regions(session: Session, names: list[str], totals: _Totals, model: Any, job: Job) -> dict[str, Any]:
    if not names:
        return {}
    for name, cells in zip(names, totals.region_cells, strict=True):
        if not cells:
            raise InputError(f"hazard.regions.{name}: it covers no modelled cell. Check its coordinates and the mask.")
    hits = np.array([totals.region_hits[region] for region in range(len(names))])
    (maps,) = session.pool.gather([session.pool.submit(count_regions, hits, model, job)])
    return {
        name: {"cells": int(totals.region_cells[region])}
        | {key: values[..., region].tolist() for key, values in maps.items()}
        for region, name in enumerate(names)
    }


def count_regions(hits: Array, model: Model, job: Job) -> dict[str, Array]:
    stored = as_stored(job.thresholds, np.empty(0, job.store.array("output").dtype))
    thresholds, question = latent_thresholds(model, stored, job.events.dtype), replace(job.question, quantiles=())
    return region_maps(hits, job.events, thresholds, question, job.exceedance is not None)


def site_curve(site: tuple[str, tuple[int, ...]], model: Model, job: Job) -> dict[str, Any]:
    name, index = site
    y = job.store.modelled_window(tuple(slice(at, at + 1) for at in index), slice(None))
    if np.isnan(y).any():
        raise InputError(f"hazard.sites.{name}: its cell is masked or has no data. Move the site, or change the mask.")
    low, high = min(float(y.min()), job.thresholds.min()), max(float(y.max()), job.thresholds.max())
    grid = np.linspace(
        0 if model.transform.floor == 0 and low < high / 2 else low, high + (high - low) / 4, _CURVE_POINTS
    )
    thresholds = np.unique(np.concatenate([grid, job.thresholds]))
    maps = hazard_maps(model, y, job.events, thresholds, job.question, job.exceedance)
    geometry = job.store.geometry
    at = dict(zip(geometry.dims, index, strict=True))
    position = [float(geometry.coords[axis].isel(at, missing_dims="ignore")) for axis in geometry.position_names or ()]
    return {"cell": at, "position": position[::-1], "thresholds": thresholds.tolist()} | {
        key: values[..., 0].tolist() for key, values in maps.items()
    }
