"""Estimates the model on the workers and writes model.zarr and model.json."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import files
from ...cluster.pool import Handle, Pool
from ...emulator.saving import load_model, model_dataset, per_cell_dataset
from ...gp.arrays import Array, blocks
from ...gp.fitting.cell_sample import CellSample, merge_samples
from ...gp.fitting.likelihood import Composite, Likelihood
from ...gp.fitting.posterior_mode import LikelihoodMaker, batch_likelihood, run_batches
from ...gp.fitting.rivals import PerCellModel, cell_key
from ...gp.fitting.whole_model import sample_size, train
from ...gp.kernels.interface import Parameters
from ...gp.prediction.transforms import Transform
from ...gp.structure import Structure
from ...store.fields import FieldStore, add_variables, create_store
from ...store.workdir import Draft
from ..session import Session

_WORTH_A_ROUND_TRIP = 2e9
"""Operations in an evaluation from which spreading it is faster than keeping it on one worker."""
_MOST_GROUPS = 256


def ingredients(session: Session) -> dict[str, Any]:
    inputs = {
        name: entry.model_dump(mode="json", exclude_defaults=True, exclude={"low", "high"})
        for name, entry in session.inputs.items()
    }
    settings = session.study.model.model_dump(mode="json", exclude_defaults=True)
    return {"model settings": settings, "inputs": inputs, "seed": session.study.seed}


def build(session: Session, draft: Draft) -> dict[str, Any]:
    runs, study = session.store("runs.zarr"), session.study
    structure = Structure(runs.array("inputs")[:], session.inputs, study.model, study.seed)
    structure.check(runs.run_ids)
    pool = session.pool
    with session.progress.bar("estimating the ranges", None):
        sample = sample_cells(pool, runs, sample_size(study.model), study.seed)
        if _worth_spreading(structure, runs, pool, study.cluster.spread_estimation):
            (local_sample,) = pool.gather([sample])
            maker = _spread_likelihood(pool, runs, sample)
            summary = fit_and_save(local_sample, structure, runs, draft.out("model.zarr"), maker)
        else:
            (summary,) = pool.gather([pool.submit(fit_and_save, sample, structure, runs, draft.out("model.zarr"))])
    if study.model.emulator == "per_cell":
        summary["seconds"] += _fit_each_cell(session, FieldStore(draft.out("model.zarr")))
    files.write_json(draft.out("model.json"), summary)
    headline = f"transform {summary['transform']}, {summary['likelihood']} likelihood, nugget {summary['nugget']:.2g}"
    return {"headline": headline, "warnings": summary["notes"], "model": summary}


def _fit_each_cell(session: Session, store: FieldStore) -> float:
    started, shares = time.perf_counter(), 4 * session.pool.size
    found: dict[int, Parameters] = {}
    model = session.pool.broadcast(load_model, store)
    parts = [(tile, slice(start, None, shares)) for tile in range(len(store.tiling)) for start in range(shares)]
    with session.progress.bar("estimating each cell", len(parts)) as advance:
        for _, known in session.pool.map(fit_cells, parts, model, store):
            found |= known
            advance()
    add_variables(store.path, per_cell_dataset(found))
    return time.perf_counter() - started


def fit_cells(part: tuple[int, slice], model: PerCellModel, store: FieldStore) -> dict[int, Parameters]:
    y = store.modelled_runs(part[0])[:, part[1]]
    return {cell_key(runs): model.parameters_of(runs) for runs in y.T[y.max(axis=0) > y.min(axis=0)]}


def _tile_groups(runs: FieldStore, count: int) -> list[range]:
    return [range(start, len(runs.tiling), count) for start in range(min(count, len(runs.tiling)))]


def sample_cells(pool: Pool, runs: FieldStore, size: int, seed: int) -> Handle:
    """The sample of the whole field, merged on the workers a few parts at a time."""
    parts = [
        pool.submit(sample_tiles, tiles, runs, size, seed)
        for tiles in _tile_groups(runs, min(2 * pool.size, _MOST_GROUPS))
    ]
    while len(parts) > 1:
        parts = [pool.submit(merge_parts, size, *parts[some]) for some in blocks(len(parts), 8)]
    return parts[0]


def sample_tiles(tiles: range, runs: FieldStore, size: int, seed: int) -> CellSample:
    samples = (
        CellSample.of(runs.modelled_runs(tile), runs.tiling.cell_range(tile).start, size, seed) for tile in tiles
    )
    return merge_samples(samples, size)


def merge_parts(size: int, *parts: CellSample) -> CellSample:
    return merge_samples(parts, size)


def _worth_spreading(structure: Structure, runs: FieldStore, pool: Pool, asked: bool | None) -> bool:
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


def _spread_likelihood(pool: Pool, runs: FieldStore, sample: Handle) -> LikelihoodMaker:
    def make(structure: Structure, transform: Transform) -> Likelihood:
        batches = run_batches(structure)
        if structure.settings.cells == "all":
            groups = pool.spread(load_tiles, _tile_groups(runs, pool.size), runs, structure, transform)
        else:
            shares = [batches[start :: pool.size] for start in range(min(pool.size, len(batches)))]
            groups = pool.spread(load_batches, shares, sample, structure, transform)
        return _SpreadLikelihood(pool, groups)

    return make


def load_batches(batches: list[Array], sample: CellSample, structure: Structure, transform: Transform) -> Likelihood:
    values = sample.head(int(structure.settings.cells)).values
    return batch_likelihood(structure, transform.forward(values), batches, sample.varying / values.shape[1])


def load_tiles(tiles: range, runs: FieldStore, structure: Structure, transform: Transform) -> Likelihood:
    def varying(y: Array) -> Array:
        return y[:, y.max(axis=0) > y.min(axis=0)]

    batches = run_batches(structure)
    return Composite(
        [batch_likelihood(structure, transform.forward(varying(runs.modelled_runs(tile))), batches) for tile in tiles]
    )


def fit_and_save(
    sample: CellSample,
    structure: Structure,
    runs: FieldStore,
    path: str,
    maker: LikelihoodMaker | None = None,
) -> dict[str, Any]:
    """model.zarr holds the runs too, as links to the same chunks where the disk allows."""
    trained = train(structure, sample, maker)
    fields = {name: runs.array(name).dtype for name in ("output", "mask")[: 1 + runs.attributes["masked"]]}
    small = model_dataset(trained, runs.run_ids).assign_attrs(masked=runs.attributes["masked"])
    create_store(path, "model", runs.geometry, runs.tiling, fields, small, runs.array("output").chunks[0])
    for name in fields:
        FieldStore(path).copy_chunks(runs, runs.chunk_keys(name))
    return trained.summary
