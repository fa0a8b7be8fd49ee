"""The search for the posterior mode of the ranges and the nugget."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ..arrays import Array
from ..kernels.interface import Parameters
from ..space import Space
from .likelihood import Likelihood
from .priors import Prior
from .solver_likelihood import SolverLikelihood

_FLAT = 1e-5
_FLAT_ENOUGH = 5e-3
_LAST_STEPS, _SMALL_GAIN = 20, 0.02


@dataclass(frozen=True)
class Posterior:
    likelihood: Likelihood
    prior: Prior
    space: Space
    observations: float
    """Runs times cells: the scale of the objective."""
    tilt: Array | float = 0.0
    """Multiplies the density by exp(tilt · vector), as a change of variables does."""

    def log_value(self, vector: Array) -> float:
        parameters, likelihood = self.space.parameters(vector), self.likelihood
        value = likelihood.value(parameters) if isinstance(likelihood, SolverLikelihood) else likelihood(parameters)[0]
        return value + self.prior.value(parameters) + float(np.sum(self.tilt * vector))

    def log_density(self, vector: Array) -> tuple[float, Array]:
        parameters = self.space.parameters(vector)
        value, slope = self.likelihood(parameters)
        value += self.prior.value(parameters) + float(np.sum(self.tilt * vector))
        return value, self.space.pull_back(vector, slope + self.prior.gradient(parameters)) + self.tilt


@dataclass(frozen=True)
class Mode:
    parameters: Parameters
    log_posterior: float
    converged: bool
    evaluations: int


def climb(posterior: Posterior, start: Parameters, flat: float = _FLAT) -> Mode:
    """The nearest mode, by L-BFGS-B on the log posterior per observation."""
    space = posterior.space
    if not space.free.any():
        return Mode(space.parameters(np.empty(0)), posterior.log_density(np.empty(0))[0], True, 1)
    low, high = space.bounds()
    seen: list[tuple[float, Array, Array]] = []

    def loss(vector: Array) -> tuple[float, Array]:
        value, slope = posterior.log_density(vector)
        seen.append((value, vector.copy(), slope / posterior.observations))
        # Measured from the first value, so that the output's units cannot change when the search stops.
        return (seen[0][0] - value) / posterior.observations, -seen[-1][2]

    result = minimize(
        loss,
        np.clip(space.vector(start), low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(low, high, strict=True)),
        options={"gtol": flat, "ftol": 1e-12, "maxiter": 300, "maxcor": 20, "maxls": 12},
    )
    value, vector, slope = max(seen, key=lambda entry: entry[0])
    # Rounding in an ill-conditioned R can end a line search at what is a mode all the same.
    uphill = np.abs(np.clip(vector + slope, low, high) - vector).max()
    # A shear that fits well lies in a narrow valley, whose walls stay steep when nothing is left to gain.
    gain = (value - max(entry[0] for entry in seen[: max(1, len(seen) - _LAST_STEPS)])) / posterior.observations
    stalled = space.shape_size > 0 and gain < _SMALL_GAIN
    converged = bool(np.isfinite(value) and (result.success or uphill < _FLAT_ENOUGH or stalled))
    return Mode(space.parameters(vector), value, converged, len(seen))


def best_mode(posterior: Posterior, starts: list[Parameters], flat: float = _FLAT) -> Mode:
    modes = [climb(posterior, start, flat) for start in starts]
    best = max(modes, key=lambda mode: mode.log_posterior)
    return Mode(best.parameters, best.log_posterior, best.converged, sum(mode.evaluations for mode in modes))
