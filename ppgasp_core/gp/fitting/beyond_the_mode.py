"""From the posterior's mode to the parameters that the settings ask for, with what is known of their error."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...chains import diagnose
from ...results.model import RangeUncertainty
from ..arrays import Array
from ..kernels.interface import Parameters
from ..prediction.transforms import Transform
from ..structure import Structure
from . import posterior_moments
from .cell_sample import CellSample
from .explanation import input_ranges
from .likelihood import Composite
from .optimiser import Mode
from .posterior_mode import estimation_cells, run_batches, sample_posterior
from .priors import Ridge

_FEWEST_SANDWICH_BATCHES = 3
_DEPENDENT_CELLS = (
    "The cells are not independent, as the likelihood takes them to be, so the posterior of the ranges is too narrow."
)


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    draws: list[Parameters] = field(default_factory=list)
    """Posterior draws over which predictions are averaged."""
    report: RangeUncertainty | None = None
    notes: list[str] = field(default_factory=list)


def refine(structure: Structure, sample: CellSample, transform: Transform, mode: Mode) -> Estimate:
    settings, space, batches = structure.settings, structure.space, run_batches(structure)
    sample, at_mode = estimation_cells(structure, sample), not settings.samples_ranges
    if not space.free.any() or (at_mode and len(batches) < _FEWEST_SANDWICH_BATCHES):
        return Estimate(mode.parameters)
    names = structure.range_names * (space.ranges is None) + ["nugget"] * (space.nugget is None)

    def report(method: str, errors: Array, **more: Any) -> RangeUncertainty:
        return RangeUncertainty(
            method=method, log_standard_errors=dict(zip(names, errors.tolist(), strict=True)), **more
        )

    if at_mode:
        errors = _sandwich(structure, sample, transform, batches, space.vector(mode.parameters))
        caveat = (
            f"From {len(batches)} batches of runs. The cells are not independent, and these errors do not assume so."
        )
        return Estimate(mode.parameters, [], report("sandwich", errors, note=caveat))
    notes = [_DEPENDENT_CELLS] * (sample.varying > 1)
    density, peak = posterior_moments.log_scale_mode(sample_posterior(structure, sample, transform, batches), mode)
    if settings.estimator != "metropolis":
        method = (
            posterior_moments.laplace_mean if settings.estimator == "laplace" else posterior_moments.tierney_kadane_mean
        )
        vector, errors = method(density, peak)
        return Estimate(
            space.parameters(np.clip(vector, *space.bounds())), [], report(settings.estimator, errors), notes
        )

    chains = posterior_moments.adaptive_metropolis(density, peak, settings.steps, structure.seed)
    vectors, health = chains.draws.reshape(-1, len(names)), diagnose(chains.draws, names)
    if not health.converged:
        notes.append(
            "The Metropolis chains have not converged (R-hat up to "
            f"{max(health.r_hat.values()):.2f}, effective size "
            f"down to {min(health.effective_size.values()):.0f}). Raise model.steps."
        )
    kept = vectors[np.linspace(0, len(vectors) - 1, min(settings.draws, len(vectors))).astype(int)]
    found = report("metropolis", vectors.std(axis=0), **vars(health), acceptance=chains.acceptance)
    return Estimate(
        space.parameters(np.log(np.exp(vectors).mean(axis=0))), list(map(space.parameters, kept)), found, notes
    )


def _sandwich(
    structure: Structure, sample: CellSample, transform: Transform, batches: list[Array], vector: Array
) -> Array:
    """A few hundred cells and a few dozen batches tell the errors well enough."""
    space, some = structure.space, batches[:32]
    posterior = sample_posterior(structure, sample.head(500), transform, some)
    assert isinstance(posterior.likelihood, Composite)
    terms, weight = posterior.likelihood.terms, posterior.likelihood.weight

    def scores(point: Array) -> Array:
        return np.array([space.pull_back(point, term(space.parameters(point))[1]) for term in terms])

    here = scores(vector)
    ridge = posterior.prior.precisions[space.free] if isinstance(posterior.prior, Ridge) else 0 * vector
    bend = np.array(
        [(scores(vector - step).sum(axis=0) - here.sum(axis=0)) / 1e-3 for step in 1e-3 * np.eye(len(vector))]
    )
    moves = posterior_moments.sandwich_moves(
        here, (bend + bend.T) / 2 + np.diag(ridge * len(some) / len(batches) / weight)
    )
    if structure.has_two_scales:
        # The ranges that users see are functions of all the parameters.
        size = 1e-3 / max(np.abs(moves).max(), 1e-300)
        seen = np.log(
            [input_ranges(structure, space.parameters(vector + size * move)) for move in (0 * vector, *moves.T)]
        )
        moves = np.vstack([(seen[1:] - seen[0]).T / size, *[moves[-1]] * (space.nugget is None)])
    return np.sqrt(np.sum(moves**2, axis=1) * len(some) / len(batches))
