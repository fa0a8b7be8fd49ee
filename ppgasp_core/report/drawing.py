"""Draws a field in the way that suits it: a map, a series or bars."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, LightSource, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..geometry import Geometry
from ..grid_mapping import in_degrees
from ..results.hazard import ExposedPlace, Site
from .labels import add_labels
from .lettering import make_legible
from .words import shortened

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#9aa5b1"
METRES_IN_A_DEGREE = 111_195
_MOST_BARS, _MOST_LABELS = 40, 30
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_STYLE: Any = {
    # Names from the user are text, whatever dollar signs they hold.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    # A title that finds its own height lays out the ticks again.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Terrain:
    """Elevations with rows from the north, and their (west, east, south, north) edges."""

    elevation: Any
    extent: tuple[float, float, float, float]


@dataclass(frozen=True)
class Colours:
    cmap: Any
    norm: Any
    label: str
    faint_below: float | None = None
    """Lower values are left clear, so that the terrain shows."""
    ticks: Any = None
    tick_format: Any = None

    @classmethod
    def classes(cls, edges: Any, name: str, label: str, tick_format: Any = None) -> "Colours":
        cmap = ListedColormap(mpl.colormaps[name](np.linspace(0.1, 0.95, len(edges) - 1)))
        return cls(cmap, BoundaryNorm(edges, cmap.N, clip=True), label, edges[0], edges, tick_format)

    @classmethod
    def stepped(cls, values: Any, name: str, label: str) -> "Colours":
        """Steps of 1, 2, 5 for fields that start at zero, whose thin edges matter as much as their peaks."""
        even = cls.spanning(values, name, label)
        if even.faint_below is None:
            return even
        steps = np.outer(10.0 ** np.arange(-3, 2), (1, 2, 5)).ravel() * 10 ** np.floor(np.log10(even.norm.vmax))
        return cls.classes(steps[: np.searchsorted(steps, even.norm.vmax) + 1][-9:], name, label, "{x:g}")

    @classmethod
    def spanning(cls, values: Any, name: str, label: str) -> "Colours":
        known = np.asarray(values)[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        return cls(
            mpl.colormaps[name],
            Normalize(low, high if high > low else low + 1),
            label,
            1e-38 if low == 0 else None,
        )


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def new_figure(width: float, height: float, columns: int = 1, rows: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


class Picture(str):
    """A data URI."""

    key: dict[str, str]
    """For words that no font here can draw, the number that stands for them. The reader's browser can."""


def data_uri(figure: Figure) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    key: dict[str, str] = {}
    figure.set_dpi(110)
    canvas = FigureCanvasAgg(figure)
    with styled():
        make_legible(figure, lambda words: key.setdefault(words, f"[{len(key) + 1}]"))
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    buffer = io.BytesIO()
    # Not reduced to a palette: that can move a cell's colour into the next class.
    image.save(buffer, "PNG")
    picture = Picture("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode())
    picture.key = key
    return picture


Drawing = Callable[[], Figure]
"""It may be sent to a worker."""


@styled()
def drawn(drawing: Drawing) -> Picture:
    return data_uri(drawing())


def with_units(label: str, units: str | None) -> str:
    return f"{label} ({units})" if units else label


def is_picture(field: xr.DataArray) -> bool:
    return field.ndim == 2


def field_figure(field: xr.DataArray, columns: int, width: float) -> tuple[Figure, Any]:
    """A figure with the proportions of the field."""
    geometry, ratio = Geometry.of(field), 0.85 if field.ndim == 2 else 0.5 if columns == 1 else 0.9
    if geometry.position_names:
        north, east = (
            np.ptp(np.nan_to_num(field[name].values, nan=float(field[name].min()))) for name in geometry.position_names
        )
        ratio = float(np.clip(north / (east or 1), 0.35, 1.25))
    margin = 1.6 if columns == 1 and is_picture(field) else 0.9
    return new_figure(width, (width / columns - margin) * ratio + 0.8, columns)


def draw_field(axes: Any, field: xr.DataArray, colours: Colours, terrain: Terrain | None, plain: bool = False) -> Any:
    """Returns what a colour bar needs, or None for a series or bars. `plain` leaves the coordinates out."""
    if not is_picture(field):
        draw_series(axes, field, BLUE)
        axes.set_ylabel(colours.label)
        return None
    geometry, values = Geometry.of(field), field.values
    shown = values if colours.faint_below is None else np.where(values >= colours.faint_below, values, np.nan)
    style = {"cmap": colours.cmap, "norm": colours.norm, "alpha": 0.8 if terrain else 1.0, "zorder": 2}
    y, x = positions(field)
    if terrain:
        shade = hillshade(terrain, in_degrees(geometry))
        axes.imshow(shade, extent=terrain.extent, cmap="gray", vmin=0, vmax=1, interpolation="bilinear", zorder=0)
    grid = {"origin": "lower", "extent": (*_edges(x), *_edges(y)), "interpolation": "nearest"}
    axes.imshow(np.where(np.isnan(values), 1.0, np.nan), cmap=ListedColormap([GREY]), zorder=2, **grid)
    drawn = axes.imshow(shown, **grid, **style)
    axes.set(xlim=sorted(_edges(x)), ylim=sorted(_edges(y), reverse=not geometry.position_names))
    _frame(axes, field, geometry, plain)
    return drawn


def positions(field: xr.DataArray) -> tuple[Any, Any]:
    names = Geometry.of(field).position_names
    if names:
        return field[names[0]].values.astype(float), field[names[1]].values.astype(float)
    return np.arange(field.shape[0], dtype=float), np.arange(field.shape[1], dtype=float)


def _edges(centres: Any) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def draw_series(axes: Any, field: xr.DataArray, colour: str, label: str | None = None, second: bool = False) -> None:
    dim = field.dims[0]
    along = field[dim].values
    numeric = along.dtype.kind in "iufM"
    if len(along) <= _MOST_BARS and not (numeric and dim in field.coords and len(along) > 8):
        places = np.arange(len(along))
        if second:
            axes.plot(places, field.values, "D", color=colour, label=label)
        else:
            axes.bar(places, field.values, color=colour, label=label, alpha=0.75)
        axes.set_xticks(places, [str(name)[:20] for name in along], rotation=45 if len(along) > 6 else 0)
    else:
        axes.plot(
            along if numeric else np.arange(len(along)),
            field.values,
            "--" if second else "-",
            color=colour,
            label=label,
        )
    axes.set_xlabel(with_units(str(dim), field[dim].attrs.get("units")))


def hillshade(terrain: Terrain, geographic: bool) -> Any:
    """Greys from 0 for black to 1 for white, and NaN where the elevation is not known."""
    from scipy.ndimage import distance_transform_edt

    west, east, south, north = terrain.extent
    metres = METRES_IN_A_DEGREE if geographic else 1
    (rows, columns), unknown = terrain.elevation.shape, ~np.isfinite(terrain.elevation)
    if unknown.all():
        return np.full(unknown.shape, np.nan)
    # Any one height in the gaps would make cliffs, beside which the real slopes look flat.
    nearest = distance_transform_edt(unknown, return_distances=False, return_indices=True)
    shade = LightSource(315, 45).hillshade(
        terrain.elevation[tuple(nearest)], dx=metres * (east - west) / columns, dy=metres * (north - south) / rows
    )
    return np.where(unknown, np.nan, np.clip(0.9 + 0.55 * (shade - np.median(shade[~unknown])), 0.4, 1))


def _frame(axes: Any, field: xr.DataArray, geometry: Geometry, plain: bool) -> None:
    axes.spines[:].set_visible(True)
    names = geometry.position_names
    if plain:
        axes.set(xticks=[], yticks=[])
    else:
        north, east = names or field.dims
        labels = [with_units(str(name), field[name].attrs.get("units")) for name in (north, east)]
        axes.set(ylabel=labels[0], xlabel=labels[1])
        axes.xaxis.set_major_locator(MaxNLocator(5))
    if names is None:
        axes.set_aspect("equal" if 0.2 < field.shape[0] / field.shape[1] < 5 else "auto")
        return
    narrowing = np.cos(np.radians(np.mean(axes.get_ylim()))) if in_degrees(geometry) else 1.0
    axes.set_aspect(1 / narrowing)
    metres = (
        METRES_IN_A_DEGREE * narrowing
        if in_degrees(geometry)
        else {"m": 1, "metre": 1, "km": 1000}.get(str(geometry.coords[names[1]].attrs.get("units")))
    )
    if metres and not plain:
        _draw_scale(axes, metres)


def _draw_scale(axes: Any, metres_per_unit: float) -> None:
    width = abs(np.diff(axes.get_xlim())[0]) * metres_per_unit
    power = 10 ** np.floor(np.log10(width / 4))
    length = power * max(step for step in (1, 2, 5) if step * power <= width / 4)
    marks = {"transform": axes.transAxes, "path_effects": _HALO, "zorder": 6, "color": "black"}
    axes.plot([0.05, 0.05 + length / width], [0.04, 0.04], linewidth=2, solid_capstyle="butt", **marks)
    axes.text(
        0.05 + length / width / 2,
        0.052,
        f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m",
        ha="center",
        **marks,
    )
    axes.text(0.96, 0.97, "▲\nN", ha="center", va="top", **marks)


def mark_sites(axes: Any, sites: dict[str, Site], exposed: Sequence[ExposedPlace] = ()) -> None:
    """Where there is no room for every name, the first ones have it."""
    west, east = sorted(axes.get_xlim())

    def on_map(x: float) -> float:
        """A mesh's longitudes are drawn in one piece, which may be a turn from its own."""
        return min((x + turn for turn in (0, -360, 360)), key=lambda turned: not west <= turned <= east)

    named = []
    for marker, places in (
        ("o", [(name, site.position) for name, site in sites.items()]),
        ("D", [(place.name, place.position) for place in exposed]),
    ):
        points = [(shortened(name, 32), (on_map(at[0]), at[1])) for name, at in places if at]
        x, y = np.reshape([point for _, point in points], (-1, 2)).T
        axes.plot(x, y, marker, color="black", markeredgecolor="white", markersize=5.5, zorder=7)
        named.append(points[:_MOST_LABELS])
    add_labels(axes, named, fontsize=8, bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1})


def add_colour_bar(figure: Figure, axes: Any, drawn: Any, colours: Colours) -> None:
    if drawn is not None:
        figure.colorbar(
            drawn, ax=axes, label=colours.label, ticks=colours.ticks, format=colours.tick_format, shrink=0.8
        ).minorticks_off()
