"""Estimates the model: on one worker or, where an evaluation outweighs a round trip, in batches on several."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..cluster.pool import Handle, Pool
from ..gp.arrays import Array, varies
from ..gp.fitting.cell_sample import CellSample
from ..gp.fitting.likelihood import Composite, Likelihood
from ..gp.fitting.posterior_mode import LikelihoodMaker, batch_likelihood, run_batches
from ..gp.fitting.rivals import PerCellModel, cell_key, per_cell
from ..gp.fitting.whole_model import Trained, sample_size, train
from ..gp.kernels.interface import Parameters
from ..gp.prediction.transforms import Transform
from ..gp.structure import Structure
from .tiles.in_stores import read_tile, tile_groups
from .tiles.workplace import Runs, Value, Workplace

_WORTH_A_ROUND_TRIP = 2e9
"""Operations in an evaluation from which spreading it is faster than keeping it on one worker."""


def fit_model(
    place: Workplace, structure: Structure, spread: bool | None, finish: Callable[[Trained, CellSample], Value]
) -> Value:
    """`finish` is called where the model is, so that its factor need not travel. `spread` overrides the rule."""
    pool, runs, settings = place.pool, place.runs, structure.settings
    all_at_once = settings.cells == "all" and place.in_this_process
    with place.progress.bar("estimating the ranges", None):
        sample = place.sample(runs.geometry.cells if all_at_once else sample_size(settings), structure.seed)
        if all_at_once or not _worth_spreading(structure, runs, pool, spread):
            trained = pool.submit(train, structure, sample)
            if settings.emulator != "per_cell":
                return place.call(finish, trained, sample)
        else:
            (local,) = pool.gather([sample])
            trained = train(structure, local, _spread_likelihood(pool, runs, sample))
            if settings.emulator != "per_cell":
                return finish(trained, local)
    return place.call(finish, _with_each_cell(place, trained), sample)


def _with_each_cell(place: Workplace, trained: Handle) -> Handle:
    found: dict[int, Parameters] = {}
    model = place.pool.broadcast(getattr, trained, "model")
    started, shares = time.perf_counter(), 4 * place.pool.size
    parts = [(tile, slice(start, None, shares)) for tile in range(len(place.runs.tiling)) for start in range(shares)]
    with place.progress.bar("estimating each cell", len(parts)) as advance:
        for _, known in place.pool.map(fit_cells, parts, model, place.runs):
            found |= known
            advance()
    return place.pool.submit(_knowing, trained, found, time.perf_counter() - started)


def fit_cells(part: tuple[int, slice], model: PerCellModel, runs: Runs) -> dict[int, Parameters]:
    y = model.transform.dry.snapped(read_tile(runs, part[0])[:, part[1]])
    return {cell_key(cell): model.parameters_of(cell) for cell in y.T[varies(y)]}


def _knowing(trained: Trained, known: dict[int, Parameters], seconds: float) -> Trained:
    return Trained(
        per_cell(trained.model, known),
        trained.summary.model_copy(update={"seconds": trained.summary.seconds + seconds}),
    )


def _worth_spreading(structure: Structure, runs: Runs, pool: Pool, asked: bool | None) -> bool:
    settings, batches = structure.settings, run_batches(structure)
    if settings.emulator == "separable":
        return False
    if settings.cells == "all" or asked:
        return True
    cells = min(settings.cells, int(np.prod(runs.tiling.shape)))
    operations = sum(len(rows) ** 2 * (2 * cells + 4 * len(rows)) for rows in batches)
    return asked is None and min(pool.size, len(batches)) > 1 and operations > _WORTH_A_ROUND_TRIP


@dataclass(frozen=True)
class _SpreadLikelihood:
    """Each group of batches stays on a worker. Only the parameters go out, and value and gradient come back."""

    pool: Pool
    groups: list[Handle]

    def __call__(self, parameters: Parameters) -> tuple[float, Array]:
        results = self.pool.gather([self.pool.submit(evaluate_batches, group, parameters) for group in self.groups])
        return sum(value for value, _ in results), np.sum([gradient for _, gradient in results], axis=0)


def evaluate_batches(group: Likelihood, parameters: Parameters) -> tuple[float, Array]:
    return group(parameters)


def _spread_likelihood(pool: Pool, runs: Runs, sample: Handle) -> LikelihoodMaker:
    def make(structure: Structure, transform: Transform) -> Likelihood:
        batches = run_batches(structure)
        if structure.settings.cells == "all":
            groups = pool.spread(load_tiles, tile_groups(runs, pool.size), runs, structure, transform)
        else:
            shares = [batches[start :: pool.size] for start in range(min(pool.size, len(batches)))]
            groups = pool.spread(load_batches, shares, sample, structure, transform)
        return _SpreadLikelihood(pool, groups)

    return make


def load_batches(batches: list[Array], sample: CellSample, structure: Structure, transform: Transform) -> Likelihood:
    sample = sample.above(transform.dry)
    values = sample.head(int(structure.settings.cells)).values
    return batch_likelihood(structure, transform.forward(values), batches, sample.varying / values.shape[1])


def load_tiles(groups: list[range], runs: Runs, structure: Structure, transform: Transform) -> Likelihood:
    def varying(y: Array) -> Array:
        depths = transform.dry.depths(y)
        return depths[:, varies(depths)]

    batches, tiles = run_batches(structure), chain(*groups)
    return Composite(
        [batch_likelihood(structure, transform.forward(varying(read_tile(runs, tile))), batches) for tile in tiles]
    )
