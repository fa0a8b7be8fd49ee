"""Puts figures, maps and tables into one page that needs nothing else."""

import base64
import hashlib
import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import resources
from itertools import product
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from ..results.base import Json
from ..results.hazard import ExposedPlace, HazardSummary
from ..results.model import ModelSummary
from ..results.validation import MapScore, Scores
from . import charts, words
from .atlas import CASES, StoredMaps, atlas_of
from .causes import causes
from .drawing import GREY, Drawing, Picture, Terrain, hillshade, is_picture
from .findings import Findings, cases, located
from .hazard_figures import CHANCES, LOG_CLASSES, RAMPS, RARE, cases_figure, chance_figure, level_figure
from .packing import pack_array, pack_json
from .quality import quality_drawings
from .valleys import Valleys, draw_valleys, pack_valleys

MOST_BYTES = 9_800_000
_MOST_MAP_BYTES, _TEXT_BYTES = 6_500_000, 2_000_000
"""The viewer's maps leave this much for tables and charts."""
_MOST_ROWS, _ROWS_IN_ALL_VIEWS, _MOST_CARDS, _CARDS_IN_ALL_VIEWS, _FEW = 500, 100_000, 100, 2000, 10
_LONGEST_TEXT, _WORST_RUNS, _MARKED_PLACES = 2000, 5, 5
_SCRIPTS = ("packing", "layouts", "colours", "painting", "gestures", "viewer", "page")


@dataclass(frozen=True)
class Section:
    """A part of the page that a stage other than hazard or validate adds."""

    title: str
    text: str
    images: Sequence[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    rows: list[list[Any]] = field(default_factory=list)


@dataclass(frozen=True)
class HazardContent:
    summary: HazardSummary
    main_maps: xr.Dataset
    """The few that are drawn as figures: one period, one threshold, and a quantile and a return period or two."""
    all_maps: StoredMaps
    map_scores: list[MapScore]
    """Of two for the same map, the later one counts."""
    valleys: Valleys | None = None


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
    assumptions: dict[str, dict[str, str]]
    """Tables by their titles."""
    provenance: dict[str, str]
    terrain: Terrain | None
    hazard: HazardContent | None
    sections: list[Section]


def _marked(hazard: HazardSummary) -> list[ExposedPlace]:
    return [place for each in hazard.exposure.values() for place in each.most_exposed[:_MARKED_PLACES]][:_MOST_ROWS]


def _hazard_drawings(hazard: HazardContent, units: str | None, terrain: Terrain | None) -> dict[str, Drawing]:
    summary, maps = hazard.summary, hazard.main_maps.isel(years=0, threshold=0)
    around = terrain, summary.sites, _marked(summary)
    title = words.chance_title(summary.years[0], summary.thresholds[0], units and words.shortened(units, 20))
    figures = {"chance": partial(chance_figure, maps["probability"], title, *around)}
    if "probability_upper" in maps:
        figures["cases"] = partial(cases_figure, maps, terrain)
    if "return_level" in maps:
        titles = [f"Exceeded once in {words.period(years)}" for years in maps["return_period"].values.tolist()]
        figures["return_level"] = partial(level_figure, maps["return_level"], titles, *around)
    if "level" in maps:
        titles = [f"Exceeded with a chance of {100 * (1 - quantile):.3g}%" for quantile in maps["quantile"].values]
        figures["level"] = partial(level_figure, maps["level"], titles, *around)
    return {name: partial(_with_valleys, drawing, hazard.valleys) for name, drawing in figures.items()}


def _with_valleys(drawing: Drawing, valleys: Valleys | None) -> Figure:
    figure = drawing()
    if valleys:
        draw_valleys(figure, valleys)
    return figure


def drawings(content: Content) -> dict[str, Drawing]:
    """The figures that `render` needs. They take most of its time, and can be drawn side by side."""
    found = quality_drawings(content.scores, content.validation_maps, content.validation_counts, content.terrain)
    return found | (_hazard_drawings(content.hazard, content.units, content.terrain) if content.hazard else {})


def _scenery(hazard: HazardContent, units: str | None, terrain: Terrain | None) -> Json:
    """What the viewer needs besides the maps."""
    scenery: Json = {
        "units": words.shortened(units or "", 40),
        "ramps": {
            kind: mpl.colormaps[name](np.linspace(0.1, 0.95, 64), bytes=True)[:, :3].tolist()
            for kind, name in RAMPS.items()
        },
        "scales": {"chances": CHANCES, "rare": RARE, "logClasses": LOG_CLASSES, "unmodelled": GREY},
        "valleys": pack_valleys(hazard.valleys) if hazard.valleys else [],
    }
    if terrain:
        shade = np.nan_to_num(255 * hillshade(terrain, hazard.all_maps.place.get("geographic", False)))
        scenery["terrain"] = {"extent": terrain.extent, "shape": shade.shape, "greys": pack_array(shade.astype("u1"))}
    return scenery


def _marks(findings: Findings, most: int) -> list[Json]:
    sites = [(each.name, getattr(each.place, "position", []), "site") for each in findings.places if each.is_site]
    exposed = [(place.name, place.position, "exposed") for place in _marked(findings.hazard)]
    return [
        {"name": words.shortened(name, 32), "x": position[0], "y": position[1], "kind": kind}
        for name, position, kind in (*sites[:most], *exposed[:most])
        if position and np.isfinite(position).all()
    ]


class _Views:
    """The parts of the page that follow the switches. Each is written for every choice, and shows its first."""

    def __init__(self, **counts: int) -> None:
        self.counts = counts
        self.parts: list[Json] = []

    def varying(self, *switches: str, caller: Callable[..., str]) -> Markup:
        texts = [caller(*choice) for choice in product(*(range(self.counts[name]) for name in switches))]
        self.parts.append({"switches": switches, "texts": texts if len(texts) > 1 else None})
        return Markup('<div data-view="{}">{}</div>').format(len(self.parts) - 1, texts[0])

    def packed(self) -> str:
        return pack_json(self.parts)


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def render(content: Content, figures: dict[str, Picture]) -> str:
    """Under `MOST_BYTES`: the maps are coarsened, and then the lists cut short, until the page measures so."""
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    shown: dict[str, Any] = vars(content) | {
        "figures": figures,
        "picture": is_picture(content.validation_maps["rmse"]),
        "worst": sorted(content.scores.by_run, key=lambda entry: -(entry.rmse or 0))[:_WORST_RUNS],
        "style": Markup(_asset("page.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    images = [*figures.values(), *(image for section in content.sections for image in section.images)]
    periods = thresholds = 1
    if hazard := content.hazard:
        summary = hazard.summary
        scenery = _scenery(hazard, content.units, content.terrain)
        room = MOST_BYTES - _TEXT_BYTES - sum(map(len, images)) - len(str(scenery))
        atlas = atlas_of(hazard.all_maps, min(_MOST_MAP_BYTES, room))
        shown |= {
            "hazard": summary,
            "main_maps": hazard.main_maps,
            "valleys": hazard.valleys,
            "axes": {dim: labels for own in hazard.all_maps.axes.values() for dim, labels in own.items()},
            "atlas": atlas.packed | scenery,
            "findings": Findings(summary, atlas.main, hazard.map_scores, located(summary)),
        }
        periods, thresholds = len(summary.years), len(summary.thresholds)
    rows = int(np.clip(_ROWS_IN_ALL_VIEWS // (periods * thresholds), _FEW, _MOST_ROWS))
    # Of a table that follows the switches, of places with charts, and of any other list.
    limits = {
        "most": rows,
        "cards": min(_MOST_CARDS, _CARDS_IN_ALL_VIEWS // (periods + thresholds)),
        "listed": _MOST_ROWS,
    }
    while True:
        page = _filled(shown | limits | {"views": _Views(period=periods, threshold=thresholds)}, images)
        if len(page.encode()) <= MOST_BYTES or max(limits.values()) == 1:
            return page
        limits = {name: max(1, limit // 2) for name, limit in limits.items()}


@cache
def _templates() -> jinja2.Environment:
    def finished(value: Any) -> Any:
        return words.shortened(value, _LONGEST_TEXT) if type(value) is str and len(value) > _LONGEST_TEXT else value

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=finished,
    )
    filters: list[Any] = [words.percent, words.number, words.points, words.amount, words.period, words.how_often]
    environment.filters |= {each.__name__: each for each in (*filters, words.level, words.shortened, words.quantity)}
    environment.filters["named"] = lambda name: Markup("<bdi>{}</bdi>").format(words.shortened(name))
    environment.globals |= {"cases": cases, "causes": causes, "charts": charts, "case_titles": CASES, "marks": _marks}
    return environment


def compile_templates() -> None:
    for asset in resources.files(__package__).iterdir():
        if asset.name.endswith(".html"):
            _templates().get_template(asset.name)


def _filled(shown: dict[str, Any], images: list[str]) -> str:
    keys: dict[str, dict[str, str]] = {image: image.key for image in images if isinstance(image, Picture)}
    page = _templates().get_template("page.html").render(shown)
    return re.sub(r'<img [^>]*?src="([^"]+)"[^>]*>', lambda image: image[0] + _key_line(keys.get(image[1])), page)


def _key_line(key: dict[str, str] | None) -> str:
    entries = [f"{number} <bdi>{html.escape(text)}</bdi>" for text, number in (key or {}).items()]
    return f'<p class="caption">{"; ".join(entries)}</p>' if entries else ""
