"""Calibration tried on left-out runs, whose inputs are known, to learn by how much it claims too much.

The covariance of the emulator's error comes from few runs, and precise measurements exploit every flaw in it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr, ndtri

from ..gp.arrays import Array
from ..gp.prediction.intervals import local_weights
from ..gp.solvers.interface import Matrix
from .calibration import Calibration, error_covariance
from .calibration_events import EventCalibration

_RUNS = 40
_LEVEL = 0.95
_UNSHARED = np.geomspace(0.5, 5e-5, 9)
_STEP = 0.01
_PRIOR_PRECISION = 12
"""That of a uniform share of an input's range."""
_FALSE_ALARMS = 1e-3
_MOST_MISFIT = 2.0

LeftOut = tuple[Array, Array, Callable[[float], Array]]
"""The emulator's error at the measurements, its slopes, and the error's covariance for an unshared part."""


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
    runs = nearby_runs(problem, points)
    sizes, axes = np.linalg.eigh(problem.noise_and_discrepancy(np.median(points, axis=0, keepdims=True))[0])
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    each = dict(zip(_UNSHARED, zip(*_trials(problem, runs, whiten), strict=True), strict=True))
    # An unshared error that is not there would draw the posterior to the runs, once for every measurement.
    unshared = min(each, key=lambda share: sum(trial.deviance() for trial in each[share]))
    misses = np.transpose([trial.miss() for trial in each[unshared]])
    temperature = max((_temperature(allowance(problem) * shifts, spreads) for shifts, spreads in misses), default=1.0)
    by_chance = np.sqrt(chdtri(len(sizes), _FALSE_ALARMS) / len(sizes))
    usual = max(1.0, float(np.quantile([trial.misfit() for trial in each[unshared]], 0.9)))
    return Rehearsal(replace(problem, unshared=unshared, temperature=temperature), min(_MOST_MISFIT, by_chance * usual))


def allowance(problem: Calibration) -> float:
    """The left-out runs helped to choose the ranges, the nugget and the unshared part, which flatters them by this."""
    return float(np.exp((len(problem.free) + 2) / len(problem.errors)))


def nearby_runs(problem: Calibration, points: Array) -> Array:
    """Trials × events: the run that stands in for each event, the closest first."""
    each = np.swapaxes(problem.event_inputs(points), 0, 1)
    closeness = [local_weights(problem.cells.model.solver, x, np.ones(len(x))).sum(axis=0) for x in each]
    return np.argsort(-np.transpose(closeness), axis=0, kind="stable")[:_RUNS]


def _trials(problem: Calibration, runs: Array, whiten: Array) -> Iterator[list[_Trial]]:
    """For each row of runs, a trial with each unshared part."""
    for gap, slopes, covariance in left_out(problem, runs):
        yield [_Trial.of(gap, slopes, covariance(share), whiten) for share in _UNSHARED]


def left_out(problem: Calibration, trials: Array) -> Iterator[LeftOut]:
    runs = np.array(list(dict.fromkeys(trials.flat)))
    cells, solver, count = problem.cells, problem.cells.model.solver, len(problem.errors)
    mean, scale = cells.left_out()
    found = {name: np.empty((len(runs), len(cells.fixed))) for name in ("mean", "variance")}
    cells.summarise(mean[runs], scale[runs], _LEVEL, found)
    simulated = np.tile(cells.fixed, (len(runs), 1))
    simulated[:, cells.varying] = cells.output(cells.latent[runs])
    near, roots = local_weights(solver, None, np.ones(count)), np.sqrt(solver.precision)
    echoes = solver.residuals(1.0 * (np.arange(count)[:, None] == runs)) * roots[:, None] / roots[runs]
    gaps, places = simulated - found["mean"], {run: at for at, run in enumerate(runs)}
    slopes, own = cache(partial(_slopes, problem)), problem.own
    for trial in trials.reshape(len(trials), -1):
        at = np.array([places[run] for run in trial])
        # A run's surprise echoes in its neighbours' errors, which would give its shape away.
        errors = problem.errors - own(np.broadcast_to(echoes[:, at, None], (count, *gaps[at].shape))) * own(
            problem.errors[trial]
        )
        covariance = _covariance(problem, errors, near[trial], own(found["variance"][at]), echoes[np.ix_(trial, at)])
        yield own(gaps[at]), own(np.stack([slopes(run) for run in trial], axis=1)), covariance


def _covariance(
    problem: Calibration, errors: Array, near: Matrix, variance: Array, echoes: Array
) -> Callable[[float], Array]:
    if not isinstance(problem, EventCalibration):
        return lambda share: error_covariance(errors, near, variance[None], share)[0]
    # The echoes among left-out runs are the correlations of their errors.
    shared, alone = problem.error_parts(errors, near, variance, np.clip((echoes + echoes.T) / 2, -1, 1))
    return lambda share: (1 - share) * shared + share * alone


def _slopes(problem: Calibration, run: int) -> Array:
    """Free numbers × measurements: the emulator's slopes at a run, by shares of the ranges or of the priors' widths."""
    numbers = problem.free & ~problem.box.choices
    if not numbers.any():
        return np.empty((0, len(problem.measured.values)))
    steps = _STEP * np.diag(problem.box.high - problem.box.low)[numbers]
    x = problem.cells.model.structure.x[run] + np.vstack([steps, -steps])
    above, below = np.split(problem.cells.predict(x, ["median"], _LEVEL)["median"], 2)
    return (above - below) / (2 * _STEP) * (problem.prior.widths[numbers, None] if problem.prior else 1)


def _temperature(shifts: Array, spreads: Array) -> float:
    def excess(half_width: float) -> float:
        return np.mean(ndtr((half_width - shifts) / spreads) - ndtr((-half_width - shifts) / spreads)) - _LEVEL

    usual = ndtri((1 + _LEVEL) / 2)
    if excess(usual) >= 0:
        return 1.0
    return float((brentq(excess, usual, np.max(np.abs(shifts) + 2 * usual * spreads)) / usual) ** 2)
