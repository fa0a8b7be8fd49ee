"""The runs that would teach the emulator most, and how it has learned so far."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..analysis.box import Box, sobol_points
from ..analysis.next_runs import choose, map_stakes
from ..errors import InputError
from ..gp.arrays import Array
from ..gp.fitting.cell_sample import CellSample
from ..gp.prediction.intervals import StudentIntervals
from ..gp.prediction.model import Model
from ..gp.settings import MOST_DENSE_RUNS
from ..gp.solver_choice import dense_solver
from ..gp.trends.basic import independent_columns
from ..hazard.question import Source
from ..runs.design import inputs_frame
from .events import Events
from .maps.counting import Count, hazard_maps
from .maps.stream import Recipe, stream_in_memory
from .maps.survey import Survey
from .tiles.workplace import Fitted, Workplace

_SAMPLED_CELLS = 1000
_TARGETS, _CANDIDATES, _MOST_CANDIDATES = 2048, 1024, 5000
_REPEATS = 3


@dataclass(frozen=True)
class Suggestion:
    runs: pd.DataFrame
    """The next runs, the most useful first."""
    uncertainty_left: float
    """The share of the map's (or the emulator's) uncertainty that is expected to remain after them."""
    learning_curve: pd.DataFrame
    """For subsets of the runs: the RMSE and, with a hazard, the root mean square change of the map."""


def suggest_runs(
    place: Workplace, fitted: Fitted, count: int, events: Events | None, pool: Array | None, seed: int
) -> Suggestion:
    """For the map of `events` or, without any, for the emulator. The table's index is the row of any pool of runs."""
    sample, none = place.sample(_SAMPLED_CELLS, seed), fitted.x[:0]
    with place.progress.bar("choosing runs", None):
        runs, left = place.call(choose_runs, fitted.model, sample, count, events, pool, none, fitted.box, seed)
        return Suggestion(runs, left, place.call(learning_curve, fitted.model, sample, events, seed))


def next_runs(
    place: Workplace, fitted: Fitted, count: int, events: Events, pool: Array | None, tried: Array, seed: int
) -> pd.DataFrame:
    """The same runs alone. They keep away from the inputs `tried`, as from the emulator's own."""
    asked = count, events, pool, tried, fitted.box, seed
    return place.call(choose_runs, fitted.model, place.sample(_SAMPLED_CELLS, seed), *asked)[0]


def _few(events: Events) -> Events:
    """Counted by medians, with no cases or levels."""
    plain = {"uncertainty": False, "levels": [], "return_periods": [], "counting": "median"}
    hazard, samples = events.settings.model_copy(update=plain), max(64, _TARGETS // len(events.sources))
    return Events(hazard, tuple(replace(s, sampler=replace(s.sampler, samples=samples)) for s in events.sources))


def choose_runs(
    model: Model,
    sample: CellSample,
    count: int,
    events: Events | None,
    pool: Array | None,
    tried: Array,
    box: Box,
    seed: int,
) -> tuple[pd.DataFrame, float]:
    """With the share of the uncertainty that they leave."""
    y = sample.values
    structure = model.structure
    if len(structure.x) > MOST_DENSE_RUNS or (pool is not None and len(pool) > _MOST_CANDIDATES):
        raise InputError(
            f"suggest: this takes at most {MOST_DENSE_RUNS:,} runs and {_MOST_CANDIDATES:,} candidates. Use fewer."
        )
    targets, stakes = box.scaled(sobol_points(_TARGETS, len(box.names), [seed, 16])), None
    if events is not None:
        hazard, (targets, weights) = events.settings, _events(_few(events), seed)
        targets = model.design_range.clip(targets) if hazard.outside == "clip" else targets
        stakes = map_stakes(model.cells(y), targets, weights, np.array(hazard.thresholds), hazard.years, events.rate)
    options = pool if pool is not None else _candidates(box, targets, stakes, max(_CANDIDATES, 2 * count), seed)
    made = set(map(tuple, [*structure.x, *tried]))
    fresh = np.array([row for row, x in enumerate(options) if tuple(x) not in made], dtype=int)
    if len(fresh) < count:
        raise InputError(
            f"suggest: only {len(fresh)} candidates have not been run yet, and {count} are asked for. Add candidates."
        )
    chosen, left = choose(dense_solver(structure, model.parameters), targets, stakes, options[fresh], count, tried)
    table = inputs_frame(structure.inputs, options[fresh[chosen]], fresh[chosen] if pool is not None else None)
    return table, left


def _events(events: Events, seed: int) -> tuple[Array, Array]:
    found = events.some()
    some = np.random.default_rng(seed).permutation(len(found.x))[:_TARGETS]
    return found.x[some], found.weights[some] / found.weights[some].sum()


def _candidates(box: Box, targets: Array, stakes: Array | None, count: int, seed: int) -> Array:
    """Points all over the box, and the events with most at stake, which may lie in a thin part of it."""
    spread = box.scaled(sobol_points(count, len(box.names), [seed, 17]))
    if stakes is None:
        return spread
    urgent = targets[np.argsort(-stakes)[: count // 2]]
    urgent = np.where(
        box.wraps, box.low + (urgent - box.low) % (box.high - box.low), np.clip(urgent, box.low, box.high)
    )
    return np.unique(np.vstack([spread[: count // 2], urgent]), axis=0)


def learning_curve(model: Model, sample: CellSample, events: Events | None, seed: int) -> pd.DataFrame:
    """Emulators of random subsets with the same ranges, each scored on every run: left out, or never seen."""
    y, events = sample.values, events and _few(events)
    structure, random, runs = model.structure, np.random.default_rng([seed, 18]), len(y)
    depths = model.transform.dry.depths(y)
    terms, rows, whole_map = structure.trend(structure.x).shape[1], [], None
    for size in [size for size in (runs, 3 * runs // 4, runs // 2, runs // 4, runs // 8) if size >= terms + 3]:
        for _ in range(1 if size == runs else _REPEATS):
            kept = np.sort(random.permutation(runs)[:size])
            if independent_columns(structure.trend(structure.x[kept])).shape[1] < terms:
                continue
            solver = dense_solver(structure.of_runs(kept), model.parameters)
            latent = model.transform.forward(depths[kept])
            predicted = solver.weights(structure.x)[0] @ latent
            predicted[kept] = latent - solver.residuals(latent)
            rows.append(
                {"runs": size, "rmse": np.mean((model.transform.inverse(predicted) - depths) ** 2) if y.size else 0.0}
            )
            if events and y.size:
                smaller = Model(structure, model.parameters, model.transform, solver, StudentIntervals(solver.freedom))
                chance = hazard_maps(_medians_of(smaller, events), [smaller], [y[kept]])["probability"]
                whole_map = chance if whole_map is None else whole_map
                rows[-1]["map_change"] = np.mean((chance - whole_map) ** 2)
    return (pd.DataFrame(rows).astype(float).groupby("runs").mean() ** 0.5).rename(index=int)


def _medians_of(model: Model, events: Events) -> Count:
    survey, each = Survey(np.zeros(len(model.structure.x))), zip(events.sources, events.shares, strict=True)
    streams = [stream_in_memory(model, Recipe(events.settings, *pair, survey, "float64")) for pair in each]
    sources = tuple(Source(source.rate, source.sampler.replicates, np.empty(0)) for source in events.sources)
    question = replace(events.question, sources=sources)
    return Count(question, np.array(events.settings.thresholds), streams, [0] * len(streams), [None])
