"""The part of the input space that the runs cover."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True)
class DesignRange:
    """For each input, low to high. A periodic input covers an arc, or its whole circle."""

    low: Array
    high: Array
    periods: tuple[float | None, ...]

    @classmethod
    def of(cls, x: Array, periods: tuple[float | None, ...]) -> "DesignRange":
        limits = [_arc(c, p) if p else (c.min(), c.max()) for c, p in zip(x.T, periods, strict=True)]
        low, high = np.array(limits, dtype=float).T
        return cls(low, high, periods)

    def outside(self, x: Array) -> Array:
        """Samples × inputs: whether each value lies beyond the runs."""
        slack = 1e-9 * (self.high - self.low)
        x = self._unwrapped(x)
        return (x < self.low - slack) | (x > self.high + slack)

    def clip(self, x: Array) -> Array:
        return np.clip(self._unwrapped(x), self.low, self.high)

    def _unwrapped(self, x: Array) -> Array:
        """Periodic values moved by whole turns to lie nearest the covered arc."""
        x = np.array(x, dtype=float)
        for column, period in enumerate(self.periods):
            if period:
                start = (self.low[column] + self.high[column] - period) / 2
                x[:, column] = start + (x[:, column] - start) % period
        return x


def _arc(values: Array, period: float) -> tuple[float, float]:
    angles = np.unique(values % period)
    gaps = np.diff(angles, append=angles[0] + period)
    widest = int(gaps.argmax())
    # Among n random points on a circle, the widest gap exceeds log(1000 n)/n of it once in a thousand.
    if gaps[widest] < period * min(0.5, np.log(1000 * len(angles)) / len(angles)):
        return 0.0, period
    start = angles[(widest + 1) % len(angles)]
    return start, start + period - gaps[widest]
