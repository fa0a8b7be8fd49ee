"""Two-step L2 calibration: the inputs that come closest to reality at the measured places, then the discrepancy.

The intervals are a bootstrap's, which repeats the first step with fresh noise and fresh errors of the emulator.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..gp.arrays import Array, blocks
from .box import sobol_points
from .calibration import Calibration
from .calibration_rehearsal import Rehearsal, allowance, left_out, nearby_runs
from .calibration_sampler import sample

_STARTS, _KEPT_STARTS = 4096, 64
_THINNING = 8
_DRAWS_AT_ONCE = 512
_ITERATIONS = 60
_STEP = 1e-5
_SETTLED = 1e-5

Gaps = Callable[[Array, Array], Array]
"""From points, and which problem each belongs to, to points × measurements."""


def two_steps(problem: Calibration, steps: int, seed: int) -> tuple[Array, Rehearsal]:
    """As `sample` gives them, but the inputs are the bootstrap's draws."""
    random, values = np.random.default_rng([seed, 16]), problem.measured.values
    starts = sobol_points(_STARTS, problem.dimensions, [seed, 15])
    starts = starts[np.argsort(np.sum((values - problem.means(starts)) ** 2, axis=1))[:_KEPT_STARTS]]
    minima, costs = _minimise(lambda points, _: values - problem.means(points), starts, problem.wraps)
    best = minima[[costs.argmin()]]

    held = replace(problem, fixed=dict(zip(problem.box.names, problem.inputs(best)[0], strict=True)))
    chains, rehearsal = sample(held, steps, seed)
    problem, chains = replace(problem, unshared=rehearsal.problem.unshared), chains[:, ::_THINNING]
    extras = chains.reshape(-1, chains.shape[-1])
    noise = problem.measured.sd
    if noise is None:
        # The first step has fitted some of the noise away.
        noise = held.extras(extras)["noise_sd"][:, None] * np.sqrt(len(values) / (len(values) - problem.dimensions))
    targets = values + noise * random.standard_normal((len(extras), len(values)))
    sizes, axes = np.linalg.eigh(problem.emulated(best)[1][0])
    root = _understatement(problem, best) * axes * np.sqrt(np.maximum(sizes, 0))
    parts = blocks(len(targets), _DRAWS_AT_ONCE)
    draws = np.vstack([_refit(problem, targets[rows], root, best, starts, random) for rows in parts])
    chains = np.concatenate([draws.reshape(*chains.shape[:2], -1), chains], axis=2)
    return chains, replace(rehearsal, problem=problem)


def _refit(
    problem: Calibration, targets: Array, root: Array, best: Array, starts: Array, random: np.random.Generator
) -> Array:
    """The closest inputs to each target, under an emulator with an error of its own, whose covariance has this root."""
    errors = random.standard_normal((len(targets), 1 + problem.dimensions, len(root))) @ root.T
    # An error changes sign from one run to the next, and its slope times a discrepancy moves the minimum too.
    frequency = np.pi * len(problem.errors) ** (1 / len(problem.free))

    def around_best(points: Array) -> Array:
        return np.where(problem.wraps, (points - best + 0.5) % 1 - 0.5, points - best)

    def gaps(points: Array, rows: Array) -> Array:
        tilt = np.einsum("wk,wkm->wm", np.tanh(frequency * around_best(points)), errors[rows, 1:])
        return targets[rows] - problem.means(points) - errors[rows, 0] - tilt

    near, near_costs = _minimise(gaps, np.repeat(best, len(targets), axis=0), problem.wraps)
    # From elsewhere too, so that other minima, and inputs that the measurements do not tell apart, show.
    far, far_costs = _minimise(gaps, random.choice(starts, len(targets)), problem.wraps)
    return best + around_best(np.where((far_costs <= near_costs * (1 + 1e-6))[:, None], far, near))


def _understatement(problem: Calibration, best: Array) -> float:
    """By how much the emulator's errors must grow for linearised fits to 95% of the left-out runs to hold."""
    scores = []
    for gap, slopes, covariance in left_out(problem, nearby_runs(problem, best)):
        gain = np.linalg.pinv(slopes.T)
        variances = np.sum(gain @ covariance(problem.unshared) * gain, axis=1)
        scores.append(np.abs(gain @ gap) / np.sqrt(np.maximum(variances, 1e-300)))
    return max(1.0, float(allowance(problem) * np.quantile(scores, 0.95, axis=0).max() / ndtri(0.975)))


def _minimise(gaps: Gaps, starts: Array, wraps: Array) -> tuple[Array, Array]:
    """Levenberg–Marquardt in the unit cube, for thousands of problems at once, which SciPy would take one by one."""
    points, rows, identity = starts.copy(), np.arange(len(starts)), np.eye(len(wraps))
    low, high = np.where(wraps, -np.inf, 0), np.where(wraps, np.inf, 1)
    left, damping = gaps(points, rows), np.full(len(points), 1e-3)
    for _ in range(_ITERATIONS):
        here, own = points[rows], left[rows]
        slopes = np.stack([(own - gaps(here + step, rows)) / _STEP for step in _STEP * identity], axis=1)
        pull = np.einsum("wkm,wm->wk", slopes, own)
        movable = ~((here <= low) & (pull < 0) | (here >= high) & (pull > 0))
        slopes *= movable[..., None]
        curvature = slopes @ np.swapaxes(slopes, 1, 2)
        curvature += (damping[rows] * np.einsum("wkk->w", curvature) + 1e-300)[:, None, None] * identity
        tried = np.clip(here + np.linalg.solve(curvature, (pull * movable)[..., None])[..., 0], low, high)
        found = gaps(tried, rows)
        better = np.sum(found**2, axis=1) < np.sum(own**2, axis=1)
        points[rows[better]], left[rows[better]] = tried[better], found[better]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.2, 10), 1e-12)
        if not len(rows := rows[np.abs(tried - here).max(axis=1) > _SETTLED]):
            break
    return points, np.sum(left**2, axis=1)
