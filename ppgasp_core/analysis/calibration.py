"""The posterior of a simulator's inputs, given measurements of its output (Gu and De Oliveira 2025, section 3).

measurement = emulator(inputs) + its error + discrepancy(position) + noise, in the output's own units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..gp.arrays import Array, blocks
from ..gp.kernels.functions import Matern52
from ..gp.prediction.intervals import local_weights
from ..gp.prediction.model import Cells
from .box import Box, sobol_points

WALKERS = 32
_STARTS = 4096
_UNSHARED_ERROR = 0.2
"""The part of the emulator's variance taken as each cell's own, as few nearby runs tell the correlations."""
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
    """A point is the free inputs as shares of their ranges, then the logarithms of `extra_names`."""

    cells: Cells
    measured: Measurements
    box: Box
    fixed: dict[str, float]
    discrepancy: str

    @cached_property
    def free(self) -> Array:
        return np.array([name not in self.fixed for name in self.box.names])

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
        unit = np.zeros((len(points), len(self.free)))
        unit[:, self.free] = points[:, : self.free.sum()]
        return np.where(self.free, self.box.scaled(unit), [self.fixed.get(name, 0) for name in self.box.names])

    def extras(self, points: Array) -> dict[str, Array]:
        columns = zip(self.extra_names, points[:, self.free.sum() :].T, strict=True)
        return {name: np.exp(logs) * (self.size if name.endswith("sd") else 1) for name, logs in columns}

    @cached_property
    def _errors(self) -> Array:
        solver, errors = self.cells.model.solver, np.zeros((len(self.cells.latent), len(self.cells.fixed)))
        errors[:, self.cells.varying] = solver.residuals(self.cells.latent) * np.sqrt(solver.precision)[:, None]
        return errors

    def _emulated(self, x: Array) -> tuple[Array, Array]:
        """The mean, and a covariance in which cells err together as they did for the nearby runs."""
        found = self.cells.predict(x, ["mean", "variance"], 0.95)
        near = local_weights(self.cells.model.solver, x, np.ones(len(x)))
        near = near if isinstance(near, np.ndarray) else near.toarray()
        shared = (self._errors.T * near[:, None, :]) @ self._errors
        scales = np.sqrt(found["variance"] / np.maximum(np.einsum("wii->wi", shared), 1e-300))
        covariance = (1 - _UNSHARED_ERROR) * shared * scales[:, None] * scales[:, :, None]
        np.einsum("wii->wi", covariance)[:] = found["variance"]
        return found["mean"], covariance

    def _correlations(self, ranges: Array) -> tuple[Array, Array]:
        """The discrepancy's correlation R·T between the measurements, and T."""
        plain = Matern52().value(cdist(self.measured.positions, self.measured.positions) / ranges[:, None, None])
        identity = np.eye(plain.shape[-1])
        # The scaled GaSP, R − R(R + (n/λ)I)⁻¹R, makes large discrepancies less likely, so inputs explain more.
        damping = (
            _SCALING * np.linalg.inv(plain + _SCALING * identity) if self.discrepancy == "scaled_gasp" else identity
        )
        return plain @ damping, damping

    def _gaps(self, points: Array) -> tuple[Array, Array]:
        mean, covariance = self._emulated(self.inputs(points))
        extras = self.extras(points)
        noise = extras["noise_sd"][:, None] if self.measured.sd is None else self.measured.sd
        np.einsum("wii->wi", covariance)[:] += noise**2 + 1e-12 * self.size**2
        if self.discrepancy != "none":
            covariance += (
                extras["discrepancy_sd"][:, None, None] ** 2 * self._correlations(extras["discrepancy_range"])[0]
            )
        return self.measured.values - mean, covariance

    def log_density(self, points: Array, low: Array, high: Array) -> Array:
        allowed = ((low <= points) & (points <= high)).all(axis=1)
        values = np.full(len(points), -np.inf)
        if allowed.any():
            gaps, covariance = self._gaps(points[allowed])
            solved = np.linalg.solve(covariance, gaps[..., None])[..., 0]
            values[allowed] = (
                self._log_prior(points[allowed])
                - (np.linalg.slogdet(covariance)[1] + np.sum(gaps * solved, axis=1)) / 2
            )
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def misfit(self, points: Array) -> float:
        """The root mean square of the whitened gaps: near one if the model can explain the measurements."""
        gaps, covariance = self._gaps(points)
        return float(np.sqrt(np.mean(gaps * np.linalg.solve(covariance, gaps[..., None])[..., 0])))

    def _log_prior(self, points: Array) -> Array:
        """Uniform inputs, half-Cauchy deviations, and the jointly robust prior on the discrepancy's range."""
        total = np.zeros(len(points))
        spacing = len(self.measured.values) ** (-1 / max(1, self.measured.positions.shape[1]))
        for name, logs in zip(self.extra_names, points[:, self.free.sum() :].T, strict=True):
            total += logs - np.log1p(np.exp(2 * logs)) if name.endswith("sd") else -1.2 * logs - spacing * np.exp(-logs)
        return total

    def sample(self, steps: int, seed: int) -> Array:
        """Walkers × steps × parameters, after a warm-up as long."""
        import emcee

        random, inputs, extras = np.random.default_rng([seed, 14]), int(self.free.sum()), len(self.extra_names)
        low, high = np.array([0.0] * inputs + [-9.0] * extras), np.array([1.0] * inputs + [4.0] * extras)
        starts = sobol_points(_STARTS, inputs + extras, [seed, 15])
        starts[:, inputs:] = 3 * starts[:, inputs:] - 3
        fits = np.concatenate([self.log_density(starts[rows], low, high) for rows in blocks(_STARTS, 4 * WALKERS)])
        walkers = starts[np.argsort(-fits)[: max(WALKERS, 4 * len(low))]]
        for column in np.flatnonzero(self.box.wraps[self.free]):
            # Cut the circle opposite the best start, so that the posterior does not straddle the cut.
            low[column], high[column] = walkers[0, column] - 0.5, walkers[0, column] + 0.5
            walkers[:, column] = low[column] + (walkers[:, column] - low[column]) % 1
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1.0), 0.1), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(
            len(walkers), len(low), self.log_density, moves=moves, args=(low, high), vectorize=True
        )
        sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
        state = sampler.run_mcmc(walkers, steps // 2, store=False)
        # A walker stranded in a mode that is many thousand times less likely would never leave it.
        stranded = state.log_prob < state.log_prob.max() - 10 - 2 * len(low)
        good = state.coords[~stranded]
        state.coords[stranded] = np.clip(
            random.choice(good, stranded.sum()) + random.normal(0, 1e-4, (stranded.sum(), len(low))), low, high
        )
        state = sampler.run_mcmc(state.coords, steps // 2, store=False, skip_initial_state_check=True)
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        return np.swapaxes(sampler.get_chain(), 0, 1)

    def predictor(self, points: Array) -> "FieldPredictor":
        if self.discrepancy == "none":
            return FieldPredictor(self.inputs(points), self.measured.positions, np.empty(0), np.empty(0))
        (gaps, covariance), extras = self._gaps(points), self.extras(points)
        pulls = self._correlations(extras["discrepancy_range"])[1] @ np.linalg.solve(covariance, gaps[..., None])
        return FieldPredictor(
            self.inputs(points),
            self.measured.positions,
            extras["discrepancy_range"],
            pulls[..., 0] * extras["discrepancy_sd"][:, None] ** 2,
        )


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
        return {"field": np.maximum(field, 0) if cells.model.transform.floored else field, "discrepancy": discrepancy}
