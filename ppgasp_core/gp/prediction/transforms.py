"""Monotone transforms of the output, and the moments of a normal sent back through them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from ...errors import InputError
from ..arrays import Array
from .floor import Floor

_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Transform:
    """Maps depths above the floor to latent values. For most outputs the depth is the output itself."""

    name: str
    floored: bool
    """The depth is never negative, so neither is a prediction."""
    scale: float = 1.0
    """log1p is log(1 + y/scale)."""
    dry: Floor = Floor()  # noqa: RUF009 (it is frozen)

    @classmethod
    def for_output(cls, name: str, lowest: float, scale: float = 1.0) -> "Transform":
        if name == "log" and lowest <= 0:
            cure = '"none"' if lowest < 0 else '"log1p" or "sqrt"'
            kind = "negative values" if lowest < 0 else "zeros"
            raise InputError(
                f'model.transform: "log" needs outputs above zero, but the runs hold {kind} '
                f"(lowest {lowest:g}). Use {cure}."
            )
        if (name == "sqrt" and lowest < 0) or (name == "log1p" and lowest <= -1):
            raise InputError(
                f'model.transform: "{name}" cannot take the negative values in the runs (lowest {lowest:g}). '
                'Use "none", or declare that value as no-data with runs.nodata_value.'
            )
        return cls(name, bool(lowest >= 0), scale)

    @property
    def floor(self) -> float:
        """The latent value at and below which the output is zero."""
        return 0.0 if self.floored and self.name != "log" else -np.inf

    def forward(self, y: Array) -> Array:
        y = np.asarray(y, dtype=float)
        if self.name == "log1p":
            return np.log1p(y / self.scale)
        return {"none": np.asarray, "sqrt": np.sqrt, "log": np.log}[self.name](y)  # type: ignore[operator]

    def latent(self, y: Array) -> Array:
        """Of all the runs of some cells."""
        return self.forward(self.dry.depths(y))

    def threshold(self, y: Array) -> Array:
        """The latent values to exceed for the depth to exceed y: minus infinity where it always does."""
        y = np.asarray(y, dtype=float)
        with np.errstate(invalid="ignore", divide="ignore"):
            latent = self.forward(y)
        return np.where(np.isnan(latent) | (self.floored & (y < 0)), -np.inf, latent)

    def inverse(self, latent: Array) -> Array:
        if self.floor == 0:
            latent = np.maximum(latent, 0)
        if self.name == "none":
            return latent
        if self.name == "sqrt":
            return latent * latent
        return self.scale * np.expm1(latent) if self.name == "log1p" else np.exp(latent)

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Mean and variance of inverse(Z) for normal Z."""
        first, variance = self._unfloored_moments(mean, sd)
        if self.floor == 0:
            # Beyond eight deviations from the floor, one side of it holds all the probability.
            near = np.abs(mean) < 8 * sd
            first, variance = (np.where(mean > 0, moment, 0.0) for moment in (first, variance))
            low_first, low_second = self._floored_moments(mean[near], sd[near])
            first[near] = np.maximum(low_first, 0)
            variance[near] = np.maximum(low_second - low_first**2, 0)
        return first, variance

    def _unfloored_moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        spread = sd * sd
        if self.name == "none":
            return mean, spread
        if self.name == "sqrt":
            return mean * mean + spread, 2 * spread * (2 * mean * mean + spread)
        with np.errstate(over="ignore"):
            centre = np.exp(mean + spread / 2)
            variance = np.expm1(spread) * centre**2
        if self.name == "log":
            return centre, variance
        return self.scale * np.expm1(mean + spread / 2), self.scale**2 * variance

    def _floored_moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The first two raw moments, from those of a normal above zero."""
        z = mean / sd
        above = ndtr(z)
        if self.name == "log1p":
            return self._floored_log1p_moments(mean, sd, above)
        first, second, _, fourth = _partial_moments(mean, sd, above, 2 if self.name == "none" else 4)
        return (first, second) if self.name == "none" else (second, fourth)

    def _floored_log1p_moments(self, mean: Array, sd: Array, above: Array) -> tuple[Array, Array]:
        def partial_exp(power: int) -> Array:
            exponent = power * mean + (power * sd) ** 2 / 2 + log_ndtr(mean / sd + power * sd)
            return np.exp(np.minimum(exponent, _LARGEST_EXPONENT))

        once = partial_exp(1)
        first, second = once - above, partial_exp(2) - 2 * once + above
        # Those differences cancel for a narrow normal, where the series of expm1 is exact enough.
        narrow = sd < 1e-4
        m1, m2, m3, m4 = _partial_moments(mean[narrow], sd[narrow], above[narrow], 4)
        first[narrow], second[narrow] = m1 + m2 / 2 + m3 / 6, m2 + m3 + 7 * m4 / 12
        return self.scale * first, self.scale**2 * second


def _partial_moments(mean: Array, sd: Array, above: Array, most: int) -> list[Array]:
    """E[Zʳ; Z > 0] for r = 1..4, by mᵣ = μ mᵣ₋₁ + (r−1) σ² mᵣ₋₂. Those past `most` repeat the last."""
    spread = sd * sd
    moments = [above, mean * above + sd * np.exp(-0.5 * mean * mean / spread) / np.sqrt(2 * np.pi)]
    for order in range(2, most + 1):
        moments.append(mean * moments[-1] + (order - 1) * spread * moments[-2])
    return (moments + [moments[-1]] * 2)[1:5]
