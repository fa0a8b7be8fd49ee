"""A correlation with a long and a short scale, of inputs that are first mixed by a learned shear.

R = (1 − s) M₅₂(|T₁Δu|) + s M₃₂(|T₂Δu|) with Tₘ = diag(spans/rangesₘ)(I + A), where u is the inputs scaled by their
spans. Flows depend on combinations such as wave height plus tide, which no product of kernels can follow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import expit, logit

from ..arrays import CACHED_VALUES, Array, blocks
from ..dimensions import Dimensions, unrolled
from .functions import Kernel, Matern32, Matern52
from .interface import Parameters, Pull

_KERNELS: tuple[Kernel, Kernel] = Matern52(), Matern32()
_START_RANGE, _START_SHORT_RANGE, _START_SHORT_SHARE, _START_NUGGET = 2.0, 2 / 3, 0.05, 1e-3


@dataclass(frozen=True)
class TwoScales:
    """`Parameters.ranges` are the long ranges. `shape` is log(span/short range) of each, logit s, and then A."""

    lows: Array
    """Taken off the inputs: zero for those on a log scale."""
    spans: Array
    dimensions: Dimensions
    runs: int
    extend: Callable[[Array], Array] = np.asarray
    """Appends any inputs that are computed from the user's."""

    @cached_property
    def _owners(self) -> Array:
        """The input behind each coordinate: a periodic one is a point on a circle, and has two."""
        return np.repeat(np.arange(len(self.dimensions)), [dimension.size for dimension in self.dimensions])

    @cached_property
    def _shear_places(self) -> Array:
        """A is zero on its diagonal, and left out where it would have more entries than there are runs."""
        size = len(self._owners)
        return ~np.eye(size, dtype=bool) & (size * (size - 1) <= self.runs)

    @property
    def sheared(self) -> bool:
        return bool(self._shear_places.any())

    def start(self) -> Parameters:
        short = np.full(len(self.spans), -np.log(_START_SHORT_RANGE))
        shape = np.concatenate([short, [logit(_START_SHORT_SHARE)], np.zeros(self._shear_places.sum())])
        return Parameters(_START_RANGE * self.spans, _START_NUGGET, shape)

    def short_share(self, parameters: Parameters) -> float:
        return float(expit(parameters.shape[len(self.spans)]))

    def _unit(self, x: Array) -> Array:
        return unrolled(self.extend(x) - self.lows, self.dimensions, self.spans)

    def _scales(self, parameters: Parameters) -> list[tuple[float, Array, Array]]:
        """For each scale: its share, the diagonal's entries and T."""
        inputs, share = len(self.spans), self.short_share(parameters)
        shear = np.eye(len(self._owners))
        shear[self._shear_places] = parameters.shape[inputs + 1 :]
        pairs = (1 - share, self.spans / parameters.ranges), (share, np.exp(parameters.shape[:inputs]))
        return [(part, inverse[self._owners], inverse[self._owners, None] * shear) for part, inverse in pairs]

    def coordinates(self, x: Array, parameters: Parameters) -> Array:
        return self._unit(x) @ self._scales(parameters)[0][2].T

    def between(self, a: Array, b: Array, parameters: Parameters, share: float = 1.0) -> Array:
        a, b, result = self._unit(a) / share, self._unit(b) / share, np.zeros((len(a), len(b)))
        for kernel, (part, _, mixing) in zip(_KERNELS, self._scales(parameters), strict=True):
            one, other = a @ mixing.T, b @ mixing.T
            for rows in blocks(len(a), CACHED_VALUES // len(b)):
                result[rows] += part * kernel.value(cdist(one[rows], other))
        return result

    def last_steepness(self, parameters: Parameters) -> float:
        """The variance of the process's derivative by the last input: −c''(0) along it."""
        scales = zip((5 / 3, 3), self._scales(parameters), strict=True)
        total = sum(bend * part * np.sum(mixing[:, -1] ** 2) for bend, (part, _, mixing) in scales)
        return float(total / self.spans[-1] ** 2)

    def among(self, x: Array) -> Callable[[Parameters], tuple[Array, Pull]]:
        return partial(self._with_pull, self._unit(x))

    def _with_pull(self, unit: Array, parameters: Parameters) -> tuple[Array, Pull]:
        scales = self._scales(parameters)
        distances = [pdist(unit @ mixing.T) for _, _, mixing in scales]
        values = [kernel.value(t) for kernel, t in zip(_KERNELS, distances, strict=True)]
        share = scales[1][0]

        def pull(by_pair: Array) -> Array:
            by_range, by_shear = [], np.zeros(self._shear_places.shape)
            for kernel, t, value, (part, inverse, mixing) in zip(_KERNELS, distances, values, scales, strict=True):
                # ∂c/∂T = (c'/t) T ΔuΔuᵀ, and the weighted sum of ΔuΔuᵀ over the pairs is a graph Laplacian's form.
                weights = squareform(part * by_pair * value * kernel.log_slope(t) / np.maximum(t * t, 1e-300))
                by_mixing = mixing @ ((unit.T * weights.sum(axis=1)) @ unit - unit.T @ weights @ unit)
                by_range.append(np.bincount(self._owners, (by_mixing * mixing).sum(axis=1)))
                by_shear += by_mixing * inverse[:, None]
            by_share = share * (1 - share) * by_pair @ (values[1] - values[0])
            return np.concatenate([*by_range, [by_share], by_shear[self._shear_places]])

        return (1 - share) * values[0] + share * values[1], pull
