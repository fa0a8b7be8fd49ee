"""How well the ranges and the nugget are known: Laplace approximations, sandwich errors and Metropolis draws.

All work on the search's vector of logarithms.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..arrays import Array
from .optimiser import Mode, Posterior, climb
from .solver_likelihood import FLATTEST, SolverLikelihood

CHAINS = 4
_STEP = 1e-3
_TARGET_ACCEPTANCE = 0.3


def curvature(posterior: Posterior, vector: Array) -> Array:
    """Minus the Hessian of the log density, by differences of its gradient."""
    steps = _STEP * np.eye(len(vector))
    rows = np.array(
        [posterior.log_density(vector - step)[1] - posterior.log_density(vector + step)[1] for step in steps]
    )
    return (rows + rows.T) / (4 * _STEP)


def _covariance(posterior: Posterior, mode: Mode) -> Array:
    bend = curvature(posterior, posterior.space.vector(mode.parameters))
    if np.linalg.eigvalsh(bend).min() <= 0:
        raise InputError(
            "model.estimator: the posterior has no rounded peak, so a Laplace approximation does not apply. "
            'Use "metropolis" or "posterior_mode".'
        )
    return np.linalg.inv(bend)


def log_scale_mode(posterior: Posterior, mode: Mode) -> tuple[Posterior, Mode]:
    """The posterior as a density of the logarithms, which is what is integrated, and its mode."""
    space = posterior.space
    density = replace(posterior, tilt=posterior.prior.jacobian(len(space.spans))[space.free])
    flat = FLATTEST if isinstance(posterior.likelihood, SolverLikelihood) else 1e-9
    return density, climb(density, space.restart(mode.parameters), flat)


def laplace_mean(density: Posterior, mode: Mode) -> tuple[Array, Array]:
    """log E[1/range] and log E[nugget] of a normal at the mode (Lopes 2.15), and that normal's deviations."""
    variances = _covariance(density, mode).diagonal()
    return density.space.vector(mode.parameters) + variances / 2, np.sqrt(variances)


def tierney_kadane_mean(density: Posterior, mode: Mode) -> tuple[Array, Array]:
    """The same, with each numerator expanded at its own mode (Lopes 2.16)."""
    covariance, means = _covariance(density, mode), []
    for unit in np.eye(len(covariance)):
        tilted = replace(density, tilt=density.tilt + unit)
        peak = climb(tilted, mode.parameters, 1e-9)
        spread = np.linalg.slogdet(_covariance(tilted, peak))[1] - np.linalg.slogdet(covariance)[1]
        means.append(spread / 2 + peak.log_posterior - mode.log_posterior)
    return np.array(means), np.sqrt(covariance.diagonal())


def sandwich_moves(scores: Array, bend: Array) -> Array:
    """M with MMᵀ = Godambe's H⁻¹JH⁻¹, from each batch's gradient. Batches are independent; their cells need not be."""
    centred = scores - scores.mean(axis=0)
    scale = np.sqrt(np.maximum(np.abs(bend.diagonal()), 1e-300))
    moves = np.linalg.lstsq(bend / scale / scale[:, None], (centred / scale).T)[0] / scale[:, None]
    return moves * np.sqrt(len(scores) / (len(scores) - 1))


@dataclass(frozen=True)
class Chains:
    draws: Array
    """Chains × steps × parameters, after the warm-up."""
    acceptance: float


def adaptive_metropolis(density: Posterior, mode: Mode, steps: int, seed: int) -> Chains:
    """Each chain learns its proposal during a warm-up as long as the rest, and then keeps it (Haario et al. 2001)."""
    centre = density.space.vector(mode.parameters)
    values, vectors = np.linalg.eigh(curvature(density, centre))
    guess = vectors / np.maximum(np.abs(values), 0.25) @ vectors.T
    chains = [_chain(density, centre, guess, steps, np.random.default_rng([seed, 6, chain])) for chain in range(CHAINS)]
    draws = np.array(chains)
    return Chains(draws, float((np.diff(draws, axis=1) != 0).any(axis=-1).mean()))


def _chain(density: Posterior, centre: Array, covariance: Array, steps: int, random: np.random.Generator) -> Array:
    size = len(centre)
    root, log_step = np.linalg.cholesky(covariance), np.log(2.38 / np.sqrt(size))
    # Starts are spread wider than the posterior, so that chains which fail to mix disagree.
    starts = (centre + spread * root @ random.standard_normal(size) for spread in (2, 2, 1, 1, 0.5, 0.1))
    point = next((start for start in starts if density.space.allows(start)), centre)
    value, path = density.log_value(point), np.empty((2 * steps, size))
    for step in range(2 * steps):
        proposal = point + np.exp(log_step) * root @ random.standard_normal(size)
        proposed = density.log_value(proposal) if density.space.allows(proposal) else -np.inf
        chance = np.exp(min(0.0, proposed - value))
        if random.random() < chance:
            point, value = proposal, proposed
        path[step] = point
        if step < steps:
            log_step += (chance - _TARGET_ACCEPTANCE) / (1 + step) ** 0.6
            if step % 50 == 49:
                seen = np.atleast_2d(np.cov(path[step // 2 : step].T))
                root = np.linalg.cholesky((step * seen + 20 * size * covariance) / (step + 20 * size))
    return path[steps:]
