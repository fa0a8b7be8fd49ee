"""The curves, breakdowns and exposed amounts of hazard.json, as tables in places/."""

from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from .. import files
from ..emulator.maps.place_results import ExposureTable
from ..formats.table_writer import write_table
from ..results.hazard import Breakdown, HazardSummary, Place

Row = dict[str, object]
_ENDINGS = ("", "_lower", "_upper")


def write_place_tables(folder: str, summary: HazardSummary, tables: Mapping[str, ExposureTable]) -> None:
    """Those that have any rows."""
    exposure, thresholds = summary.exposure.items(), summary.thresholds
    found = {
        "sites": [
            {"site": name} | row
            for name, site in summary.sites.items()
            for row in _curve(summary, site, "threshold", site.thresholds)
        ],
        "regions": [
            {"region": name} | row
            for name, region in summary.regions.items()
            for row in _curve(summary, region, "threshold", thresholds)
        ],
        "exposed": [
            {
                "exposure": name,
                "years": years,
                "threshold": threshold,
                "total": each.total,
                "unmodelled": each.unmodelled,
            }
            | {f"expected{end}": own[period][at] for end in _ENDINGS if (own := getattr(each, f"expected{end}"))}
            for name, each in exposure
            for period, years in enumerate(summary.years)
            for at, threshold in enumerate(thresholds)
        ],
        "exposure_curves": [
            {"exposure": name, "threshold": threshold} | row
            for name, each in exposure
            for threshold, curve in zip(thresholds, each.curves, strict=True)
            for row in _curve(summary, curve, "more_than", curve.amounts)
        ],
        "breakdown": [
            {"of": kind, "place": name} | row
            for kind, name, breakdown in _breakdowns(summary, tables)
            for row in (_shares(breakdown, summary) if breakdown else ())
        ],
    }
    for name, rows in found.items():
        if rows:
            write_table(files.join(folder, f"{name}.csv"), pd.DataFrame(rows), digits=7)


def _curve(summary: HazardSummary, place: Place, axis: str, along: list[float]) -> Iterator[Row]:
    columns = {
        name + end: getattr(place, name + end) for name in ("event_probability", "annual_rate") for end in _ENDINGS
    }
    for end in _ENDINGS:
        each = zip(summary.years, getattr(place, f"probability{end}"), strict=False)
        columns |= {f"probability{end}_{years:.15g}y": values for years, values in each}
    for at, value in enumerate(along):
        yield {axis: value} | {name: values[at] for name, values in columns.items() if values}


def _breakdowns(
    summary: HazardSummary, tables: Mapping[str, ExposureTable]
) -> Iterator[tuple[str, str, Breakdown | None]]:
    yield from (("sites", name, site.breakdown) for name, site in summary.sites.items())
    yield from (("regions", name, region.breakdown) for name, region in summary.regions.items())
    yield from (("exposure", name, each.breakdown) for name, each in summary.exposure.items())
    for layer, table in tables.items():
        each = zip(table.layer.names or (), table.breakdowns, strict=False)
        yield from ((f"exposure.{layer}", name, breakdown) for name, breakdown in each)


def _shares(breakdown: Breakdown, summary: HazardSummary) -> Iterator[Row]:
    """A source's own row has no input."""

    def row(about: Row, events: float, shares: Iterable[float]) -> Row:
        own = {f"share_above_{value:.15g}": share for value, share in zip(summary.thresholds, shares, strict=True)}
        return (
            dict.fromkeys(("source", "input", "category", "from", "to"), "") | about | {"share_of_events": events} | own
        )

    for name, shares in breakdown.sources.items():
        yield row({"source": name}, summary.sources[name].rate / summary.rate, shares)
    for each in breakdown.inputs:
        for at, label in enumerate(each.labels):
            values: Row = {"from": each.edges[at], "to": each.edges[at + 1]} if each.edges else {"category": label}
            about = {"source": each.source, "input": each.input} | values
            yield row(about, each.events[at], (shares[at] for shares in each.exceedances))
