"""Distributions of the simulator's inputs, each a map from uniform numbers to weighted values."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Array = NDArray[Any]

CASES = 200
"""Posterior draws of learned parameters that the low and high maps range over."""
_TAIL_STRETCH = 3


@dataclass(frozen=True)
class Draws:
    values: Array
    """Samples × the inputs that the distribution covers."""
    weights: Array | float = 1.0
    case_ratios: Array | None = None
    """Samples × cases: the density under each draw of the learned parameters, over the predictive one."""


class Distribution(Protocol):
    @property
    def dimensions(self) -> int:
        """How many uniform numbers a sample takes."""

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        """With `weighted`, rare values may be drawn more often and weighted down."""


@dataclass(frozen=True)
class Fixed:
    value: float
    dimensions = 0

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        return Draws(np.full((len(uniform), 1), self.value))


@dataclass(frozen=True)
class ByQuantile:
    """A frozen scipy.stats distribution between two of its upper-tail probabilities."""

    frozen: Any
    above_low: float = 1.0
    above_high: float = 0.0
    tail: str = "none"
    lowest: float = -np.inf
    dimensions = 1

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        beyond, weights = 1 - uniform[:, 0], np.ones(len(uniform))
        if weighted and self.tail == "both":
            weights, beyond = 6 * beyond * (1 - beyond), np.clip(beyond**2 * (3 - 2 * beyond), 1e-300, 1 - 1e-15)
        elif weighted and self.tail != "none":
            weights = _TAIL_STRETCH * beyond ** (_TAIL_STRETCH - 1)
            beyond = beyond**_TAIL_STRETCH if self.tail == "upper" else 1 - np.maximum(beyond**_TAIL_STRETCH, 1e-15)
        return Draws(self.frozen.isf(self.above_high + beyond * (self.above_low - self.above_high))[:, None], weights)


@dataclass(frozen=True)
class VonMises:
    mean: float
    concentration: float
    period: float
    dimensions = 1

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        reach = min(np.pi, 12 / np.sqrt(max(self.concentration, 1e-12)))
        edges = np.linspace(-reach, reach, 4097)
        mass = np.cumsum(np.exp(self.concentration * (np.cos((edges[1:] + edges[:-1]) / 2) - 1)))
        angles = np.interp(uniform, np.append(0, mass / mass[-1]), edges)
        return Draws((self.mean + angles * self.period / (2 * np.pi)) % self.period)


@dataclass(frozen=True)
class Log10Pareto:
    """10^x is Pareto above 10^low, so x − low is exponential with rate shape × ln 10."""

    shapes: Array
    """One known shape, or posterior draws of it."""
    low: float
    high: float = np.inf

    @property
    def dimensions(self) -> int:
        return 1 + (len(self.shapes) > 1)

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        rates, width = self.shapes * np.log(10), self.high - self.low
        if not weighted:
            excess, proposal = (
                _exponential(uniform[:, 0], rates[_pick(uniform[:, -1], len(rates))], width),
                None,
            )
        elif np.median(rates) * width < 10:
            # Even in log volume: the few large flows that make the map get most of the samples.
            excess, proposal = uniform[:, 0] * width, np.full(len(uniform), 1 / width)
        else:
            slow = np.median(rates) / _TAIL_STRETCH
            excess = _exponential(uniform[:, 0], slow, width)
            proposal = _exponential_density(excess, slow, width)
        densities = _exponential_density(excess[:, None], rates, width)
        predictive = densities.mean(axis=1)
        ratios = densities[:, :CASES] / predictive[:, None] if len(rates) > 1 else None
        return Draws(self.low + excess[:, None], 1.0 if proposal is None else predictive / proposal, ratios)


def _exponential(uniform: Array, rate: Any, width: float) -> Array:
    return -np.log1p(uniform * np.expm1(-rate * width)) / rate


def _exponential_density(excess: Array, rate: Any, width: float) -> Array:
    return rate * np.exp(-rate * excess) / -np.expm1(-rate * width)


def _pick(uniform: Array, count: int) -> Array:
    return np.minimum((uniform * count).astype(int), count - 1)


@dataclass(frozen=True)
class FrictionLaw:
    """log10 tan δ = intercept + slope × given + N(0, sd²), with δ in degrees, then clipped."""

    lines: Array
    """Rows of (intercept, slope, sd): one known law, or posterior draws."""
    low: float = 0.0
    high: float = 90.0

    @property
    def dimensions(self) -> int:
        return 1 + (len(self.lines) > 1)

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        assert given is not None
        intercept, slope, sd = self.lines[_pick(uniform[:, -1], len(self.lines))].T
        log_tangent = intercept + slope * given + sd * ndtri(uniform[:, 0])
        angle = np.clip(np.degrees(np.arctan(10**log_tangent)), self.low, self.high)
        if len(self.lines) == 1:
            return Draws(angle[:, None])
        intercept, slope, sd = self.lines.T
        densities = np.exp(-0.5 * ((log_tangent[:, None] - intercept - slope * given[:, None]) / sd) ** 2) / sd
        return Draws(angle[:, None], 1.0, densities[:, :CASES] / densities.mean(axis=1, keepdims=True))


@dataclass(frozen=True)
class Rows:
    """The user's own samples of one or more inputs, drawn a whole row at a time."""

    values: Array
    weights: Array
    dimensions = 1

    def draw(self, uniform: Array, given: Array | None, weighted: bool) -> Draws:
        shares = self.weights / self.weights.sum()
        # Half by weight and half evenly: neither heavy rows nor rare large events are missed.
        proposal = (shares + 1 / len(shares)) / 2 if weighted else shares
        rows = np.minimum(np.searchsorted(np.cumsum(proposal), uniform[:, 0], side="right"), len(shares) - 1)
        return Draws(self.values[rows], shares[rows] / proposal[rows])


class Categories(Rows):
    """Unlike a table's rows, these are not a sample of something finer."""
