"""The lines and ticks of the page's small charts, which parts.html draws as SVG."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

LEFT, RIGHT, TOP, BOTTOM = 62, 300, 10, 160
_DECADES = 5
Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Chart:
    line: str
    band: str
    """Between the low and high cases, if there are any."""
    across: Ticks
    up: Ticks
    up_right: Ticks


def _points(x: Any, y: Any) -> str:
    return " ".join(f"{one:.1f},{other:.1f}" for one, other in zip(x.tolist(), y.tolist(), strict=True))


def _even(low: float, high: float, start: float, end: float) -> tuple[Callable[[Any], Any], list[float]]:
    high = high if high > low else low + 1
    ticks = [float(tick) for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    return lambda values: np.interp(values, (low, high), (start, end)), ticks


def _logarithmic(low: int, high: int, start: float, end: float) -> tuple[Callable[[Any], Any], list[float]]:
    """Between two powers of ten. Smaller values fall beyond the start, where the chart is cut off."""

    def place(values: Any) -> Any:
        return start + (end - start) * (np.log10(np.maximum(values, 10.0 ** (low - 2))) - low) / (high - low)

    return place, [10.0**power for power in range(low, high + 1, 1 + (high - low) // 7)]


def _plain(value: float) -> str:
    return f"{value:.6f}".rstrip("0") if 0.99e-5 < value < 1e-3 else f"{value:g}"


def _short(value: float) -> str:
    size, suffix = next((each for each in ((1e9, "bn"), (1e6, "M"), (1e4, "k")) if abs(value) >= each[0]), (1, ""))
    return f"{value / (1e3 if suffix == 'k' else size):.6g}{suffix}"


def curve_chart(along: Sequence[float], cases: Sequence[list[float] | None], as_rate: bool) -> Chart:
    """`cases` are the best estimate and any low and high ones. Rates and small chances get a log axis."""
    order = np.argsort(along)
    values = np.nan_to_num(np.array([case for case in cases if case], float))[:, order]
    x, ticks = _even(min(along), max(along), LEFT, RIGHT)
    across, largest = [(round(x(tick), 1), _short(tick)) for tick in ticks], values.max()
    if as_rate or 0 < largest < 0.1:
        top = int(np.ceil(np.log10(max(largest, 1e-30)))) if largest > 0 else 0
        least = np.floor(np.log10(values[0][values[0] > 0].min(initial=10.0**top)))
        y, ticks = _logarithmic(int(np.clip(least, top - _DECADES, top - 2)), top, BOTTOM, TOP)
    else:
        y, ticks = _even(0, 1, BOTTOM, TOP)
    up = [(round(y(tick), 1), _plain(tick) if as_rate else f"{_plain(100 * tick)}%") for tick in ticks]
    return_periods = [(round(y(tick), 1), _short(1 / tick)) for tick in ticks if as_rate and tick <= 1]
    xs, ys = x(np.sort(along)), y(values)
    band = f"{_points(xs, ys[1])} {_points(xs[::-1], ys[2][::-1])}" if len(ys) == 3 else ""
    return Chart(_points(xs, ys[0]), band, across, up, return_periods)
