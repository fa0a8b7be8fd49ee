"""The user's own prior, as a map from the unit cube to the inputs. In the cube it is uniform, and needs no density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gp.arrays import Array
from ..hazard.sampling import Sampler
from .box import Box, sobol_points

_EDGE = 1e-12
_DRAWS = 8192


@dataclass(frozen=True)
class Prior:
    sampler: Sampler
    box: Box
    periods: Array
    """Zero for an input that has none."""
    free: Array

    def inputs(self, unit: Array) -> Array:
        return self._at(np.where(self.wraps, unit % 1, unit))

    def _at(self, unit: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.sampler.at(np.clip(unit, _EDGE, 1 - _EDGE), lambda _: False).x

    @cached_property
    def wraps(self) -> Array:
        """The cube's coordinates whose two ends are neighbouring directions."""
        wraps = np.zeros(self.sampler.dimensions, bool)
        first, last = self._at(np.outer([0.01, 0.99], np.ones(len(wraps))))
        for part, own in zip(self.sampler.parts, self.sampler.columns, strict=True):
            column = self.box.names.index(part.names[0])
            if part.distribution.dimensions and (period := self.periods[column]):
                wraps[own.start] = (first[column] - last[column]) % period < period / 4
        return wraps

    def shares(self, x: Array) -> Array:
        """Where the inputs lie in their ranges, from 0 to 1."""
        along = np.where(
            self.periods > 0, (x - self.box.low) % np.where(self.periods, self.periods, 1), x - self.box.low
        )
        return along / (self.box.high - self.box.low)

    def beyond(self, x: Array) -> Array:
        """Samples × inputs: where the prior is cut."""
        return (np.abs(self.shares(x) - 0.5) > 0.5 + 1e-9) & self.free

    @cached_property
    def draws(self) -> Array:
        """Before the cut."""
        return self._at(sobol_points(_DRAWS, self.sampler.dimensions, 0))

    def unwrapped(self, x: Array) -> Array:
        """With directions around their mean, so that quantiles and deviations make sense."""
        x = x.copy()
        for column in np.flatnonzero(self.free & (self.periods > 0)):
            period, low = self.periods[column], self.box.low[column]
            mean = np.angle(np.exp(2j * np.pi * x[:, column] / period).mean()) * period / (2 * np.pi)
            start = low + (mean - low) % period - period / 2
            x[:, column] = start + (x[:, column] - start) % period
        return x

    @cached_property
    def widths(self) -> Array:
        """For each input, the share of its range that a uniform prior of the same variance would span."""
        kept = self.unwrapped(self.draws[~self.beyond(self.draws).any(axis=1)])
        return np.sqrt(12) * kept.std(axis=0) / (self.box.high - self.box.low)
