"""Ways in which a design or a floor can mislead, measured and put into words."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, listing
from ..prediction.floor import ROUNDING
from ..prediction.model import Model
from ..solver_choice import dense_solver
from ..structure import SPARE_RUNS, Structure
from .candidates import Candidate
from .cell_sample import CellSample
from .posterior_mode import estimate

_ENOUGH_RUNS, _FEW_RUNS = 8, 3
"""For each input."""
_FOLDS, _CELLS = 5, 200
_SLIGHT, _SERIOUS = 1.15, 1.5
_CORNERS = 256


def measure_flattery(best: Candidate, sample: CellSample) -> float:
    """With few runs for each input: by how much errors grow if the ranges too are estimated without the run."""
    structure, twins = best.structure, best.structure.leaks.twins
    groups, terms = np.unique(twins, return_inverse=True)[1], structure.trend(structure.x[:1]).shape[1]
    runs = groups.max() + 1
    if (
        structure.space.ranges is not None
        or structure.solver_name != "dense"
        or structure.settings.emulator != "parallel_partial"
    ):
        return 1.0
    if not 2 * (terms + SPARE_RUNS) <= runs < _ENOUGH_RUNS * len(structure.names):
        return 1.0
    sample = sample.head(_CELLS)
    latent, squares = best.transform.forward(sample.values), np.zeros(2)
    for fold in range(_FOLDS):
        kept = np.random.default_rng([structure.seed, 21]).permutation(runs)[groups] % _FOLDS != fold
        fewer = structure.of_runs(kept)
        try:
            own = estimate(fewer, replace(sample, values=sample.values[kept]), best.transform, rough=True).parameters
        except InputError:
            return 1.0
        for which, parameters in enumerate((own, best.mode.parameters)):
            predicted = dense_solver(fewer, parameters).weights(structure.x[~kept])[0] @ latent[kept]
            squares[which] += np.sum((predicted - latent[~kept]) ** 2)
    exact = squares[0] < 1e-8 * np.sum((latent - latent.mean(axis=0)) ** 2)
    ratio = 1.0 if exact else float(np.sqrt(squares[0] / max(squares[1], 1e-300)))
    return ratio if ratio > _SLIGHT else 1.0


def design_notes(structure: Structure, flattery: float) -> list[str]:
    leaks, names, runs, notes = structure.leaks, structure.names, len(structure.x), []
    dense = structure.solver_name == "dense"
    if (distinct := len(leaks.first_runs)) < runs:
        notes.append(
            f"{runs - distinct} of {runs} runs repeat the inputs of another, or nearly. Any differences are noise"
            + (", and they are left out together in cross-validation." if dense else f". {_UNGROUPED}")
        )
    if leaks.grid:
        notes.append(
            f"The design is a coarse grid in {listing(names[column] for column in leaks.grid)}, so the runs say little "
            "of values between its levels. "
            + ("Whole levels are left out in cross-validation, which is cautious." if dense else _UNGROUPED)
            + " Add runs between the levels or, if no other values occur, list them as the input's categories."
        )
    # A switch of 0 and 1 is plainly meant to have no other values.
    pairs = [names[at] for at, level in leaks.levels.items() if level.max() == 1 and set(structure.x[:, at]) != {0, 1}]
    if pairs:
        notes.append(
            f"The runs have only two levels of {listing(pairs)}, so no score or interval holds between them. "
            "Add runs there or, if no other values occur, list the two as the input's categories."
        )
    if flattery > _SERIOUS or (distinct < _FEW_RUNS * len(names) and structure.space.ranges is None):
        measured = f": with the ranges estimated anew, the errors are {flattery:.2g} times as large" * (flattery > 1)
        notes.append(
            f"Leave-one-out cannot be trusted with only {distinct} runs for {len(names)} inputs{measured}. "
            f"Add runs, to about {_ENOUGH_RUNS} or more for each input, or leave inputs out."
        )
    return notes


_UNGROUPED = "With this solver, leave-one-out flatters such a design: score it on held-out runs."


def has_untouched_floor(model: Model, sample: CellSample) -> bool:
    return model.transform.floor == 0 and sample.lowest > 0 and model.structure.settings.floor == "auto"


def floor_notes(model: Model, sample: CellSample) -> list[str]:
    """Of a film that is more than rounding, or an untouched floor that acts somewhere in the design's box."""
    if (film := model.transform.dry.film) > 10 * ROUNDING * sample.values.max(initial=0):
        return [
            f"Dry cells hold noise, so values up to {film:.2g} above the floor count as dry, and thresholds below that "
            'mean little. If such values are real, set floor = "none" for the model.'
        ]
    if not has_untouched_floor(model, sample):
        return []
    covered, random = model.design_range, np.random.default_rng(0)
    corners = np.where(random.random((_CORNERS, len(covered.low))) < 0.5, covered.low, covered.high)
    latent = model.solver.expand(model.transform.forward(sample.head(_CELLS).values))
    return [FLOOR_ACTS] * bool(np.min(model.mean_weights(np.unique(corners, axis=0)) @ latent) < 0)


FLOOR_ACTS = (
    "No run reaches 0, but some predictions would fall below it and are raised to that floor. "
    'If the output can be negative, set floor = "none" for the model; if not, floor = 0 says so.'
)
