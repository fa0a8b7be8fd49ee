"""One scenario on one sheet, which may travel without the rest."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .drawing import Colours, Terrain, add_colour_bar, draw_field, field_figure, styled, with_units
from .hazard_figures import CHANCES
from .lettering import code_points, make_legible

MOST_THRESHOLDS = 6
_COLUMNS, _WIDTH = 3, 12.0


@styled()
def scenario_figure(
    maps: xr.Dataset, level: float, title: str, alarms: list[str], notes: list[str], terrain: Terrain | None
) -> Figure:
    """The median and the bounds on one colour scale, and below them the chances."""
    units = maps["median"].attrs.get("units")
    interval = f"bound of the {100 * level:g}% interval"
    values = {"Median": maps["median"], f"Lower {interval}": maps["lower"], f"Upper {interval}": maps["upper"]}
    rows = [(values, _value_colours(maps, with_units("Value", units)))]
    chances = [
        (f"Chance of more than {float(each['threshold']):.15g} {units or ''}".strip(), each)
        for each in maps.get("probability", [])[:MOST_THRESHOLDS]
    ]
    colours = Colours.classes(CHANCES, "YlOrRd", "Chance", "{x:.0%}")
    rows += [(dict(chances[start : start + _COLUMNS]), colours) for start in range(0, len(chances), _COLUMNS)]

    height = field_figure(maps["median"], _COLUMNS, _WIDTH)[0].get_figheight()
    head, warned, foot = (_lines(texts, width) for texts, width in (([title], 100), (alarms, 110), (notes, 170)))
    heights = [0.05 + 0.24 * len(head), 0.01 + 0.26 * len(warned), *[height] * len(rows), 0.01 + 0.17 * len(foot)]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    top, banner, *bands, bottom = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    top.text(0.5, 0.5, "\n".join(head), ha="center", va="center", size=13)
    if warned:
        banner.set_facecolor("#b00020")
        banner.text(0.5, 0.5, "\n".join(warned), ha="center", va="center", size=11, weight="bold", color="white")
    bottom.text(0.01, 0.5, "\n".join(foot), va="center", size=8)
    for band, (fields, own) in zip(bands, rows, strict=True):
        panels = band.subplots(1, _COLUMNS, sharey=maps["median"].ndim == 1)
        for axes, (name, field) in zip(panels, fields.items(), strict=False):
            drawn = draw_field(axes, field, own, terrain, plain=axes is not panels[0])
            axes.set_title(name)
            if drawn is None and own is colours:
                axes.set_ylim(0, 1.02)
                axes.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in panels[len(fields) :]:
            axes.set_axis_off()
        add_colour_bar(band, panels, drawn, own)
    # There is no page around it to hold a key.
    make_legible(figure, code_points)
    return figure


def _value_colours(maps: xr.Dataset, label: str) -> Colours:
    values = np.array([maps[name].values for name in ("median", "lower", "upper")])
    # Low values are left clear, so a wild upper bound must not set the scale: the median would look dry.
    top = 2 * float(maps["median"].max())
    capped = float(maps["lower"].min()) == 0 and 0 < top < float(maps["upper"].max())
    colours = Colours.stepped(np.minimum(values, top) if capped else values, "viridis_r", label)
    colours.cmap.colorbar_extend = capped and "max"
    return colours


def _lines(texts: list[str], width: int) -> list[str]:
    return [line for text in texts for line in textwrap.wrap(text, width)]
