"""Correlation functions of one scaled distance, t = distance / range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import gammaln, kve

from ..arrays import Array


class Kernel(Protocol):
    def value(self, t: Array) -> Array:
        """c(t), with c(0) = 1."""

    def log_slope(self, t: Array) -> Array:
        """t c'(t) / c(t): the derivative of log c by the log inverse range."""


class Matern52:
    """(1 + s + s²/3) exp(−s), s = √5 t."""

    def value(self, t: Array) -> Array:
        s = 5**0.5 * t
        return (1 + s * (1 + s / 3)) * np.exp(-s)

    def log_slope(self, t: Array) -> Array:
        s = 5**0.5 * t
        return -s * s * (1 + s) / (3 + s * (3 + s))


class Matern32:
    """(1 + s) exp(−s), s = √3 t."""

    def value(self, t: Array) -> Array:
        s = 3**0.5 * t
        return (1 + s) * np.exp(-s)

    def log_slope(self, t: Array) -> Array:
        s = 3**0.5 * t
        return -s * s / (1 + s)


@dataclass(frozen=True)
class PowerExponential:
    """exp(−t^roughness)."""

    roughness: float

    def value(self, t: Array) -> Array:
        return np.exp(-(t**self.roughness))

    def log_slope(self, t: Array) -> Array:
        return -self.roughness * t**self.roughness


@dataclass(frozen=True)
class Matern:
    """2^(1−ν)/Γ(ν) s^ν K_ν(s), s = √(2ν) t, for any smoothness ν."""

    smoothness: float

    def _scaled(self, t: Array) -> Array:
        # Nearer zero the Bessel function overflows, and the correlation is one to rounding.
        return np.maximum(np.sqrt(2 * self.smoothness) * t, 10.0 ** (-150 / max(self.smoothness, 1)))

    def value(self, t: Array) -> Array:
        order, s = self.smoothness, np.minimum(self._scaled(t), 1e4)
        return np.minimum(np.exp((1 - order) * np.log(2) - gammaln(order) + order * np.log(s) - s) * kve(order, s), 1)

    def log_slope(self, t: Array) -> Array:
        s = np.minimum(self._scaled(t), 1e4)
        return -s * kve(self.smoothness - 1, s) / kve(self.smoothness, s)


@dataclass(frozen=True)
class RationalQuadratic:
    """(1 + t²)^(−decay)."""

    decay: float

    def value(self, t: Array) -> Array:
        return (1 + t * t) ** -self.decay

    def log_slope(self, t: Array) -> Array:
        return -2 * self.decay * t * t / (1 + t * t)


class Spherical:
    """1 − 3t/2 + t³/2 below t = 1, and zero beyond."""

    def value(self, t: Array) -> Array:
        t = np.minimum(t, 1)
        return (1 - t) ** 2 * (1 + t / 2)

    def log_slope(self, t: Array) -> Array:
        t = _inside(t)
        return -3 * t * (1 + t) / ((1 - t) * (2 + t))


def _inside(t: Array) -> Array:
    """Beyond a compact kernel's support nothing changes with the range, just as at zero distance."""
    return np.where(t < 1 - 1e-4, t, 0)


class Bohman:
    """(1 − t) cos πt + sin(πt)/π below t = 1, and zero beyond (Kaufman et al. 2011, equation 7)."""

    def value(self, t: Array) -> Array:
        left = np.pi * np.maximum(1 - t, 0)
        return (np.sin(left) - left * np.cos(left)) / np.pi

    def log_slope(self, t: Array) -> Array:
        t = _inside(t)
        return -np.pi * t * (1 - t) * np.sin(np.pi * t) / self.value(t)


@dataclass(frozen=True)
class TruncatedPower:
    """(1 − t^inner)^outer below t = 1, and zero beyond (their equation 8)."""

    inner: float = 1.5
    outer: float = 2.0

    def value(self, t: Array) -> Array:
        return (1 - np.minimum(t, 1) ** self.inner) ** self.outer

    def log_slope(self, t: Array) -> Array:
        power = _inside(t) ** self.inner
        return -self.inner * self.outer * power / (1 - power)
