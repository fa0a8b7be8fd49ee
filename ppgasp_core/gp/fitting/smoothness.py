"""The order of the Matérn kernel, by its profile likelihood."""

import time
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtri

from ...results.model import EstimatedSmoothness
from ..arrays import Array
from ..kernels.interface import Parameters
from ..linalg import column_squares, threads_for
from ..solver_choice import dense_solver
from ..structure import Structure
from .candidates import Choice, refitted
from .cell_sample import CellSample
from .likelihood import unit_residuals
from .optimiser import Mode, climb
from .posterior_mode import LikelihoodMaker, estimation_cells, largest_batch, run_batches, sample_posterior

_LIMITS = (0.25, 10.0)
_LEVEL = 0.95
_TOLERANCE = 5e-3
"""In the order's logarithm."""
_MOST_RUNS = 600


def with_estimated_smoothness(
    choice: Choice, sample: CellSample, maker: LikelihoodMaker | None
) -> tuple[Choice, EstimatedSmoothness]:
    """The estimate goes into the settings as a number, so that prediction and saving need know nothing of it."""
    started, structure = time.perf_counter(), choice.best.structure
    with threads_for(largest_batch(structure.settings, len(structure.x))):
        found = _estimate(choice, estimation_cells(structure, sample))
    fixed = structure.with_settings(smoothness=found.estimate)
    return refitted(choice, fixed, sample, maker, time.perf_counter() - started), found


def _estimate(choice: Choice, sample: CellSample) -> EstimatedSmoothness:
    best, batches = choice.best, run_batches(choice.best.structure)

    def of_order(log_order: float) -> Structure:
        return best.structure.with_settings(smoothness=float(np.exp(log_order)), estimator="marginal_likelihood")

    @cache
    def profile(log_order: float) -> Mode:
        posterior = sample_posterior(of_order(log_order), sample, best.transform, batches)
        return climb(posterior, posterior.space.restart(best.mode.parameters))

    ends = np.log(_LIMITS).tolist()
    peak = minimize_scalar(lambda at: -profile(at).log_posterior, bounds=ends, options={"xatol": _TOLERANCE}).x
    peak = max(peak, *ends, key=lambda at: profile(at).log_posterior)
    latent = best.transform.forward(sample.values)
    overcount = _overcount(of_order(peak), profile(peak).parameters, latent, batches[0][:_MOST_RUNS])
    overcount *= sample.varying / latent.shape[1]

    def beyond(at: float) -> float:
        """The root of the likelihood ratio is nearly straight, so few steps find where it crosses the level."""
        drop = max(profile(peak).log_posterior - profile(at).log_posterior, 0)
        return float(np.sqrt(2 * drop / overcount) - ndtri((1 + _LEVEL) / 2))

    lower, upper = (_crossing(beyond, peak, end) for end in ends)
    notes = ["The interval reaches a limit of the search, and the order may lie beyond it."] * bool(
        {lower, upper} & {*ends}
    )
    notes += ["The batches of runs are taken as independent, so the interval may be too narrow."] * (len(batches) > 1)
    estimate, lower, upper = np.exp([peak, lower, upper]).clip(*_LIMITS).tolist()
    return EstimatedSmoothness(estimate=estimate, lower=lower, upper=upper, level=_LEVEL, note=" ".join(notes))


def _crossing(beyond: Callable[[float], float], peak: float, end: float) -> float:
    return float(brentq(beyond, peak, end, xtol=_TOLERANCE)) if beyond(end) > 0 else end


def _overcount(structure: Structure, parameters: Parameters, latent: Array, rows: Array) -> float:
    """How many times the likelihood counts each cell: its squared correlations with all cells, summed.

    That is the factor by which the variance of the likelihood's slope exceeds its curvature.
    """
    fewer = structure.of_runs(rows)
    solver = dense_solver(fewer, parameters)
    white = solver.whitened_residuals(unit_residuals(latent[rows], fewer.trend(fewer.x))[0])
    white /= np.sqrt(column_squares(white))
    cells, by_chance = max(1, white.shape[1]), 1 / solver.freedom
    with_others = np.sum((white @ white.T) ** 2) / cells - 1
    return 1 + max(0.0, float(with_others - (cells - 1) * by_chance) / (1 - by_chance))
