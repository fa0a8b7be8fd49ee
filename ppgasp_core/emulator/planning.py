"""Which runs to make: a first design, and the next batch once there is an emulator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.box import Box, maximin_hypercube, sobol_points
from ..analysis.next_runs import choose, map_stakes
from ..analysis.settings import DesignSettings, SuggestSettings
from ..errors import InputError
from ..gp.arrays import Array
from ..gp.prediction.intervals import StudentIntervals
from ..gp.prediction.model import Model
from ..gp.settings import MOST_DENSE_RUNS, InputSettings
from ..gp.solver_choice import dense_solver
from ..gp.trends.basic import independent_columns
from ..hazard.settings import HazardSettings
from ..settings import parse
from .interface.arguments import described_inputs, whole_number
from .interface.emulator import Emulator
from .maps.counting import maps_in_memory
from .maps.events import Events, build_events

SAMPLED_CELLS = 1000
_TARGETS, _CANDIDATES, _MOST_CANDIDATES = 2048, 1024, 5000
_REPEATS = 3


def design(
    inputs: Mapping[str, Any], runs: int | None = None, *, method: str = "maximin", seed: int = 0
) -> pd.DataFrame:
    """A design table for inputs given as `{"volume": (low, high)}`, or as in a study's [inputs]."""
    settings = parse(DesignSettings, {"runs": runs, "method": method}, "design")
    return design_table(described_inputs(inputs), settings, whole_number(seed, "seed"), "run")


def design_table(inputs: dict[str, InputSettings], settings: DesignSettings, seed: int, id_column: str) -> pd.DataFrame:
    if not inputs:
        raise InputError(
            "inputs: a design needs the inputs and their ranges. List them as name = { low = …, high = … }."
        )
    box, runs = Box.of(inputs), settings.runs or 20 * len(inputs)
    unit = (
        sobol_points(runs, len(inputs), [seed, 12])
        if settings.method == "sobol"
        else maximin_hypercube(runs, box.wraps, seed)
    )
    table = pd.DataFrame(box.scaled(unit), columns=box.names)
    table.insert(0, id_column, np.arange(runs))
    return table


@dataclass(frozen=True)
class Suggestion:
    runs: pd.DataFrame
    """The next runs, the most useful first."""
    uncertainty_left: float
    """The share of the map's (or the emulator's) uncertainty that is expected to remain after them."""
    learning_curve: pd.DataFrame
    """For subsets of the runs: the RMSE and, with a hazard, the root mean square change of the map."""


def suggest(
    emulator: Emulator,
    runs: int = 10,
    *,
    hazard: Mapping[str, Any] | None = None,
    candidates: Any = None,
    seed: int = 0,
) -> Suggestion:
    """The runs that shrink the uncertainty most: of the map of `hazard` (a study's [hazard]), else of the emulator."""
    count, model = parse(SuggestSettings, {"runs": runs}, "suggest").runs, emulator._model
    seed = whole_number(seed, "seed")
    settings = None if hazard is None else parse(HazardSettings, dict(hazard), "hazard")
    pool = None if candidates is None else emulator._inputs(candidates, "candidates")
    y = emulator._sample(SAMPLED_CELLS, seed).values
    found = suggest_runs(model, y, count, settings, None if pool is None else pool.values, seed)
    if pool is not None and pool.ids:
        return replace(found, runs=found.runs.set_axis(pd.Index(np.array(pool.ids)[found.runs.index], name="run")))
    return found


def suggest_runs(
    model: Model,
    y: Array,
    count: int,
    hazard: HazardSettings | None,
    pool: Array | None,
    seed: int,
    calibration: str | None = None,
    box: Box | None = None,
) -> Suggestion:
    """`y` is a sample of the cells. The table's index is the row of the pool, if there is one."""
    structure = model.structure
    if len(structure.x) > MOST_DENSE_RUNS or (pool is not None and len(pool) > _MOST_CANDIDATES):
        raise InputError(
            f"suggest: this takes at most {MOST_DENSE_RUNS:,} runs and {_MOST_CANDIDATES:,} candidates. Use fewer."
        )
    box = box or Box.of(structure.inputs, model.design_range)
    targets, stakes, events = box.scaled(sobol_points(_TARGETS, len(box.names), [seed, 16])), None, None
    if hazard is not None:
        hazard = hazard.model_copy(
            update={"samples": _TARGETS, "uncertainty": False, "levels": [], "counting": "median"}
        )
        events = build_events(hazard, structure.inputs, seed, calibration)
        targets, weights = _events(events, seed)
        targets = model.design_range.clip(targets) if hazard.outside == "clip" else targets
        stakes = map_stakes(model.cells(y), targets, weights, np.array(hazard.thresholds), hazard.years, events.rate)
    options = pool if pool is not None else _candidates(box, targets, stakes, max(_CANDIDATES, 2 * count), seed)
    made = set(map(tuple, structure.x))
    fresh = np.array([row for row, x in enumerate(options) if tuple(x) not in made], dtype=int)
    if len(fresh) < count:
        raise InputError(
            f"suggest: only {len(fresh)} candidates have not been run yet, and {count} are asked for. Add candidates."
        )
    chosen, left = choose(dense_solver(structure, model.parameters), targets, stakes, options[fresh], count)
    table = pd.DataFrame(options[fresh[chosen]], fresh[chosen] if pool is not None else None, box.names)
    return Suggestion(table, left, _learning_curve(model, y, hazard, events, seed))


def _events(events: Events, seed: int) -> tuple[Array, Array]:
    found = [events.sampler.block(number) for number in range(events.sampler.blocks)]
    x, weights = np.vstack([block.x for block in found]), np.concatenate([block.weights for block in found])
    some = np.random.default_rng(seed).permutation(len(x))[:_TARGETS]
    return x[some], weights[some] / weights[some].sum()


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


def _learning_curve(
    model: Model, y: Array, hazard: HazardSettings | None, events: Events | None, seed: int
) -> pd.DataFrame:
    """Emulators of random subsets with the same ranges, each scored on every run: left out, or never seen."""
    structure, random, runs = model.structure, np.random.default_rng([seed, 18]), len(y)
    terms, rows, whole_map = structure.trend(structure.x).shape[1], [], None
    for size in [size for size in (runs, 3 * runs // 4, runs // 2, runs // 4, runs // 8) if size >= terms + 3]:
        for _ in range(1 if size == runs else _REPEATS):
            kept = np.sort(random.permutation(runs)[:size])
            if independent_columns(structure.trend(structure.x[kept])).shape[1] < terms:
                continue
            solver = dense_solver(structure.of_runs(kept), model.parameters)
            latent = model.transform.forward(y[kept])
            predicted = solver.weights(structure.x)[0] @ latent
            predicted[kept] = latent - solver.residuals(latent)
            rows.append(
                {"runs": size, "rmse": np.mean((model.transform.inverse(predicted) - y) ** 2) if y.size else 0.0}
            )
            if hazard and events and y.size:
                smaller = Model(structure, model.parameters, model.transform, solver, StudentIntervals(solver.freedom))
                chance = maps_in_memory(smaller, y[kept], hazard, events, "float64")["probability"]
                whole_map = chance if whole_map is None else whole_map
                rows[-1]["map_change"] = np.mean((chance - whole_map) ** 2)
    return (pd.DataFrame(rows).astype(float).groupby("runs").mean() ** 0.5).rename(index=int)
