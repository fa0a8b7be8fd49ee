"""Draws from a calibration's posterior, by emcee's ensemble of walkers."""

import numpy as np

from ..gp.arrays import Array, blocks
from .box import sobol_points
from .calibration import Calibration
from .calibration_rehearsal import Rehearsal, rehearse

_WALKERS = 32
_STARTS = 4096


def sample(problem: Calibration, steps: int, seed: int) -> tuple[Array, Rehearsal]:
    """Walkers × steps × parameters, after a pilot that sets the temperature, and a warm-up of as many steps."""
    import emcee

    random, inputs, extras = np.random.default_rng([seed, 14]), problem.dimensions, len(problem.extra_names)
    low, high = np.array([0.0] * inputs + [-9.0] * extras), np.array([1.0] * inputs + [4.0] * extras)

    def density(points: Array, target: Calibration) -> Array:
        allowed = ((low <= points) & (points <= high)).all(axis=1)
        if target.prior:
            allowed &= ~target.prior.beyond(target.inputs(points)).any(axis=1)
        values = np.full(len(points), -np.inf)
        if allowed.any():
            values[allowed] = target.log_density(points[allowed])
        return values

    def walk(walkers: Array, length: int, target: Calibration) -> tuple[Array, Array]:
        """Steps × walkers × parameters, and the last log densities."""
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1.0), 0.1), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(*walkers.shape, density, moves=moves, args=(target,), vectorize=True)
        sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
        state = sampler.run_mcmc(walkers, length, skip_initial_state_check=True)
        return sampler.get_chain(), state.log_prob

    starts = sobol_points(_STARTS, inputs + extras, [seed, 15])
    starts[:, inputs:] = 3 * starts[:, inputs:] - 3
    fits = np.concatenate([density(starts[rows], problem) for rows in blocks(_STARTS, 4 * _WALKERS)])
    starts = starts[np.argsort(-fits)[: max(_WALKERS, 4 * len(low))]]
    for column in np.flatnonzero(problem.wraps):
        # Cut the circle opposite the best start, so that the posterior does not straddle the cut.
        low[column], high[column] = starts[0, column] - 0.5, starts[0, column] + 0.5
        starts[:, column] = low[column] + (starts[:, column] - low[column]) % 1

    pilot, fits = walk(starts, steps // 4, problem)
    best = pilot[-1, np.argsort(-fits)[: len(starts) // 2]]
    rehearsal = rehearse(problem, best)
    # Half the walkers start afresh, as modes that the pilot left may count at this temperature.
    path, fits = walk(np.vstack([best, starts[::2]]), steps // 2, rehearsal.problem)
    # A walker stranded in a mode that is many thousand times less likely would never leave it.
    walkers, stranded = path[-1], fits < fits.max() - 10 - 2 * len(low)
    moved = random.choice(walkers[~stranded], stranded.sum())
    walkers[stranded] = np.clip(moved + random.normal(0, 1e-4, moved.shape), low, high)
    path, _ = walk(walkers, steps // 2 + steps, rehearsal.problem)
    return np.swapaxes(path[-steps:], 0, 1), rehearsal
