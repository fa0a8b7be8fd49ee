"""The page's sections on design, sensitivity, calibration, suggested runs and rival emulators."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..results.analyses import CalibrationSummary, ComparisonSummary, SensitivitySummary, SuggestionSummary
from ..results.rounds import Round
from .drawing import (
    BLUE,
    ORANGE,
    Colours,
    add_colour_bar,
    data_uri,
    draw_field,
    field_figure,
    new_figure,
    styled,
    with_units,
)
from .page import Section

Columns = Mapping[str, Any]
"""Values by input."""
_MOST_PANELS = 4
_MOST_ROWS = 20


def _pairs(runs: Columns, suggested: Columns | None = None) -> list[str]:
    pairs = list(combinations(runs, 2))[:_MOST_PANELS]
    if not pairs:
        return []
    figure, panels = new_figure(min(10.5, 3.5 * len(pairs)), 3.2, len(pairs))
    for axes, (one, other) in zip(panels, pairs, strict=True):
        axes.plot(runs[one], runs[other], ".", color=BLUE, markersize=3)
        if suggested:
            axes.plot(suggested[one], suggested[other], "x", color=ORANGE)
        axes.set(xlabel=one, ylabel=other)
    return [data_uri(figure)]


@styled()
def design_section(runs: Columns, planned: dict[str, tuple[float, float]]) -> Section:
    rows = [
        [name, low, high, float(runs[name].min()), float(runs[name].max())] for name, (low, high) in planned.items()
    ]
    header = ["Input", "Planned from", "to", "Runs from", "to"]
    return Section(
        "Design", "Where the runs lie. The emulator is only as good as its nearest runs.", _pairs(runs), header, rows
    )


@styled()
def sensitivity_section(result: SensitivitySummary, maps: xr.Dataset) -> Section:
    names = sorted(result.inputs, key=lambda name: -result.inputs[name].total)
    images, colours = [], Colours(mpl.colormaps["viridis"], Normalize(0, 1), "Share of variance")
    for kind, title in (("first_order", "alone"), ("total", "in all")):
        shown = maps[kind].sel(input=names[:_MOST_PANELS])
        figure, panels = field_figure(shown[0], len(shown), min(10.5, 4.5 * len(shown)))
        for axes, field in zip(panels, shown, strict=True):
            drawn = draw_field(axes, field, colours, None, True)
            axes.set_title(f"{field['input'].item()}, {title}")
        add_colour_bar(figure, panels, drawn, colours)
        images.append(data_uri(figure))
    text = (
        f"The share of the output's variance (transform: {result.transform}) that each input "
        "causes alone, and in all, with its "
        "interactions. The inputs are taken as independent and uniform over these ranges: any "
        "dependence between them in "
        "nature, or in the hazard's distributions, is ignored. Grey cells never vary."
    )
    rows = [
        [
            name,
            round(result.inputs[name].first_order, 3),
            round(result.inputs[name].total, 3),
            result.inputs[name].low,
            result.inputs[name].high,
        ]
        for name in names
    ]
    return Section("Sensitivity", text, images, ["Input", "Alone", "In all", "From", "To"], rows)


@styled()
def calibration_section(result: CalibrationSummary, draws: Columns, maps: xr.Dataset) -> Section:
    names = [name for name in draws if name in result.parameters][:_MOST_PANELS]
    names += list(result.categories)[: _MOST_PANELS - len(names)]
    histograms, panels = new_figure(min(10.5, 3.5 * len(names)), 2.6, len(names))
    for axes, name in zip(panels, names, strict=True):
        if chances := result.categories.get(name):
            axes.bar(list(chances), list(chances.values()), color=BLUE)
        else:
            axes.hist(draws[name], 40, color=BLUE)
            axes.locator_params(axis="x", nbins=4)
        axes.set(xlabel=name, yticks=[])
    figure, (axes,) = field_figure(maps["field"], 1, 6.5)
    colours = Colours.stepped(
        maps["field"].values, "viridis_r", with_units("Calibrated field", maps["field"].attrs.get("units"))
    )
    add_colour_bar(figure, axes, draw_field(axes, maps["field"], colours, None), colours)
    text = (
        f"The inputs that fit {result.measurements} measurements (discrepancy: "
        f"{result.discrepancy}), and the field that they give. {' '.join(result.remarks() + result.warnings)}"
    )
    rows = [
        [name, entry.median, entry.lower, entry.upper, entry.r_hat, round(entry.effective_size)]
        for name, entry in result.parameters.items()
    ]
    header = ["Parameter", "Median", "95% from", "to", "R-hat", "Effective draws"]
    return Section("Calibration", text, [data_uri(histograms), data_uri(figure)], header, rows)


@styled()
def rounds_figure(rounds: list[Round], until: float | None) -> Figure:
    figure, (axes,) = new_figure(6, 3.2, 1)
    judged = [(each.runs, 100 * each.error) for each in rounds if each.error is not None]
    axes.plot(*zip(*judged, strict=True), "o-", color=BLUE)
    if until:
        axes.axhline(100 * until, color=ORANGE, linestyle="--", label="asked for")
        axes.legend()
    axes.set(xlabel="Runs", ylabel="Estimated map error (percentage points)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def rounds_section(rounds: list[Round], until: float | None) -> Section:
    text = (
        "Runs were added in rounds, where they would improve the map most. The error is that of the worst map, "
        "estimated by predicting each run from the others, and is good to about a factor of two. A sudden drop "
        "counts only once it has lasted a round."
    )
    rows = [[each.runs, each.error and 100 * each.error] for each in rounds[-_MOST_ROWS:]]
    header = ["Runs", "Map error (percentage points)"]
    return Section("How the map improved", text, [data_uri(rounds_figure(rounds, until))], header, rows)


@styled()
def suggestion_section(result: SuggestionSummary, runs: Columns) -> Section:
    curve, titles = (
        result.learning_curve,
        {"rmse": "Typical error (RMSE)", "map_change": "Map's difference from that of all runs"},
    )
    shown = [key for key in titles if key in curve]
    figure, panels = new_figure(5 * len(shown), 3, len(shown))
    for axes, key in zip(panels, shown, strict=True):
        axes.plot(curve["runs"], curve[key], "o-", color=BLUE)
        axes.set(title=titles[key], xlabel="Runs", ylim=(0, None))
    rows = list(map(list, zip(*result.runs.values(), strict=True)))
    text = (
        f"These {len(rows)} runs (crosses; all are in suggested.csv) should cut the {result.aim}'s "
        "uncertainty by about "
        f"{1 - result.uncertainty_left:.0%}. The curves show what fewer runs would have given: if "
        "they still fall steeply, more will help."
    )
    return Section(
        "Next runs", text, [*_pairs(runs, result.runs), data_uri(figure)], list(result.runs), rows[:_MOST_ROWS]
    )


def comparison_sections(result: ComparisonSummary) -> list[Section]:
    sections: list[Section] = []
    for title, table in result.tables.items():
        columns = list(next(iter(table.values())))
        rows = [[name, *(row.get(column) for column in columns)] for name, row in table.items()]
        sections.append(
            Section(f"Comparison: {title.lower()}", "" if sections else result.about, [], ["", *columns], rows)
        )
    return sections
