"""From a sample of cells to a fitted model: transform, parameters and intervals."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, size_text
from . import rivals
from .arrays import Array
from .correlation import Parameters
from .estimation import LikelihoodMaker, estimate, estimation_cells, likelihood_name, run_batches
from .estimators import refine
from .intervals import FEWEST_RESIDUALS, FEWEST_RUNS, Intervals, StudentIntervals, calibrate
from .model import Model
from .preparation import check_separable, with_knots, with_trend_size
from .sample import CellSample
from .search import Mode
from .settings import ModelSettings
from .solvers.choice import build_solver
from .solvers.interface import Solver
from .structure import Structure
from .transforms import Transform

_CALIBRATION_CELLS = 2000
_INERT_BELOW = 0.1
_CLEARLY_BETTER = 2.0
"""Standard errors by which another transform must beat the preferred one."""


@dataclass(frozen=True)
class Trained:
    model: Model
    summary: dict[str, Any]
    """The content of model.json."""


@dataclass(frozen=True)
class _Candidate:
    transform: Transform
    mode: Mode
    solver: Solver
    errors: Array
    """Each run's mean squared leave-one-out error, in the output's units."""
    seconds: float


def sample_size(settings: ModelSettings) -> int:
    return max(_CALIBRATION_CELLS, 0 if settings.cells == "all" else settings.cells)


def with_members(model: Model, draws: list[Parameters]) -> Model:
    members = (replace(model, parameters=draw, solver=build_solver(model.structure, draw)) for draw in draws)
    return replace(model, members=tuple(members))


def train(
    structure: Structure, sample: CellSample, maker: LikelihoodMaker | None = None, transform: Transform | None = None
) -> Trained:
    """Fit a model. `maker` builds the likelihood where that is not simply the sample's own."""
    if sample.modelled == 0:
        raise InputError("runs: no cell is left to model. Check the mask and the no-data settings.")
    if sample.varying == 0:
        return _constant_model(with_knots(structure, None, None), sample)
    transforms = [transform] if transform else _transforms(structure, sample)
    structure = with_knots(with_trend_size(structure, sample, transforms[0]), sample, transforms[0])
    if structure.settings.emulator == "separable":
        check_separable(structure, sample)
    candidates = [_try(structure, sample, transform, maker) for transform in transforms]
    best = _choose(candidates)
    started = time.perf_counter()
    refined = refine(structure, sample, best.transform, best.mode)
    refining = time.perf_counter() - started
    solver = best.solver if refined.parameters is best.mode.parameters else build_solver(structure, refined.parameters)
    intervals, notes = _intervals(structure, sample, best.transform, solver)
    notes += refined.notes
    if not best.mode.converged:
        notes.append(
            "The search for the ranges did not converge, so the emulator may be poorer than it could be. "
            'Try more starts (model.starts) or nugget = "estimate".'
        )
    if solver.jitter > (0 if structure.solver_name == "dense" else 1e-8):
        notes.append(f"The correlation matrix was ill-conditioned; {solver.jitter:g} was added to its diagonal.")
    model = with_members(Model(structure, refined.parameters, best.transform, solver, intervals), refined.draws)
    started = time.perf_counter()
    model = _as_rival(model, sample)
    if structure.settings.solver == "auto" and structure.solver_name != "dense":
        notes.append(
            f"With {len(structure.x):,} runs the dense solver would take "
            f"{size_text(40 * len(structure.x) ** 2)} in each worker, so "
            f'the nearest-neighbour (vecchia) one was used. Set solver = "dense" to insist.'
        )
    ranked = sorted(candidates, key=lambda candidate: (candidate is not best, candidate.errors.mean()))
    summary = _summary(model, sample, notes) | {
        "converged": best.mode.converged and (refined.report or {}).get("converged", True),
        "range_uncertainty": refined.report,
        "seconds": sum(candidate.seconds for candidate in candidates) + refining + time.perf_counter() - started,
        "log_posterior": best.mode.log_posterior,
        "transforms_tried": [
            {"transform": each.transform.name, "leave_one_out_rmse": float(np.sqrt(each.errors.mean()))}
            for each in ranked
        ],
    }
    return Trained(model, summary)


def _as_rival(model: Model, sample: CellSample) -> Model:
    kind = model.structure.settings.emulator
    if kind == "separable":
        # Integrating out the cells' covariance costs a degree of freedom for each cell but one.
        return replace(model, intervals=StudentIntervals(model.solver.freedom - sample.varying + 1))
    if kind == "principal_components":
        latent = model.transform.forward(estimation_cells(model.structure, sample).values)
        return rivals.by_components(model, rivals.ComponentSolver.fitted(model.structure, latent, model.parameters))
    return rivals.per_cell(model, {}) if kind == "per_cell" else model


def _transforms(structure: Structure, sample: CellSample) -> list[Transform]:
    """The transforms to try, the preferred one first. None of the automatic ones depends on the units."""
    name, lowest = structure.settings.transform, sample.lowest
    if name != "auto":
        return [Transform.for_output(name, lowest)]
    if lowest < 0:
        return [Transform("none", False)]
    if lowest > 0:
        return [Transform(name, True) for name in ("none", "sqrt", "log")]
    return [Transform("sqrt", True), Transform("none", True), Transform("log1p", True, _typical_wet(sample))]


def _typical_wet(sample: CellSample) -> float:
    """The mean of the values above zero, for outputs with dry cells; 0 for others."""
    return float(sample.values[sample.values > 0].mean(dtype=float)) if sample.lowest == 0 and sample.varying else 0.0


def _try(
    structure: Structure,
    sample: CellSample,
    transform: Transform,
    maker: LikelihoodMaker | None,
) -> _Candidate:
    started = time.perf_counter()
    mode = estimate(structure, sample, transform, maker)
    seconds = time.perf_counter() - started
    solver = build_solver(structure, mode.parameters)
    y = sample.head(_CALIBRATION_CELLS).values
    latent = transform.forward(y)
    with np.errstate(over="ignore"):
        errors = np.mean((transform.inverse(latent - solver.residuals(latent)) - y) ** 2, axis=1)
    return _Candidate(transform, mode, solver, errors, seconds)


def _choose(candidates: list[_Candidate]) -> _Candidate:
    """The lowest error, among the preferred transform and those that beat it by more than chance.

    A few large runs dominate the error, so a plain minimum often picks by luck.
    """
    preferred = candidates[0]

    def clearly_better(candidate: _Candidate) -> bool:
        gain = preferred.errors - candidate.errors
        halved = candidate.errors.mean() < preferred.errors.mean() / 2
        return bool(halved or gain.mean() > _CLEARLY_BETTER * gain.std(ddof=1) / np.sqrt(len(gain)))

    with np.errstate(invalid="ignore", over="ignore"):
        return min([preferred, *filter(clearly_better, candidates[1:])], key=lambda each: each.errors.mean())


def _intervals(
    structure: Structure, sample: CellSample, transform: Transform, solver: Solver
) -> tuple[Intervals, list[str]]:
    student = StudentIntervals(solver.freedom)
    if structure.settings.intervals == "student" or structure.settings.emulator != "parallel_partial":
        return student, []
    y = sample.head(_CALIBRATION_CELLS).values
    calibrated = calibrate(solver, y, transform.forward(y), sample.lowest == 0)
    if calibrated is not None:
        return calibrated, []
    return student, [
        f"Too few runs or cells to calibrate the intervals (that takes {FEWEST_RUNS} runs and "
        f"{FEWEST_RESIDUALS} varying values), so they are the textbook Student-t ones."
    ]


def _constant_model(structure: Structure, sample: CellSample) -> Trained:
    space, name = structure.space, structure.settings.transform
    parameters = space.parameters(space.vector(space.starts(1, 0)[0]))
    solver = build_solver(structure, parameters)
    transform = Transform.for_output("none" if name == "auto" else name, sample.lowest)
    model = Model(structure, parameters, transform, solver, StudentIntervals(solver.freedom))
    note = "No cell varies between the runs, so every prediction is that same field. Check the run files."
    return Trained(model, _summary(model, sample, [note]))


def _summary(model: Model, sample: CellSample, notes: list[str]) -> dict[str, Any]:
    structure = model.structure
    every_cell = structure.settings.cells == "all"
    inverse = structure.space.spans / model.parameters.ranges
    relevance = dict(
        zip(structure.names, np.resize(inverse / inverse.mean(), len(structure.names)).tolist(), strict=True)
    )
    return {
        "ranges": dict(zip(structure.names, np.resize(model.parameters.ranges, len(relevance)).tolist(), strict=True)),
        "relevance": relevance,
        "inert_inputs": [name for name, value in relevance.items() if value < _INERT_BELOW],
        "emulator": structure.settings.emulator,
        "solver": structure.solver_name,
        "trend_terms": structure.trend(structure.x[:1]).shape[1],
        "estimator": structure.settings.estimator,
        "range_uncertainty": None,
        "nugget": float(model.parameters.nugget),
        "jitter": model.solver.jitter,
        "transform": model.transform.name,
        "transform_scale": model.transform.scale,
        "transforms_tried": [],
        "likelihood": likelihood_name(structure),
        "batches": len(run_batches(structure)),
        "intervals": model.intervals.name,
        "converged": True,
        "seconds": 0.0,
        "runs": len(structure.x),
        "cells": sample.modelled,
        "varying_cells": sample.varying,
        "estimation_cells": sample.varying if every_cell else estimation_cells(structure, sample).values.shape[1],
        "typical_wet_value": _typical_wet(sample),
        "notes": notes,
    }
