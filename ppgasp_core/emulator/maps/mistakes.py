"""Warnings about a hazard's distributions, samples, thresholds and places."""

from collections.abc import Iterable

import numpy as np

from ...geometry import Geometry
from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.model import Model
from ...hazard.settings import HazardSettings
from ...results.hazard import HazardSummary, Place
from ...surface.cells import surface_of
from ..events import Events
from .places import position_of

_NARROW = 0.025
_LARGE_ERROR = 0.05
_POOR_EXPLAINED = 0.5
_MOSTLY = 0.8
_FEW_RUNS, _UNREACHED = 4, 0.005


def event_mistakes(events: Events, covered: DesignRange) -> list[str]:
    """Distributions that seem to be in other units than the runs, though they lie within their range."""
    x, found = events.sampler.block(0).x, list(events.notes)
    for column, (name, dimension) in enumerate(zip(events.sampler.names, covered.dimensions, strict=True)):
        values, (low, high) = x[:, column], (covered.low[column], covered.high[column])
        small = np.ptp(values) > 0 and np.abs(values).max() < _NARROW * (high - low) and low <= values.max()
        if small and not dimension.log_from:
            found.append(
                f"hazard.inputs.{name}: its values all lie within {values.min():.3g} to {values.max():.3g}, but the "
                f"runs cover {low:.4g} to {high:.4g}. Check its units, loc and scale."
            )
    return found


def sampling_warnings(summary: HazardSummary, unseen: float) -> list[str]:
    cure = (
        "Give the table more rows."
        if summary.sampling == "table"
        else "Raise hazard.samples, or set the tail that drives the hazard."
    )
    if unseen:
        return [
            f"{summary.samples:,} samples are too few for {summary.rate * max(summary.years):,.4g} events in a period: "
            f"rarer ones than {unseen:.1g} may be missed, so small chances and high levels are too low. {cure}"
        ]
    large = (summary.largest_error or 0) > _LARGE_ERROR
    return [
        f"With {summary.samples:,} samples the sampling error is up to {summary.largest_error or 0:.2g}. {cure}"
    ] * large


def threshold_warnings(thresholds: Iterable[float], largest: float | None, units: str | None) -> list[str]:
    """A warning if thresholds lie above the runs' largest value, which is None where it is not known."""
    above = [f"{value:g}" for value in sorted(thresholds) if largest is not None and value > largest]
    if not above:
        return []
    named = " or ".join(filter(None, [", ".join(above[:-1]), above[-1]]))
    value = f"{largest:.4g} {units or ''}".strip()
    return [f"hazard.thresholds: no run reaches {named}; the largest value is {value}. Check the units."]


def unreached_warnings(model: Model, sample: CellSample, events: Events, shares: Array) -> list[str]:
    """Cells that no run reached are mapped as safe. How many are not follows from the cells that few runs reached.

    If chances are evenly spread among rare cells, as many are reached by no run as by one, or by two (Good and Turing).
    """
    y = model.transform.dry.snapped(sample.values)
    if not y.size:
        return []
    reached = y > y.min(axis=0)
    counts, thresholds = reached.sum(axis=0), np.array(events.settings.thresholds)[:, None]
    rare = (counts <= min(_FEW_RUNS, len(y) // 4)) & ((y.min(axis=0) <= thresholds) & (thresholds < y.max(axis=0))).any(
        axis=0
    )
    typical = np.maximum(shares @ reached[:, rare] / np.maximum(counts[rare], 1), 1e-300)
    shown = events.rate.tail_for(0.95, max(events.settings.years))
    share = np.exp(-shown / typical).sum() / _FEW_RUNS * sample.varying / y.shape[1] / sample.modelled
    text = (
        f"Events may well come to cells that no run reached, about {share:.1%} of the map, just beyond its edge. "
        "They are mapped as safe, in the high case too. Add runs of the largest events that the distributions allow."
    )
    return [text] * bool(share > _UNREACHED)


def cover_warnings(settings: HazardSettings, shares: dict[str, float], geometry: Geometry) -> list[str]:
    """`shares` are those of the regions that are modelled."""
    found = [
        f"hazard.regions.{name}: only {share:.1%} of it is modelled, and its chance is for that part alone. "
        "Check its coordinates and the mask, or widen the runs' domain."
        for name, share in shares.items()
        if share < _MOSTLY
    ]
    points = {name: site for name, site in settings.sites.items() if (site.x, site.lon) != (None, None)}
    surface = surface_of(geometry) if points and not geometry.mesh else None
    return found + [
        f"hazard.sites.{name}: no cell lies near it, so its curve is that of a distant one. Check its coordinates."
        for name, site in points.items()
        if surface and surface.cell_at(*position_of(site, geometry)) is None
    ]


def place_warnings(summary: HazardSummary, geometry: Geometry, settings: HazardSettings) -> list[str]:
    found = cover_warnings(settings, {name: each.modelled_share for name, each in summary.regions.items()}, geometry)
    kinds: dict[str, dict[str, Place]] = {"sites": dict(summary.sites), "regions": dict(summary.regions)}
    return found + [
        f"hazard.{kind}.{name}: the emulator is poor here, where it explains only {max(explained, 0):.0%} of the "
        "variation between runs. Add runs that reach it, or fit an emulator to its cells alone with a mask."
        for kind, places in kinds.items()
        for name, place in places.items()
        if (explained := place.variance_explained) is not None and explained < _POOR_EXPLAINED
    ]
