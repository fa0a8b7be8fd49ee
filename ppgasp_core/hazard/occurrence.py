"""From one event to a period of them, for events that come as a Poisson process (GB Lemma 4.1)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from .distributions import CASES, Array


@dataclass(frozen=True)
class Rate:
    """Events a year: known, or with a gamma posterior of this mean and shape."""

    mean: float
    shape: float | None = None

    def chance(self, event_probability: Array, years: float) -> Array:
        """Of at least one exceedance: 1 − exp(−λTp), averaged over λ."""
        expected = self.mean * years * event_probability
        return -np.expm1(-expected if self.shape is None else -self.shape * np.log1p(expected / self.shape))

    def chance_slope(self, event_probability: Array, years: float) -> Array:
        expected = self.mean * years * event_probability
        damping = 1 if self.shape is None else 1 + expected / self.shape
        return self.mean * years * (1 - self.chance(event_probability, years)) / damping

    def tail_for(self, quantile: float, years: float) -> float:
        """The event probability at which the period's largest value has this quantile. From 1 on: no event."""
        expected = -np.log(quantile) if self.shape is None else self.shape * (quantile ** (-1 / self.shape) - 1)
        return float(expected / (self.mean * years))

    def tail_once_in(self, years: float) -> float:
        """The event probability of a value with this return period."""
        return 1 / (years * self.mean)

    def quantile(self, probability: Array | float) -> Array:
        if self.shape is None:
            return np.full(np.shape(probability), self.mean)
        return gammaincinv(self.shape, probability) * self.mean / self.shape

    def cases(self) -> Array:
        """Even quantiles in a fixed shuffled order, to pair with the cases of the input distributions."""
        return self.quantile((np.random.default_rng(0).permutation(CASES) + 0.5) / CASES)
