"""Correlation functions of one scaled distance, t = distance / range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .arrays import Array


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
