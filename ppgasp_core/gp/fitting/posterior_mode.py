"""Estimates the ranges and the nugget of one transformed output."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..arrays import Array
from ..kernels.interface import Parameters
from ..linalg import threads_for
from ..prediction.transforms import Transform
from ..settings import ModelSettings
from ..structure import Structure
from ..trends.basic import independent_columns, zero_trend
from .cell_sample import CellSample
from .likelihood import Batch, Composite, Likelihood, RunPairs, SeparableBatch, random_batches
from .optimiser import Mode, Posterior, best_mode, climb
from .priors import Flat, Information, JointlyRobust, Prior, Ridge, Uniform
from .solver_likelihood import FLATTEST, SolverLikelihood

LikelihoodMaker = Callable[[Structure, Transform], Likelihood]
"""Builds the likelihood that is finally climbed, wherever its cells are kept."""

_MOST_RUNS_AT_ONCE = 600
_PILOT_CELLS = 200
_FEW_CELLS = 50
_SPARE_TWINS = 5
_ROUGH = 2e-3
_RIDGED = 5e-4
_FINE = 1e-4
_EXACT = 1e-8
_RIDGE, _NUGGET_RIDGE = 0.01, 0.001
"""For each observation: the cells are far from independent, so a prior that did not grow with them would not count."""


def largest_batch(settings: ModelSettings, runs: int) -> int:
    """The most runs in a dense matrix. A solver's own likelihood has those of `auto`, for its start."""
    auto = settings.likelihood in ("auto", "solver")
    if (
        settings.likelihood == "full"
        or (auto and settings.emulator == "separable")
        or (auto and runs <= _MOST_RUNS_AT_ONCE)
    ):
        return runs
    return min(runs, settings.batch_size or (256 if auto else 50))


def run_batches(structure: Structure) -> list[Array]:
    """The runs of each term of the likelihood: a single batch for the full one."""
    if structure.settings.likelihood == "solver":
        return [structure.estimated_runs]
    modular = structure.knots is not None and structure.settings.modular
    rows = np.asarray(structure.knots) if modular else structure.estimated_runs
    batches = [
        rows[batch] for batch in random_batches(len(rows), largest_batch(structure.settings, len(rows)), structure.seed)
    ]
    terms = structure.trend(structure.x[:1]).shape[1]
    if len(batches[-1]) < terms + 2:
        raise InputError(
            f"model.batch_size: batches of {len(batches[-1])} runs are too small for a trend of {terms} "
            f"terms. Set it to {2 * terms + 4} or more."
        )
    return batches


def likelihood_name(structure: Structure) -> str:
    if structure.settings.likelihood in ("icml", "solver"):
        return structure.settings.likelihood
    return "icml" if len(run_batches(structure)) > 1 else "full"


def cell_weights(structure: Structure, latent: Array) -> Array:
    """Two scales weigh cells by their spread, or the many that one run wetted would outvote those in the flow."""
    return latent.std(axis=0) if structure.has_two_scales else np.ones(latent.shape[1])


def batch_likelihood(structure: Structure, latent: Array, batches: list[Array], weight: float = 1) -> Likelihood:
    correlation, trend, settings = structure.correlation, structure.trend, structure.settings
    if settings.likelihood == "solver":
        (rows,) = batches
        return SolverLikelihood(structure, latent, rows, weight)
    # Given its true size a dry run is known exactly, which would draw the ranges and the nugget to zero.
    x = structure.size.left_out() if structure.size else structure.x
    # The factor that Jeffreys's rule adds to the independence prior turns the marginal likelihood into the profile one.
    profile = settings.estimator == "profile_likelihood" or (
        settings.prior == "jeffreys" and settings.estimator != "marginal_likelihood"
    )
    kind = SeparableBatch if settings.emulator == "separable" else Batch
    weights = cell_weights(structure, latent)
    return Composite([kind(x[rows], latent[rows], correlation, trend, profile, weights) for rows in batches], weight)


def _prior(structure: Structure, cells: float, batches: list[Array]) -> Prior:
    settings, space, x = structure.settings, structure.space, structure.x
    if structure.has_two_scales:
        strengths = np.append(np.full(len(space.free) - 1, _RIDGE), _NUGGET_RIDGE)
        return Ridge(structure.two_scales.start(), strengths * len(x) * cells)
    if settings.estimator.endswith("_likelihood") or not space.free.any():
        return Flat()
    if settings.prior == "jointly_robust":
        return JointlyRobust.for_design(space.spans, len(x), cells, settings.prior_a, settings.prior_b)
    if settings.prior == "uniform":
        return Uniform(in_logs=settings.samples_ranges)
    trend = structure.trend if settings.prior.startswith("reference") else zero_trend
    parts = [
        (RunPairs(len(rows)), structure.product.pair_distances(x[rows]), independent_columns(trend(x[rows])))
        for rows in batches
    ]
    return Information(structure.product, parts, space.free, settings.prior == "reference_range")


def estimation_cells(structure: Structure, sample: CellSample) -> CellSample:
    cells = structure.settings.cells
    return sample if cells == "all" else sample.head(cells)


def posterior_of(structure: Structure, likelihood: Likelihood, cells: float, batches: list[Array]) -> Posterior:
    return Posterior(likelihood, _prior(structure, cells, batches), structure.space, sum(map(len, batches)) * cells)


def sample_posterior(
    structure: Structure,
    sample: CellSample,
    transform: Transform,
    batches: list[Array],
    maker: LikelihoodMaker | None = None,
) -> Posterior:
    latent, weight = transform.forward(sample.values), sample.varying / sample.values.shape[1]
    likelihood = maker(structure, transform) if maker else batch_likelihood(structure, latent, batches, weight)
    return posterior_of(structure, likelihood, sample.varying * float(cell_weights(structure, latent).mean()), batches)


def estimate(
    structure: Structure,
    sample: CellSample,
    transform: Transform,
    maker: LikelihoodMaker | None = None,
    rough: bool = False,
) -> Mode:
    """The posterior mode from several starts. Large problems try the starts on a small part first."""
    with threads_for(largest_batch(structure.settings, len(structure.x))):
        mode = _search(structure, sample, transform, maker, rough)
        if (
            len(structure.x)
            > len(structure.leaks.first_runs)
            >= structure.trend(structure.x[:1]).shape[1] + _SPARE_TWINS
        ):
            # Twins show a simulator's noise, but they would also talk down the nugget that its roughness needs.
            other = _search(replace(structure, without_twins=True), sample, transform, maker, rough)
            return other if other.parameters.nugget >= mode.parameters.nugget / 2 else mode
        return mode


def _search(
    structure: Structure, sample: CellSample, transform: Transform, maker: LikelihoodMaker | None, rough: bool
) -> Mode:
    sample = estimation_cells(structure, sample)
    batches = run_batches(structure)
    posterior = sample_posterior(structure, sample, transform, batches, maker)
    if structure.has_two_scales:
        # The ridge leaves no plateaus, so one start does.
        return climb(posterior, structure.two_scales.start(), _RIDGED)
    if structure.settings.likelihood == "solver":
        first = _search(structure.with_batches(), sample, transform, None, rough=True).parameters
        return climb(posterior, structure.space.restart(first), FLATTEST)
    starts = structure.starts()
    few = structure.settings.emulator == "separable" or (
        sample.varying <= _FEW_CELLS and len(structure.x) <= _MOST_RUNS_AT_ONCE
    )
    if not structure.space.free.any():
        return climb(posterior, starts[0])
    if few or structure.settings.start_ranges:
        return best_mode(posterior, starts, _EXACT if few and not rough else _FINE)
    start = _pilot_start(structure, sample, transform, starts)
    if sample.values.shape[1] < sample.varying and structure.settings.cells == "all":
        start = climb(sample_posterior(structure, sample, transform, batches), start, _ROUGH).parameters
    return climb(posterior, start, _FINE)


def _pilot_start(
    structure: Structure, sample: CellSample, transform: Transform, starts: list[Parameters]
) -> Parameters:
    """The best mode of a few hundred cells on a few batches of runs."""
    sample = sample.head(_PILOT_CELLS)
    terms = structure.trend(structure.x[:1]).shape[1]
    size = max(50, 12 * len(structure.names), 3 * terms)
    if structure.solver_name == "compact":
        # In a small batch hardly any pair lies within the kernel's support.
        size = max(size, 256)
    batches = [
        structure.estimated_runs[rows] for rows in random_batches(len(structure.estimated_runs), size, structure.seed)
    ]
    enough = max(2, _FEW_CELLS // sample.values.shape[1])
    pilot = sample_posterior(structure, sample, transform, batches[: min(enough, 8)])
    return structure.space.restart(best_mode(pilot, starts, _ROUGH).parameters)
