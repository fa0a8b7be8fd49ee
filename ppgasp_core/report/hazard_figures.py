"""The hazard maps and the sites' curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..results.hazard import Site
from .drawing import (
    BLUE,
    ORANGE,
    Colours,
    Terrain,
    add_colour_bar,
    draw_field,
    field_figure,
    is_picture,
    mark_sites,
    new_figure,
    styled,
    with_units,
)

_CHANCES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


def _chance_colours(label: str) -> Colours:
    return Colours.classes(_CHANCES, "YlOrRd", label, "{x:.0%}")


def _chance_panel(axes: Any, field: xr.DataArray, colours: Colours, terrain: Terrain | None, plain: bool) -> Any:
    drawn = draw_field(axes, field, colours, terrain, plain)
    if drawn is None:
        axes.set_ylim(0, 1.02)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return drawn


@styled()
def chance_figure(maps: xr.Dataset, title: str, terrain: Terrain | None, sites: dict[str, Site]) -> Figure:
    """One period and threshold."""
    figure, (axes,) = field_figure(maps["probability"], 1, 8)
    colours = _chance_colours("Chance")
    add_colour_bar(figure, axes, _chance_panel(axes, maps["probability"], colours, terrain, False), colours)
    if is_picture(maps["probability"]):
        mark_sites(axes, sites)
    axes.set_title(title)
    return figure


@styled()
def cases_figure(maps: xr.Dataset, terrain: Terrain | None) -> Figure:
    """The low and high cases, where there are any, and the sampling error."""
    cases = {
        f"probability_{side}": title
        for side, title in (("lower", "Low case"), ("upper", "High case"))
        if f"probability_{side}" in maps
    }
    figure, panels = field_figure(maps["probability"], len(cases) + 1, 10.5 if cases else 4.5)
    colours, drawn = _chance_colours("Chance"), None
    for axes, (name, title) in zip(panels, cases.items(), strict=False):
        drawn = _chance_panel(axes, maps[name], colours, terrain, True)
        axes.set_title(title)
    add_colour_bar(figure, panels[:-1], drawn, colours)
    error = 100 * maps["probability_error"]
    colours = Colours.spanning(error.values, "Purples", "Percentage points")
    add_colour_bar(figure, panels[-1], draw_field(panels[-1], error, colours, terrain, True), colours)
    panels[-1].set_title("Sampling error")
    return figure


@styled()
def level_figure(levels: xr.DataArray, terrain: Terrain | None) -> Figure:
    """The quantiles of one period, on one colour scale."""
    count = levels.sizes["quantile"]
    figure, panels = field_figure(levels[0], count, min(10.5, 5.2 * count))
    colours = Colours.stepped(levels.values, "viridis_r", with_units("Largest value", levels.attrs.get("units")))
    for axes, level in zip(panels, levels, strict=True):
        drawn = draw_field(axes, level, colours, terrain, count > 1)
        axes.set_title(f"Exceeded with a chance of {100 * (1 - float(level['quantile'])):.3g}%")
    add_colour_bar(figure, panels, drawn, colours)
    return figure


@styled()
def curves_figure(sites: dict[str, Site], period: int, years: float, units: str | None) -> Figure:
    columns = min(3, len(sites))
    rows = -(-len(sites) // columns)
    figure, panels = new_figure(max(5, 3.5 * columns), 2.8 * rows, columns, rows)
    for axes, (name, site) in zip(panels, sites.items(), strict=False):
        along = np.array(site.thresholds)
        if site.probability_upper:
            band = site.probability_lower[period], site.probability_upper[period]
            axes.fill_between(along, *band, color=BLUE, alpha=0.2, linewidth=0, label="low to high case")
        axes.plot(along, site.probability[period], color=ORANGE, label="best estimate")
        axes.set(
            title=name[:40],
            xlabel=with_units("Threshold", units),
            ylabel=f"Chance in {years:g} years",
            ylim=(0, 1.02),
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    panels[0].legend()
    for axes in panels[len(sites) :]:
        axes.set_visible(False)
    return figure
