"""Warnings about a hazard's distributions, samples, thresholds and places."""

from collections.abc import Iterable

import numpy as np

from ...errors import InputError
from ...geometry import Geometry
from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.model import Model
from ...hazard.settings import HazardSettings
from ...results.hazard import Exposure, HazardSummary, Place
from ...surface.cells import surface_of
from ..event_source import EventSource
from ..events import Events
from ..places.finding import Places, position_of

_NARROW = 0.025
_LARGE_ERROR = 0.05
_POOR_EXPLAINED = 0.5
_MOSTLY = 0.8
_FEW_RUNS, _UNREACHED = 4, 0.005
_MORE_SAMPLES = "Raise hazard.samples, or set the tail that drives the hazard."


def event_mistakes(events: EventSource, covered: DesignRange) -> list[str]:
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


def sampling_warnings(summary: HazardSummary, events: Events, unseen: list[float]) -> list[str]:
    """`unseen` is each source's."""
    longest, cures = (
        max(summary.years + summary.return_periods),
        {True: "Give the table more rows.", False: _MORE_SAMPLES},
    )
    found = [
        source.settings.named(
            f"{source.sampler.count:,} samples are too few for {source.rate.mean * longest:,.4g} events in a period: "
            f"rarer ones than {rare:.1g} may be missed, so small chances and high levels are too low. "
            + cures[bool(source.sampler.only_table)]
        )
        for source, rare in zip(events.sources, unseen, strict=True)
        if rare
    ]
    if found or (error := summary.largest_error or 0) <= _LARGE_ERROR:
        return found
    return [f"With {summary.samples:,} samples the sampling error is up to {error:.2g}. {_MORE_SAMPLES}"]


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
    rate, settings = events.rate, events.settings
    shown = min([rate.tail_for(0.95, max(settings.years)), *map(rate.tail_once_in, settings.return_periods)])
    share = np.exp(-shown / typical).sum() / _FEW_RUNS * sample.varying / y.shape[1] / sample.modelled
    text = (
        f"Events may well come to cells that no run reached, about {share:.1%} of the map, just beyond its edge. "
        "They are mapped as safe, in the high case too. Add runs of the largest events that the distributions allow."
    )
    return [text] * bool(share > _UNREACHED)


def check_modelled(regions: list[str], shares: Array) -> None:
    for name in np.array(regions, object)[shares == 0]:
        raise InputError(f"hazard.regions.{name}: it covers no modelled cell. Check its coordinates and the mask.")


def cover_warnings(settings: HazardSettings, places: Places, shares: Iterable[float], geometry: Geometry) -> list[str]:
    """`shares` are those of the regions that are modelled."""
    found = [text for layer in (places.regions, *places.exposure.values()) for text in layer.warnings]
    found += [
        f"hazard.regions.{name}: only {share:.1%} of it is modelled, and its chance is for that part alone. "
        "Check its coordinates and the mask, or widen the runs' domain."
        for name, share in zip(settings.regions, shares, strict=True)
        if share < _MOSTLY
    ]
    points = {name: site for name, site in settings.sites.items() if (site.x, site.lon) != (None, None)}
    surface = surface_of(geometry) if points and not geometry.mesh else None
    return found + [
        f"hazard.sites.{name}: no cell lies near it, so its curve is that of a distant one. Check its coordinates."
        for name, site in points.items()
        if surface and surface.cell_at(*position_of(site, geometry)) is None
    ]


def exposure_warnings(name: str, exposure: Exposure, shares: Array | None) -> list[str]:
    """`shares` are those of its places that are modelled; a raster has none."""
    found, left = [], f"{exposure.unmodelled / (exposure.total or 1):.1%} of the weight"
    if exposure.unmodelled or (shares is not None and exposure.unmodelled_places):
        which = left if shares is None else f"{exposure.unmodelled_places:,} of its {exposure.places:,} places ({left})"
        found.append(
            f"hazard.exposure.{name}: no modelled cell lies under {which}. That part is left out, and is not known to "
            "be safe. Check its coordinates and the mask, or widen the runs' domain."
        )
    if shares is not None and (partly := np.sum((shares > 0) & (shares < _MOSTLY))):
        found.append(
            f"hazard.exposure.{name}: {partly:,} of its places are only partly modelled, and their chances are for "
            "that part alone. See their modelled_share."
        )
    return found


def place_warnings(
    summary: HazardSummary, geometry: Geometry, settings: HazardSettings, found_places: Places
) -> list[str]:
    found = cover_warnings(settings, found_places, [each.modelled_share for each in summary.regions.values()], geometry)
    kinds: dict[str, dict[str, Place]] = {"sites": dict(summary.sites), "regions": dict(summary.regions)}
    return found + [
        f"hazard.{kind}.{name}: the emulator is poor here, where it explains only {max(explained, 0):.0%} of the "
        "variation between runs. Add runs that reach it, or fit an emulator to its cells alone with a mask."
        for kind, places in kinds.items()
        for name, place in places.items()
        if (explained := place.variance_explained) is not None and explained < _POOR_EXPLAINED
    ]
