"""Calibration tried on left-out runs, whose inputs are known, to learn by how much it claims too much.

The covariance of the emulator's error comes from few runs, and precise measurements exploit every flaw in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr, ndtri

from ..gp.arrays import Array
from ..gp.prediction.intervals import local_weights
from .calibration import ERROR_SCALE_SD, Calibration, error_covariance

_RUNS = 40
_LEVEL = 0.95
_STEP = 0.01
_PRIOR_PRECISION = 12
"""That of a uniform share of an input's range."""
_FALSE_ALARMS = 1e-3
_MOST_MISFIT = 2.0


@dataclass(frozen=True)
class Rehearsal:
    temperature: float
    """The least, from one up, at which each input's 95% intervals hold 95% of the left-out runs."""
    most_misfit: float
    """The misfit beyond which neither chance nor the emulator's known errors explain the measurements."""


def rehearse(problem: Calibration, points: Array) -> Rehearsal:
    """Take the runs near some draws as measurements, with the noise and discrepancy that those draws have."""
    cells, solver = problem.cells, problem.cells.model.solver
    count = len(cells.latent)
    closeness = local_weights(solver, problem.inputs(points), np.ones(len(points))).sum(axis=0)
    runs = np.argsort(-closeness, kind="stable")[:_RUNS]
    rest = problem.noise_and_discrepancy(np.median(points, axis=0, keepdims=True))[0]

    mean, scale = cells.left_out()
    found = {name: np.empty((len(runs), len(rest))) for name in ("mean", "variance")}
    cells.summarise(mean[runs], scale[runs], _LEVEL, found)
    simulated = np.tile(cells.fixed, (len(runs), 1))
    simulated[:, cells.varying] = cells.model.transform.inverse(cells.latent[runs])
    near, roots = local_weights(solver, None, np.ones(count)), np.sqrt(solver.precision)
    echoes = solver.residuals(1.0 * (np.arange(count)[:, None] == runs)) * roots[:, None] / roots[runs]

    trials = []
    for row, run in enumerate(runs):
        # A run's surprise echoes in its neighbours' errors, which would give its shape away.
        errors = problem.errors - np.outer(echoes[:, row], problem.errors[run])
        emulator = error_covariance(errors, near[[run]], found["variance"][[row]])[0]
        trials.append(_trial(simulated[row] - found["mean"][row], _slopes(problem, run), emulator, rest))
    shifts, spreads, misfits = map(np.array, zip(*trials, strict=True))
    by_chance = np.sqrt(chdtri(len(rest), _FALSE_ALARMS) / len(rest))
    return Rehearsal(
        max(map(_temperature, shifts.T, spreads.T)),
        float(min(_MOST_MISFIT, by_chance * max(1, np.quantile(misfits, 0.9)))),
    )


def _slopes(problem: Calibration, run: int) -> Array:
    """Free inputs × measurements: the emulator's slopes at a run, by shares of the ranges."""
    steps = _STEP * np.diag(problem.box.high - problem.box.low)[problem.free]
    x = problem.cells.model.structure.x[run] + np.vstack([steps, -steps])
    above, below = np.split(problem.cells.predict(x, ["median"], _LEVEL)["median"], 2)
    return (above - below) / (2 * _STEP)


def _trial(gap: Array, slopes: Array, emulator: Array, rest: Array) -> tuple[Array, Array, float]:
    """One linearised calibration: how far each input comes out from the truth, and the misfit.

    That distance is normal over the noise, discrepancy and prior. Its mean and deviation are in posterior deviations.
    """
    # In these coordinates the rest has unit variance, and the emulator's errors are independent.
    sizes, axes = np.linalg.eigh(rest)
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    variances, axes = np.linalg.eigh(whiten.T @ emulator @ whiten)
    gap, slopes, variances = gap @ whiten @ axes, slopes @ whiten @ axes, np.maximum(variances, 0)

    logs = ERROR_SCALE_SD * np.linspace(-6, 6, 49)
    totals = 1 + np.exp(2 * logs)[:, None] * variances
    total = totals[np.argmin(np.sum(np.log(totals) + (gap**2 + 1) / totals, axis=1) + (logs / ERROR_SCALE_SD) ** 2)]
    posterior = np.linalg.inv((slopes / total) @ slopes.T + _PRIOR_PRECISION * np.eye(len(slopes)))
    gain, sd = posterior @ (slopes / total), np.sqrt(posterior.diagonal())
    spread = np.sqrt(np.sum(gain**2, axis=1) + _PRIOR_PRECISION * np.sum(posterior**2, axis=1))
    return gain @ gap / sd, spread / sd, float(np.sqrt(np.mean((gap**2 + 1) / (1 + variances))))


def _temperature(shifts: Array, spreads: Array) -> float:
    def excess(half_width: float) -> float:
        return np.mean(ndtr((half_width - shifts) / spreads) - ndtr((-half_width - shifts) / spreads)) - _LEVEL

    usual = ndtri((1 + _LEVEL) / 2)
    if excess(usual) >= 0:
        return 1.0
    return float((brentq(excess, usual, np.max(np.abs(shifts) + 2 * usual * spreads)) / usual) ** 2)
