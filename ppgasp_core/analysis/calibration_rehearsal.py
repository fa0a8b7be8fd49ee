"""Calibration tried on left-out runs, whose inputs are known, to learn by how much it claims too much.

The covariance of the emulator's error comes from few runs, and precise measurements exploit every flaw in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr, ndtri

from ..gp.arrays import Array
from ..gp.prediction.intervals import local_weights
from .calibration import Calibration, error_covariance

_RUNS = 40
_LEVEL = 0.95
_UNSHARED = np.geomspace(0.5, 5e-5, 9)
_STEP = 0.01
_PRIOR_PRECISION = 12
"""That of a uniform share of an input's range."""
_FALSE_ALARMS = 1e-3
_MOST_MISFIT = 2.0


@dataclass(frozen=True)
class Rehearsal:
    problem: Calibration
    """With the unshared error that fits the left-out runs best, and the least temperature that holds 95% of them."""
    most_misfit: float
    """The misfit beyond which neither chance nor the emulator's known errors explain the measurements."""


@dataclass(frozen=True)
class _Trial:
    """A left-out run, in coordinates in which the emulator's errors are independent and all else has unit variance."""

    gap: Array
    slopes: Array
    variances: Array
    """Of both together."""

    @classmethod
    def of(cls, gap: Array, slopes: Array, covariance: Array, whiten: Array) -> "_Trial":
        variances, axes = np.linalg.eigh(whiten.T @ covariance @ whiten)
        return cls(gap @ whiten @ axes, slopes @ whiten @ axes, 1 + np.maximum(variances, 0))

    def deviance(self) -> float:
        return float(np.log(self.variances).sum() + len(self.gap) * self.misfit() ** 2)

    def miss(self) -> Array:
        """How far each input comes out from the truth in a linearised calibration, in posterior deviations.

        That is normal over the noise, the discrepancy and the prior; these are its means and its deviations.
        """
        weighted = self.slopes / self.variances
        posterior = np.linalg.inv(weighted @ self.slopes.T + _PRIOR_PRECISION * np.eye(len(weighted)))
        gain = posterior @ weighted
        spread = np.sqrt(np.sum(gain**2, axis=1) + _PRIOR_PRECISION * np.sum(posterior**2, axis=1))
        return np.array([gain @ self.gap, spread]) / np.sqrt(posterior.diagonal())

    def misfit(self) -> float:
        """With the noise and discrepancy that measurements of this run would have, on average."""
        return float(np.sqrt(np.mean((self.gap**2 + 1) / self.variances)))


def rehearse(problem: Calibration, points: Array) -> Rehearsal:
    """Take the runs near some draws as measurements, with the noise and discrepancy that those draws have."""
    closeness = local_weights(problem.cells.model.solver, problem.inputs(points), np.ones(len(points))).sum(axis=0)
    runs = np.argsort(-closeness, kind="stable")[:_RUNS]
    sizes, axes = np.linalg.eigh(problem.noise_and_discrepancy(np.median(points, axis=0, keepdims=True))[0])
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    each = dict(zip(_UNSHARED, zip(*_trials(problem, runs, whiten), strict=True), strict=True))
    # An unshared error that is not there would draw the posterior to the runs, once for every measurement.
    unshared = min(each, key=lambda share: sum(trial.deviance() for trial in each[share]))
    # The left-out runs helped to choose the ranges, the nugget and the unshared part, which flatters them.
    allowance = np.exp((len(problem.free) + 2) / len(problem.errors))
    misses = np.transpose([trial.miss() for trial in each[unshared]])
    temperature = max(_temperature(allowance * shifts, spreads) for shifts, spreads in misses)
    by_chance = np.sqrt(chdtri(len(sizes), _FALSE_ALARMS) / len(sizes))
    usual = max(1.0, float(np.quantile([trial.misfit() for trial in each[unshared]], 0.9)))
    return Rehearsal(replace(problem, unshared=unshared, temperature=temperature), min(_MOST_MISFIT, by_chance * usual))


def _trials(problem: Calibration, runs: Array, whiten: Array) -> Iterator[list[_Trial]]:
    """For each run, a trial with each unshared part."""
    cells, solver, count = problem.cells, problem.cells.model.solver, len(problem.errors)
    mean, scale = cells.left_out()
    found = {name: np.empty((len(runs), len(whiten))) for name in ("mean", "variance")}
    cells.summarise(mean[runs], scale[runs], _LEVEL, found)
    simulated = np.tile(cells.fixed, (len(runs), 1))
    simulated[:, cells.varying] = cells.output(cells.latent[runs])
    near, roots = local_weights(solver, None, np.ones(count)), np.sqrt(solver.precision)
    echoes = solver.residuals(1.0 * (np.arange(count)[:, None] == runs)) * roots[:, None] / roots[runs]
    for run, echo, gap, variance in zip(runs, echoes.T, simulated - found["mean"], found["variance"], strict=True):
        # A run's surprise echoes in its neighbours' errors, which would give its shape away.
        errors, slopes = problem.errors - np.outer(echo, problem.errors[run]), _slopes(problem, run)
        covariances = (error_covariance(errors, near[[run]], variance[None], share)[0] for share in _UNSHARED)
        yield [_Trial.of(gap, slopes, covariance, whiten) for covariance in covariances]


def _slopes(problem: Calibration, run: int) -> Array:
    """Free inputs × measurements: the emulator's slopes at a run, by shares of the ranges."""
    steps = _STEP * np.diag(problem.box.high - problem.box.low)[problem.free]
    x = problem.cells.model.structure.x[run] + np.vstack([steps, -steps])
    above, below = np.split(problem.cells.predict(x, ["median"], _LEVEL)["median"], 2)
    return (above - below) / (2 * _STEP)


def _temperature(shifts: Array, spreads: Array) -> float:
    def excess(half_width: float) -> float:
        return np.mean(ndtr((half_width - shifts) / spreads) - ndtr((-half_width - shifts) / spreads)) - _LEVEL

    usual = ndtri((1 + _LEVEL) / 2)
    if excess(usual) >= 0:
        return 1.0
    return float((brentq(excess, usual, np.max(np.abs(shifts) + 2 * usual * spreads)) / usual) ** 2)
