"""Finds no-data values that a file uses without declaring them, such as -9999."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

_USUAL = (999, 999.9, 9999, 9999.9, 9999.99, 32767, 32768, 65535, 99999, 999999, 9999999, 2**31)
_HUGE = (*(10.0**power for power in range(9, 39)), 9.969209968386869e36, 3.4028235e38, 1.7976931348623157e308)
_MARKERS = np.array([*_USUAL, *_HUGE])
_GAP = 4


def _looks_like_marker(value: float) -> bool:
    return bool((np.abs(abs(value) / _MARKERS - 1) < 2e-7).any() or 3.4e38 <= abs(value) < 3.403e38)


@dataclass
class Extremes:
    """The range of some values, with suspicious ends kept apart from the rest."""

    low: float = np.inf
    high: float = -np.inf
    suspects: list[float] = field(default_factory=list)

    def add(self, values: Any) -> None:
        low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
        if suspects := [end for end in {low, high} if _looks_like_marker(end)]:
            self.suspects = sorted({*self.suspects, *suspects})
            others = values[~np.isin(values, suspects)]
            if others.size:
                self.add(others)
        elif not np.isnan(low):
            self.low, self.high = min(self.low, low), max(self.high, high)

    def merge(self, other: "Extremes") -> None:
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.suspects = sorted({*self.suspects, *other.suspects})

    def markers(self) -> list[float]:
        """The suspects that lie far beyond all ordinary values on their side of zero."""
        return [value for value in self.suspects if abs(value) > _GAP * (-self.low if value < 0 else self.high)]

    def span(self) -> tuple[float, float]:
        return min([self.low, *self.suspects]), max([self.high, *self.suspects])
