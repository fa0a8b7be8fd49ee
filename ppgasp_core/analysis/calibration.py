"""The posterior of a simulator's inputs, given measurements of its output (Gu and De Oliveira 2025, section 3).

measurement = emulator(inputs) + its error + discrepancy(position) + noise, in the output's own units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from ..gp.arrays import Array, blocks
from ..gp.kernels.functions import Matern52
from ..gp.prediction.intervals import local_weights
from ..gp.prediction.model import Cells
from ..gp.solvers.interface import Matrix
from .box import Box
from .calibration_prior import Prior

_SCALING = 2.0
"""n/λ of the scaled GaSP, with Gu and Wang's λ = n/2."""


@dataclass(frozen=True)
class Measurements:
    values: Array
    sd: Array | None
    """None if the noise is to be estimated."""
    positions: Array
    """Measurements × coordinates, each scaled by the extent of the field."""


@dataclass(frozen=True)
class Calibration:
    """A point is the free inputs' shares of their ranges, or `prior`'s cube, then the logarithms of `extra_names`."""

    cells: Cells
    measured: Measurements
    box: Box
    fixed: dict[str, float]
    discrepancy: str
    unshared: float = 0.2
    """The part of the emulator's variance that is each cell's own, as few nearby runs tell the correlations."""
    temperature: float = 1.0
    """The likelihood is raised to one over this."""
    prior: Prior | None = None
    """None is uniform over the box."""

    @cached_property
    def free(self) -> Array:
        return np.array([name not in self.fixed for name in self.box.names])

    @property
    def wraps(self) -> Array:
        """For each of a point's coordinates that give the inputs, whether it is a circle."""
        return self.prior.wraps if self.prior else self.box.wraps[self.free]

    @property
    def dimensions(self) -> int:
        return len(self.wraps)

    @property
    def extra_names(self) -> list[str]:
        return ["noise_sd"] * (self.measured.sd is None) + ["discrepancy_sd", "discrepancy_range"] * (
            self.discrepancy != "none"
        )

    @cached_property
    def size(self) -> float:
        """The scale of the priors on noise and discrepancy."""
        return float(self.measured.values.std() or np.abs(self.measured.values).max() or 1)

    def inputs(self, points: Array) -> Array:
        if self.prior:
            return self.prior.inputs(points[:, : self.dimensions])
        unit = np.zeros((len(points), len(self.free)))
        unit[:, self.free] = points[:, : self.free.sum()]
        return np.where(self.free, self.box.scaled(unit), [self.fixed.get(name, 0) for name in self.box.names])

    def event_inputs(self, points: Array) -> Array:
        """Points × events × inputs."""
        return self.inputs(points)[:, None]

    def own(self, values: Array) -> Array:
        """From … × events × measurements, each measurement's value in its own event."""
        return values[..., 0, :]

    def extras(self, points: Array) -> dict[str, Array]:
        columns = zip(self.extra_names, points[:, self.dimensions :].T, strict=True)
        return {name: np.exp(logs) * (self.size if name.endswith("sd") else 1) for name, logs in columns}

    @cached_property
    def errors(self) -> Array:
        """Runs × measurements: the standardised leave-one-out errors, on the transformed scale."""
        solver, errors = self.cells.model.solver, np.zeros((len(self.cells.latent), len(self.cells.fixed)))
        errors[:, self.cells.varying] = solver.residuals(self.cells.latent) * np.sqrt(solver.precision)[:, None]
        return errors

    def between_events(self, extras: dict[str, Array]) -> Array:
        """The factor in the discrepancy's correlation between measurements that is due to their events."""
        return np.ones((1, 1, 1))

    def _correlations(self, extras: dict[str, Array]) -> tuple[Array, Array]:
        """The discrepancy's correlation R·T between the measurements, and T."""
        distances = cdist(self.measured.positions, self.measured.positions)
        plain = Matern52().value(distances / extras["discrepancy_range"][:, None, None]) * self.between_events(extras)
        identity = np.eye(plain.shape[-1])
        # The scaled GaSP, R − R(R + (n/λ)I)⁻¹R, makes large discrepancies less likely, so inputs explain more.
        damping = (
            _SCALING * np.linalg.inv(plain + _SCALING * identity) if self.discrepancy == "scaled_gasp" else identity
        )
        return plain @ damping, damping

    def noise_and_discrepancy(self, points: Array) -> Array:
        """The covariance of the measurements about the simulator."""
        extras, count = self.extras(points), len(self.measured.values)
        if self.discrepancy == "none":
            covariance = np.zeros((len(points), count, count))
        else:
            correlations = self._correlations(extras)[0]
            covariance = extras["discrepancy_sd"][:, None, None] ** 2 * correlations
        noise = extras["noise_sd"][:, None] if self.measured.sd is None else self.measured.sd
        np.einsum("wii->wi", covariance)[:] += noise**2 + 1e-12 * self.size**2
        return covariance

    def means(self, points: Array) -> Array:
        return self.cells.predict(self.inputs(points), ["mean"], 0.95)["mean"]

    def emulated(self, points: Array) -> tuple[Array, Array]:
        """The emulator's mean at the measurements, and the covariance of its error."""
        x = self.inputs(points)
        found = self.cells.predict(x, ["mean", "variance"], 0.95)
        near = local_weights(self.cells.model.solver, x, np.ones(len(x)))
        return found["mean"], error_covariance(self.errors, near, found["variance"], self.unshared)

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        mean, covariance = self.emulated(points)
        covariance += self.noise_and_discrepancy(points)
        return self.measured.values - mean, covariance

    def log_density(self, points: Array) -> Array:
        squares, log_determinants = _normal_terms(*self._gaps(points))
        values = self._log_prior(points) - (log_determinants + squares) / (2 * self.temperature)
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def misfit(self, points: Array) -> float:
        """The root mean square of the whitened gaps at the best point: near one or less if the model explains them."""
        best = points[[self.log_density(points).argmax()]]
        return float(np.sqrt(_normal_terms(*self._gaps(best))[0][0] / len(self.measured.values)))

    def spacing(self, name: str) -> float:
        """The usual distance between measurements, for the prior of the range with this name."""
        return len(self.measured.values) ** (-1 / max(1, self.measured.positions.shape[1]))

    def _log_prior(self, points: Array) -> Array:
        """Uniform inputs, half-Cauchy deviations, and the jointly robust prior on the discrepancy's range."""
        total = np.zeros(len(points))
        for name, logs in zip(self.extra_names, points[:, self.dimensions :].T, strict=True):
            spacing = self.spacing(name)
            total += logs - np.log1p(np.exp(2 * logs)) if name.endswith("sd") else -1.2 * logs - spacing * np.exp(-logs)
        return total

    def predictor(self, points: Array) -> "FieldPredictor":
        if self.discrepancy == "none":
            return FieldPredictor(self.inputs(points), self.measured.positions, np.empty(0), np.empty(0))
        (gaps, covariance), extras = self._gaps(points), self.extras(points)
        pulls = self._correlations(extras)[1] @ np.linalg.solve(covariance, gaps[..., None])
        return FieldPredictor(
            self.inputs(points),
            self.measured.positions,
            extras["discrepancy_range"],
            pulls[..., 0] * extras["discrepancy_sd"][:, None] ** 2 * self.between_events(extras)[:, 0],
        )


def error_covariance(errors: Array, near: Matrix, variance: Array, unshared: float) -> Array:
    """For each row of `near` and `variance`, a covariance in which cells err together as they did for nearby runs."""
    near = near if isinstance(near, np.ndarray) else near.toarray()
    covariance = (errors.T * near[:, None, :]) @ errors
    scales = np.sqrt((1 - unshared) * variance) / np.sqrt(np.maximum(np.einsum("wii->wi", covariance), 1e-300))
    covariance *= scales[:, None]
    covariance *= scales[:, :, None]
    np.einsum("wii->wi", covariance)[:] = variance
    return covariance


def _normal_terms(gaps: Array, covariances: Array) -> tuple[Array, Array]:
    """gᵀC⁻¹g and log |C| for each row; infinite where C cannot be factored. Overwrites the covariances."""
    white, pivots = np.full((2, *gaps.shape), np.inf)
    for row, covariance in enumerate(covariances):
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            white[row], pivots[row] = lapack.dtrtrs(factor, gaps[row], lower=True)[0], factor.diagonal()
    return np.sum(white**2, axis=1), 2 * np.log(pivots).sum(axis=1)


@dataclass(frozen=True)
class FieldPredictor:
    """The posterior mean of the real field, averaged over a few draws."""

    x: Array
    positions: Array
    ranges: Array
    pulls: Array

    def of(self, cells: Cells, positions: Array) -> dict[str, Array]:
        simulated = cells.predict(self.x, ["mean"], 0.95)["mean"].mean(axis=0)
        discrepancy = 0 * np.abs(simulated)
        for some in blocks(len(positions) if len(self.ranges) else 0, 1024):
            distances = cdist(positions[some], self.positions)
            discrepancy[some] += np.mean(
                [
                    Matern52().value(distances / length) @ pull
                    for length, pull in zip(self.ranges, self.pulls, strict=True)
                ],
                axis=0,
            )
        field = simulated + discrepancy
        floor = cells.ground if cells.model.transform.floored else -np.inf
        return {"field": np.maximum(field, floor), "discrepancy": discrepancy}
