"""Numbers and names as the page writes them."""

from math import isfinite, isnan
from typing import Any


def shortened(text: str, most: int = 120) -> str:
    """On one line. The end is kept too, as that is often where long names differ."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - most // 4 - 1]}…{text[-(most // 4) :]}"


def quantity(value: float, units: str | None) -> str:
    return f"{value:g} {units}" if units else f"{value:g}"


def period(years: float) -> str:
    return f"{years:,.10g} year{'s' * (years != 1)}"


def chance_title(years: float, threshold: float, units: str | None) -> str:
    return f"Chance of more than {quantity(threshold, units)} in {period(years)}"


def percent(share: float | None) -> str:
    """Never rounds a small chance to none, or a large one to certainty."""
    if share is None or isnan(share):
        return "–"
    if 0 < share < 0.01:
        return "< 0.0001%" if share < 1e-6 else f"{100 * share:.2g}%"
    return "> 99.9%" if 0.999 < share < 1 else f"{share:.0%}" if share in (0, 1) else f"{share:.1%}"


def amount(value: float | None) -> str:
    """Three digits, or all those before the point."""
    if value is None or isnan(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def level(value: float | None) -> str:
    return "–" if value is None or isnan(value) else f"{value:.4g}" if abs(value) < 100 else f"{value:,.2f}"


def how_often(rate: float) -> str:
    if rate <= 0 or not isfinite(1 / rate):
        return "not in any simulated event"
    return f"{amount(rate)} a year" if rate >= 1 else f"once in {amount(float(f'{1 / rate:.3g}'))} years"


def points(gap: float | None, sign: str = "") -> str:
    return "–" if gap is None else f"{100 * gap:{sign}.2f} points"


def number(value: Any) -> str:
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
