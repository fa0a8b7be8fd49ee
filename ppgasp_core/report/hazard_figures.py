"""The main hazard maps as figures, for paper and for a browser with scripts off."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..results.hazard import ExposedPlace, Site
from .drawing import (
    Colours,
    Terrain,
    add_colour_bar,
    draw_field,
    field_figure,
    is_picture,
    mark_sites,
    styled,
    with_units,
)

CHANCES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
RARE, LOG_CLASSES = 0.1, 10
"""A map whose chances are all below this has a log scale, in steps of 1, 3, 10."""
RAMPS = {"chance": "YlOrRd", "level": "viridis_r", "share": "PuBu", "error": "Purples"}


def chance_edges(field: xr.DataArray) -> Sequence[float]:
    largest = float(np.fmax.reduce(field.values, axis=None))
    if not 0 < largest < RARE:
        return CHANCES
    steps = np.outer(10.0 ** (np.floor(np.log10(largest)) + np.arange(-6, 2)), (1, 3)).ravel()
    return list(steps[: np.searchsorted(steps, largest) + 1][-LOG_CLASSES - 1 :])


def _as_percent(share: float, _: object) -> str:
    return f"{100 * share:g}%"


def _chance_panels(
    figure: Figure, panels: Any, fields: list[xr.DataArray], edges: Any, terrain: Terrain | None
) -> None:
    colours = Colours.classes(edges, RAMPS["chance"], "Chance", _as_percent)
    for axes, field in zip(panels, fields, strict=True):
        if (drawn := draw_field(axes, field, colours, terrain, len(fields) > 1)) is None:
            axes.set_ylim(0, 1.02 * max(edges[-1], *(float(each.max()) for each in fields)))
            axes.yaxis.set_major_formatter(_as_percent)
    add_colour_bar(figure, panels, drawn, colours)


@styled()
def chance_figure(
    chance: xr.DataArray, title: str, terrain: Terrain | None, sites: dict[str, Site], exposed: Sequence[ExposedPlace]
) -> Figure:
    figure, panels = field_figure(chance, 1, 8)
    _chance_panels(figure, panels, [chance], chance_edges(chance), terrain)
    if is_picture(chance):
        mark_sites(panels[0], sites, exposed)
    panels[0].set_title(title)
    return figure


@styled()
def cases_figure(maps: xr.Dataset, terrain: Terrain | None) -> Figure:
    figure, panels = field_figure(maps["probability"], 2, 9)
    cases = [maps["probability_lower"], maps["probability_upper"]]
    edges = chance_edges(maps["probability"])
    # On the best estimate's scale, continued as far as the high case goes.
    if cases[1].max() > edges[-1]:
        edges = [*edges, chance_edges(cases[1])[-1]]
    _chance_panels(figure, panels, cases, edges, terrain)
    for axes, title in zip(panels, ("Low case", "High case"), strict=True):
        axes.set_title(title)
    return figure


@styled()
def level_figure(
    levels: xr.DataArray,
    titles: list[str],
    terrain: Terrain | None,
    sites: dict[str, Site],
    exposed: Sequence[ExposedPlace],
) -> Figure:
    """Some maps of levels, on one colour scale."""
    figure, panels = field_figure(levels[0], len(levels), 8 if len(levels) == 1 else 10.5)
    colours = Colours.stepped(levels.values, RAMPS["level"], with_units("Level", levels.attrs.get("units")))
    for axes, level, title in zip(panels, levels, titles, strict=True):
        if (drawn := draw_field(axes, level, colours, terrain)) is not None:
            mark_sites(axes, sites, exposed)
        axes.set_title(title)
    add_colour_bar(figure, panels, drawn, colours)
    return figure
