"""Puts figures and tables into one page that needs nothing else."""

import base64
import hashlib
import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
import xarray as xr

from ..results.hazard import HazardSummary, Place
from ..results.model import ModelSummary
from ..results.validation import Scores
from .drawing import Picture, Terrain, data_uri, is_picture
from .hazard_figures import cases_figure, chance_figure, curves_figure, level_figure
from .quality import quality_figures

MOST_PERIODS, MOST_THRESHOLDS = 4, 6
_MOST_QUANTILES, _MOST_CURVES, _WORST_RUNS = 4, 18, 5


@dataclass(frozen=True)
class Section:
    """A part of the page that a stage other than hazard or validate adds."""

    title: str
    text: str
    images: Sequence[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    rows: list[list[Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Content:
    name: str
    notice: str | None
    alarms: list[str]
    """Reasons not to trust the emulator."""
    warnings: list[str]
    units: str | None
    model: ModelSummary
    scores: Scores
    validation_maps: xr.Dataset
    validation_counts: xr.Dataset
    skipped: dict[str, str]
    assumptions: dict[str, str]
    provenance: dict[str, str]
    terrain: Terrain | None
    hazard: HazardSummary | None
    hazard_maps: xr.Dataset | None
    sections: list[Section]


def quantity(value: float, units: str | None) -> str:
    return f"{value:g} {units}" if units else f"{value:g}"


def chance_title(years: float, threshold: float, units: str | None) -> str:
    return f"Chance of more than {quantity(threshold, units)} in {years:g} year{'s' * (years != 1)}"


def _hazard_views(content: Content) -> list[dict[str, object]]:
    """A view for each period, with one inside it for each threshold."""
    hazard, maps, terrain = content.hazard, content.hazard_maps, content.terrain
    if hazard is None or maps is None:
        return []
    periods: list[dict[str, object]] = []
    sites = dict(list(hazard.sites.items())[:_MOST_CURVES])
    for period, years in enumerate(hazard.years[:MOST_PERIODS]):
        views = []
        for place, threshold in enumerate(hazard.thresholds[:MOST_THRESHOLDS]):
            own, title = (
                maps.isel(years=period, threshold=place),
                chance_title(years, threshold, content.units),
            )
            views.append(
                {
                    "label": quantity(threshold, content.units),
                    "title": title,
                    "map": data_uri(chance_figure(own, title, terrain, hazard.sites)),
                    "cases": data_uri(cases_figure(own, terrain)),
                    "places": _place_rows(hazard, period, place),
                }
            )
        levels = "level" in maps and data_uri(level_figure(maps["level"][period, -_MOST_QUANTILES:], terrain))
        curves = sites and data_uri(curves_figure(sites, period, years, content.units))
        periods.append(
            {
                "label": f"{years:g} year{'s' * (years != 1)}",
                "views": views,
                "levels": levels,
                "curves": curves,
            }
        )
    return periods


def _place_rows(hazard: HazardSummary, period: int, place: int) -> list[tuple[Any, ...]]:
    def chances(entry: Place, at: int) -> list[float | None]:
        cases = entry.probability, entry.probability_lower, entry.probability_upper
        explained = entry.variance_explained and max(entry.variance_explained, 0)
        return [*(values[period][at] if values else None for values in cases), explained]

    threshold = hazard.thresholds[place]
    sites = [
        (name, "at the site", *chances(site, site.thresholds.index(threshold))) for name, site in hazard.sites.items()
    ]
    return sites + [
        (name, f"anywhere in the {_modelled(region.modelled_share)}region", *chances(region, place))
        for name, region in hazard.regions.items()
    ]


def _modelled(share: float) -> str:
    return f"modelled {_percent(share)} of the " if share < 0.99 else ""


def _percent(share: float | None) -> str:
    """Never rounds a small chance to none, or a large one to certainty."""
    if share is None:
        return "–"
    return "< 0.1%" if 0 < share < 0.001 else "> 99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _points(gap: float | None, sign: str = "") -> str:
    return "–" if gap is None else f"{100 * gap:{sign}.2f} points"


def _number(value: Any) -> str:
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def render(content: Content) -> str:
    assets = {
        name: (resources.files(__package__) / f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")
    }
    keys: dict[str, dict[str, str]] = {}

    def noted(value: Any) -> Any:
        if isinstance(value, Picture) and value.key:
            keys[value] = value.key
        return value

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=noted
    )
    environment.filters |= {"percent": _percent, "number": _number, "points": _points}
    figures = quality_figures(content.scores, content.validation_maps, content.validation_counts, content.terrain, None)
    page = environment.from_string(assets["html"]).render(
        **vars(content),
        periods=_hazard_views(content),
        picture=is_picture(content.validation_maps["rmse"]),
        quality={name: data_uri(figure) for name, figure in figures.items()},
        worst=sorted(content.scores.by_run, key=lambda entry: -(entry.rmse or 0))[:_WORST_RUNS],
        most_maps=MOST_PERIODS * MOST_THRESHOLDS,
        style=assets["css"],
        script=assets["js"],
        script_hash=base64.b64encode(hashlib.sha256(assets["js"].encode()).digest()).decode(),
    )
    return re.sub(r'<img [^>]*?src="([^"]+)"[^>]*>', lambda image: image[0] + _key_line(keys.get(image[1])), page)


def _key_line(key: dict[str, str] | None) -> str:
    entries = [f"{number} <bdi>{html.escape(words)}</bdi>" for words, number in (key or {}).items()]
    return f'<p class="caption">{"; ".join(entries)}</p>' if entries else ""
