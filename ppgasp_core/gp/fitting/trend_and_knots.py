"""Choices that are made from the runs before the ranges are estimated."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..prediction.transforms import Transform
from ..solvers import knots
from ..structure import Structure
from ..trends.legendre import choose_size
from .cell_sample import CellSample
from .likelihood import unit_residuals
from .posterior_mode import estimate, largest_batch


def with_trend_size(structure: Structure, sample: CellSample, transform: Transform) -> Structure:
    settings, runs = structure.settings, len(structure.x)
    if settings.trend != "legendre" or structure.own_trend or (settings.degree and settings.interactions):
        return structure
    # Each batch fits the trend anew, so it must leave half its runs to tell the ranges.
    most_terms = min(
        runs // 4,
        largest_batch(settings, runs) // 2,
        settings.knots // 2 if settings.solver == "predictive_process" else runs,
    )
    latent = transform.forward(sample.head(200).values)
    degree, interactions = choose_size(
        structure.x,
        latent,
        structure.straight_columns,
        settings.degree,
        settings.interactions,
        most_terms,
        structure.seed,
    )
    return structure.with_settings(degree=degree, interactions=interactions)


def with_knots(structure: Structure, sample: CellSample | None, transform: Transform | None) -> Structure:
    """The search by variance needs ranges, which a first fit on knots that fill the space provides."""
    if structure.solver_name != "predictive_process":
        return structure
    x, settings, random = structure.x, structure.settings, np.random.default_rng([structure.seed, 11])
    spread = replace(
        structure, knots=knots.by_coverage((x - x.min(axis=0)) / np.ptp(x, axis=0), settings.knots, random)
    )
    if settings.knot_selection == "coverage" or sample is None or transform is None:
        return spread
    ranges = estimate(
        spread.with_batches().with_settings(modular=True), sample, transform, rough=True
    ).parameters.ranges
    return replace(structure, knots=knots.by_variance(x, structure.product, ranges, settings.knots, random))


def check_separable(structure: Structure, sample: CellSample) -> None:
    basis, settings = structure.trend(structure.x), structure.settings
    most = (
        min(largest_batch(settings, len(basis)) * 2 // 3 if settings.likelihood == "icml" else len(basis), len(basis))
        - basis.shape[1]
        - 2
    )
    if sample.varying > min(
        most, sample.values.shape[1], sample.varying if settings.cells == "all" else settings.cells
    ):
        raise InputError(
            "model.emulator: the separable model estimates a covariance between all cells, so these "
            "runs allow at most "
            f'{most} varying cells, not {sample.varying:,}. Use "parallel_partial", whose mean is the same.'
        )
    left = unit_residuals(sample.values, basis)[0]
    if np.linalg.matrix_rank(left, tol=1e-9) < left.shape[1]:
        raise InputError(
            "model.emulator: some outputs are linear functions of others, which the separable model "
            "cannot take. Drop them."
        )
