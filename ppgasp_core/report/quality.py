"""Figures that show how far the emulator can be trusted."""

from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtri

from ..results.validation import MapScore, Scores
from .drawing import (
    BLUE,
    ORANGE,
    Colours,
    Drawing,
    Terrain,
    add_colour_bar,
    draw_field,
    draw_series,
    field_figure,
    is_picture,
    new_figure,
    positions,
    styled,
    with_units,
)
from .lettering import code_points, make_legible

_MOST_CURVES, _SMALLEST_CHANCE = 6, 1e-3


def quality_drawings(
    scores: Scores, maps: xr.Dataset, counts: xr.Dataset, terrain: Terrain | None
) -> dict[str, Drawing]:
    units = maps["rmse"].attrs.get("units")
    reliability: dict[str, Drawing] = {"reliability": partial(_reliability, scores.maps, units)} if scores.maps else {}
    return reliability | {
        "examples": partial(_examples, scores, maps, terrain, units),
        "maps": partial(_error_maps, scores, maps, terrain, units),
        "agreement": partial(_agreement, scores, counts, units),
        "residuals": partial(_residuals, counts),
    }


@styled()
def quality_figures(scores: Scores, maps: xr.Dataset, counts: xr.Dataset) -> dict[str, Figure]:
    """For a notebook, which has no key to the words that no font can draw."""
    figures = {name: drawing() for name, drawing in quality_drawings(scores, maps, counts, None).items()}
    for figure in figures.values():
        make_legible(figure, code_points)
    return figures


def _reliability(maps: list[MapScore], units: str | None) -> Figure:
    """For the first period: cells grouped by their mapped chance, on even axes and on ones that show small chances."""
    figure, panels = new_figure(10.5, 3.8, 2)
    shown = [entry for entry in maps if entry.years == maps[0].years][:_MOST_CURVES]
    for axes, scale, title in zip(panels, ("linear", "log"), ("Reliability of the map", "Small chances"), strict=True):
        axes.plot([0, _SMALLEST_CHANCE, 1], [0, _SMALLEST_CHANCE, 1], color="grey", linewidth=1)
        for entry, marker in zip(shown, "osD^v<", strict=False):
            points = [each.mapped for each in entry.reliability], [each.simulated for each in entry.reliability]
            axes.plot(*points, marker=marker, markersize=4, label=f"above {entry.threshold:.3g} {units or ''}")
        limits = (0 if scale == "linear" else _SMALLEST_CHANCE, 1.02)
        axes.set(xlim=limits, ylim=limits, xscale=scale, yscale=scale, title=title)
        axes.set(xlabel="Mapped chance", ylabel="The simulator's, in the same cells")
        axes.minorticks_off()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    panels[0].legend(title="Above the line, the map is too low", loc="upper left")
    return figure


def _error_maps(scores: Scores, maps: xr.Dataset, terrain: Terrain | None, units: str | None) -> Figure:
    figure, panels = field_figure(maps["rmse"], 2, 10.5)
    held = Colours(mpl.colormaps["cividis"], Normalize(max(0, 2.5 * scores.level - 1.7), 1), "Share of runs")
    layers = (
        (
            "rmse",
            "Typical error (RMSE)",
            Colours.spanning(maps["rmse"].values, "magma_r", with_units("Error", units)),
        ),
        ("coverage", f"Runs inside the {scores.level:.0%} interval", held),
    )
    for axes, (name, title, colours) in zip(panels, layers, strict=True):
        add_colour_bar(
            figure,
            axes,
            draw_field(axes, maps[name], colours, terrain if name == "rmse" else None, True),
            colours,
        )
        axes.set_title(title)
    return figure


def _examples(scores: Scores, maps: xr.Dataset, terrain: Terrain | None, units: str | None) -> Figure:
    """The emulator's outline over the simulator's field (GB Figure 2)."""
    true, predicted = maps["example_true"], maps["example_predicted"]
    figure, panels = field_figure(true[0], len(true), min(10.5, 5 * len(true)))
    overlaps = {entry.run: entry.overlap for entry in scores.by_run}
    middle = len(scores.thresholds) // 2
    colours, drawn = Colours.stepped(true.values, "Blues", with_units("Simulator", units)), None
    for axes, real, guess in zip(panels, true, predicted, strict=True):
        run = str(real["example"].item())
        title = f"Run {run[:20]}"
        if not is_picture(real):
            draw_series(axes, real, BLUE, "simulator")
            draw_series(axes, guess, ORANGE, "emulator", second=True)
            panels[0].legend()
        else:
            drawn = draw_field(axes, real, colours, terrain, True)
            threshold = scores.thresholds[middle] if scores.thresholds else float(np.nanmedian(true))
            _outline(axes, real, threshold, "black", "-")
            _outline(axes, guess, threshold, ORANGE, "--")
            if scores.thresholds and overlaps[run][middle] is not None:
                title += f": overlap {overlaps[run][middle]:.0%}"
        axes.set_title(title)
    if drawn is not None:
        add_colour_bar(figure, panels, drawn, colours)
        lines = [Line2D([], [], color="black"), Line2D([], [], color=ORANGE, linestyle="--")]
        names = [f"{who} at {threshold:.3g} {units or ''}" for who in ("simulator", "emulator")]
        figure.legend(lines, names, loc="outside lower center", ncols=2)
    return figure


def _outline(axes: Any, field: xr.DataArray, threshold: float, colour: str, dashes: str) -> None:
    known = np.isfinite(field.values)
    if not known.any() or not field.values[known].min() < threshold < field.values[known].max():
        return
    y, x = positions(field)
    style = {"levels": [threshold], "colors": colour, "linestyles": dashes, "linewidths": 1.1, "zorder": 5}
    if min(field.shape) > 1:
        axes.contour(x, y, field.values, **style)


def _agreement(scores: Scores, counts: xr.Dataset, units: str | None) -> Figure:
    figure, (pairs, levels) = new_figure(10.5, 3.8, 2)
    values, count = counts["true_value"].values, counts["pair_count"].values.T
    drawn = pairs.pcolormesh(
        values,
        values,
        np.where(count > 0, count, np.nan),
        norm=LogNorm(1, max(10, count.max())),
        cmap="viridis",
    )
    figure.colorbar(drawn, ax=pairs, label="Values", format="{x:,.0f}").minorticks_off()
    pairs.axline((values[0], values[0]), slope=1, color=ORANGE, linewidth=1)
    pairs.set(
        title="Predicted against true",
        xlabel=with_units("Simulator", units),
        ylabel=with_units("Emulator", units),
    )

    classes = scores.by_level
    names = [f"≤ {entry.up_to:.3g}" if entry.up_to is not None else f"> {entry.above:.3g}" for entry in classes]
    bars = levels.bar(range(len(classes)), [entry.coverage for entry in classes], color=BLUE, tick_label=names)
    levels.bar_label(bars, fmt="{:.0%}", label_type="center", color="white")
    levels.axhline(scores.level, color=ORANGE, label=f"promised: {scores.level:.0%}")
    levels.set(title="Coverage by predicted level", xlabel=with_units("Prediction", units), ylim=(0, 1.12))
    levels.yaxis.set_major_formatter(PercentFormatter(1))
    levels.legend(loc="upper right")
    return figure


def _residuals(counts: xr.Dataset) -> Figure:
    figure, (histogram, quantiles) = new_figure(10.5, 3.4, 2)
    centres, count = counts["residual"].values, counts["residual_count"].values
    step, total = centres[1] - centres[0], max(1, count.sum())
    histogram.stairs(count / total / step, np.append(centres, centres[-1] + step) - step / 2, fill=True, color=BLUE)
    histogram.plot(centres, np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), color=ORANGE, label="standard normal")
    histogram.set(
        title="Standardised residuals, without dry values",
        xlabel="(true − predicted) / standard deviation",
        xlim=(-6, 6),
    )
    histogram.legend()
    below = np.cumsum(count)[:-1] / total
    shown = (count[:-1] > 0) & (below < 1)
    quantiles.plot(ndtri(below[shown]), (centres[:-1] + step / 2)[shown], ".", color=BLUE)
    quantiles.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    quantiles.set(title="Q-Q plot", xlabel="Normal quantile", ylabel="Residual quantile")
    return figure
