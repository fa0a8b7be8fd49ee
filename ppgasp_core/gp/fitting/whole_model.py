"""From a sample of cells to a fitted model: transform, parameters and intervals."""

import time
from dataclasses import dataclass, replace

from ...errors import InputError, size_text
from ...results.model import ModelSummary, TriedTransform
from ..kernels.interface import Parameters
from ..prediction.intervals import (
    FEWEST_RESIDUALS,
    FEWEST_RUNS,
    Intervals,
    StudentIntervals,
    calibrate,
    calibrate_strictly,
)
from ..prediction.model import Model
from ..prediction.transforms import Transform
from ..settings import ModelSettings
from ..solver_choice import build_solver
from ..solvers.interface import Solver
from ..structure import Structure
from . import rivals
from .beyond_the_mode import refine
from .candidates import SCORED_CELLS, Choice, choose, floor_for, transforms_for
from .cautions import design_notes, floor_notes, has_untouched_floor, measure_flattery
from .cell_sample import CellSample
from .explanation import candidate_rows, input_ranges, input_roles, reasons
from .posterior_mode import LikelihoodMaker, estimation_cells, likelihood_name, run_batches
from .smoothness import with_estimated_smoothness
from .trend_and_knots import check_separable, with_knots, with_trend_size

_INERT_BELOW = 0.1


@dataclass(frozen=True)
class Trained:
    model: Model
    summary: ModelSummary


def sample_size(settings: ModelSettings) -> int:
    return max(SCORED_CELLS, 0 if settings.cells == "all" else settings.cells)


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
        return _constant_model(with_knots(structure.with_settings(form="product"), None, None), sample)
    floor = transform.dry if transform else floor_for(structure, sample)
    sample = sample.above(floor)
    transforms = [transform] if transform else transforms_for(structure, sample, floor)
    structure = with_knots(with_trend_size(structure, sample, transforms[0]), sample, transforms[0])
    if structure.settings.emulator == "separable":
        check_separable(structure, sample)
    choice, asked = choose(structure, sample, transforms, maker), structure.settings.form
    smoothness = None
    if structure.settings.smoothness == "estimate":
        choice, smoothness = with_estimated_smoothness(choice, sample, maker)
    best, structure = choice.best, choice.best.structure
    started = time.perf_counter()
    refined = refine(structure, sample, best.transform, best.mode)
    refining = time.perf_counter() - started
    solver = build_solver(structure, refined.parameters)
    flattery = measure_flattery(best, sample)
    intervals, notes = _intervals(choice, sample, solver, flattery)
    notes += refined.notes + design_notes(structure, flattery)
    if not best.mode.converged:
        notes.append(
            "The search for the ranges did not converge, so the emulator may be poorer than it could be. "
            + (
                'Compare it with form = "product".'
                if structure.has_two_scales
                else 'Try more starts (model.starts) or nugget = "estimate".'
            )
        )
    if solver.jitter > (0 if structure.solver_name == "dense" else 1e-8):
        notes.append(f"The correlation matrix was ill-conditioned; {solver.jitter:g} was added to its diagonal.")
    model = with_members(
        Model(structure, refined.parameters, best.transform, solver, intervals, flattery=flattery), refined.draws
    )
    started = time.perf_counter()
    notes += floor_notes(model, sample)
    model = _as_rival(model, sample)
    if structure.settings.solver == "auto" and structure.solver_name != "dense":
        notes.append(
            f"With {len(structure.x):,} runs the dense solver would take "
            f"{size_text(40 * len(structure.x) ** 2)} in each worker, so "
            f'the nearest-neighbour (vecchia) one was used. Set solver = "dense" to insist.'
        )
    found = {
        "converged": best.mode.converged and (refined.report is None or refined.report.converged),
        "range_uncertainty": refined.report,
        "seconds": sum(candidate.seconds for candidate in choice.tried) + refining + time.perf_counter() - started,
        "log_posterior": best.mode.log_posterior,
    } | ({"smoothness": smoothness} if smoothness else {})
    return Trained(model, _summary(model, sample, notes, choice, asked).model_copy(update=found))


def _as_rival(model: Model, sample: CellSample) -> Model:
    kind = model.structure.settings.emulator
    if kind == "separable":
        # Integrating out the cells' covariance costs a degree of freedom for each cell but one.
        return replace(model, intervals=StudentIntervals(model.solver.freedom - sample.varying + 1))
    if kind == "principal_components":
        latent = model.transform.forward(estimation_cells(model.structure, sample).values)
        return rivals.by_components(model, rivals.ComponentSolver.fitted(model.structure, latent, model.parameters))
    return rivals.per_cell(model, {}) if kind == "per_cell" else model


def _intervals(choice: Choice, sample: CellSample, solver: Solver, flattery: float) -> tuple[Intervals, list[str]]:
    structure, transform = choice.best.structure, choice.best.transform
    student = StudentIntervals(solver.freedom)
    if structure.settings.intervals == "student" or structure.settings.emulator != "parallel_partial":
        return student, []
    y = sample.head(SCORED_CELLS).values
    parts = solver, y, transform.forward(y), sample.has_dry_cells(transform)
    if choice.of_roots or structure.has_two_scales:
        calibrated = calibrate_strictly(*parts, choice.best.allowance(choice.patterns))
    else:
        calibrated = calibrate(*parts)
    if calibrated is not None:
        return replace(calibrated, table=flattery * calibrated.table), []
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


def _summary(
    model: Model, sample: CellSample, notes: list[str], choice: Choice | None = None, asked: str = "product"
) -> ModelSummary:
    structure, dry = model.structure, model.transform.dry
    every_cell = structure.settings.cells == "all"
    weights, combinations = input_roles(model, sample.values)
    relevance = dict(zip(structure.names, weights.tolist(), strict=True))
    candidates = candidate_rows(choice) if choice else []
    # Each transform is tried with the product of kernels.
    transforms = [row for row in candidates if row.form == "product"]
    return ModelSummary(
        form=structure.settings.form,
        explanation=reasons(choice, asked, combinations) if choice else [],
        candidates=candidates,
        combinations=combinations,
        ranges=dict(zip(structure.names, input_ranges(structure, model.parameters).tolist(), strict=True)),
        relevance=relevance,
        inert_inputs=[name for name, value in relevance.items() if value < _INERT_BELOW],
        log_inputs=[name for name, each in zip(structure.names, structure.dimensions, strict=True) if each.log_from],
        flattery=model.flattery,
        emulator=structure.settings.emulator,
        solver=structure.solver_name,
        trend_terms=structure.trend(structure.x[:1]).shape[1],
        estimator=structure.settings.estimator,
        range_uncertainty=None,
        nugget=float(model.parameters.nugget),
        jitter=model.solver.jitter,
        transform=model.transform.name,
        transform_scale=model.transform.scale,
        transforms_tried=[
            TriedTransform(transform=row.transform, leave_one_out_rmse=row.leave_one_out_rmse)
            for row in sorted(transforms, key=lambda row: row.transform != model.transform.name)
        ],
        likelihood=likelihood_name(structure),
        batches=len(run_batches(structure)),
        intervals=model.intervals.name,
        converged=True,
        seconds=0.0,
        runs=len(structure.x),
        cells=sample.modelled,
        varying_cells=sample.varying,
        estimation_cells=sample.varying if every_cell else estimation_cells(structure, sample).values.shape[1],
        typical_wet_value=sample.typical_wet * model.transform.floored,
        floor=("own" if dry.level is None else dry.level) if model.transform.floored else "none",
        film=dry.film,
        untouched_floor=has_untouched_floor(model, sample),
        notes=notes,
    )
