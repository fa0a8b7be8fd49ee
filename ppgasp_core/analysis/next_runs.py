"""Chooses the runs that would teach the emulator most."""

import numpy as np
from scipy.special import ndtr

from ..gp.arrays import Array
from ..gp.prediction.model import Cells
from ..gp.solvers.dense import DenseSolver
from ..hazard.occurrence import Rate


def map_stakes(cells: Cells, x: Array, weights: Array, thresholds: Array, years: list[float], rate: Rate) -> Array:
    """How much each event adds to the maps' expected error.

    That is its weight, times the chance that the emulator has a cell on the wrong side of a threshold, times
    how much that cell's map would move, summed over the cells.
    """
    mean, scale = cells.latent_at(x)
    sd = np.maximum(cells.model.intervals.deviation(mean, scale), 1e-300)
    stakes = np.zeros(len(x))
    for threshold in cells.thresholds(thresholds):
        above = ndtr((mean - threshold) / sd)
        leverage = sum(rate.chance_slope(weights @ above, period) for period in years)
        stakes += np.minimum(above, 1 - above) @ leverage
    return weights * stakes


def choose(
    solver: DenseSolver, targets: Array, stakes: Array | None, candidates: Array, count: int, tried: Array
) -> tuple[list[int], float]:
    """Greedily, the candidates that cut the stakes most, and the share of them that is left.

    A target's stake falls with its standard deviation, which depends on where runs are, not on what they give.
    Without stakes, that standard deviation is itself the stake. The inputs `tried` count as runs.
    """
    joint, split = solver.covariance(np.vstack([targets, tried, candidates])), len(targets)
    variance, cross, among = (
        np.maximum(joint.diagonal()[:split], 1e-12),
        joint[:split, split:].copy(),
        joint[split:, split:].copy(),
    )
    per_deviation = np.ones(split) if stakes is None or not stakes.any() else stakes / np.sqrt(variance)
    noise, before = solver.parameters.nugget + 1e-10, per_deviation @ np.sqrt(variance)
    chosen: list[int] = []
    for turn in range(len(tried) + count):
        pivots = np.maximum(among.diagonal(), 0) + noise
        left = per_deviation @ np.sqrt(np.maximum(variance[:, None] - cross**2 / pivots, 0))
        left[chosen] = np.inf
        chosen.append(best := turn if turn < len(tried) else int(left.argmin()))
        step = among[best] / pivots[best]
        variance = np.maximum(variance - cross[:, best] ** 2 / pivots[best], 0)
        cross -= np.outer(cross[:, best], step)
        among -= np.outer(among[best], step)
    return [each - len(tried) for each in chosen[len(tried) :]], float(per_deviation @ np.sqrt(variance) / before)
