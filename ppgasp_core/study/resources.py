"""Predicts a study's memory and disk, and refuses one that cannot fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError, size_text
from ..geometry import Geometry, Tiling
from ..gp.estimation import largest_batch
from ..gp.training import sample_size
from ..hazard.counting_limits import BINS, CELLS_AT_ONCE
from ..hazard.sampling import BLOCK_SAMPLES
from ..store.fields import CHUNK_VALUES
from .reading.design import read_design
from .session import Session

_IDLE_WORKER = 230e6
_COMPILER = 110e6
_BEST_COMPRESSION = 4
"""Stores of mostly dry fields shrink by about this much, so a study is refused only beyond it."""


@dataclass(frozen=True)
class Needs:
    memory: dict[str, float]
    """The peak of a worker in each stage."""
    disk: dict[str, float]
    """Each result before compression."""
    tiling: Tiling

    @property
    def peak(self) -> float:
        return max(self.memory.values())


def needs(session: Session, geometry: Geometry, runs: int, dtype: Any) -> Needs:
    study, size, cells = session.study, np.dtype(dtype).itemsize, geometry.cells
    tiling = Tiling.for_runs(geometry.shape, runs, study.cluster.tile_cells)
    tile, inputs = runs * tiling.tile_cells, len(session.inputs)
    solver = study.model.solver_for(runs)
    width = {"dense": runs, "vecchia": study.model.neighbours, "compact": runs / 10}.get(solver, study.model.knots)
    factor = 8.0 * runs * width
    estimated = (
        cells / study.cluster.worker_count if study.model.cells == "all" else min(cells, sample_size(study.model))
    )
    pairs = runs * largest_batch(study.model, runs)
    resident = _IDLE_WORKER + factor + tile * (size + 8 * 2.5)
    memory = {
        "ingest": _IDLE_WORKER + 3 * size * min(runs * cells, 1 << 23),
        "fit": _IDLE_WORKER
        + max(
            2 * size * tile,
            5 * factor + (4 * inputs + 4) * pairs + 8 * 6 * runs * min(cells, 2000) + 8 * runs * estimated,
        ),
        "validate": resident + 8 * tile + 8 * 14 * min(tile, 1 << 19),
    }
    disk = {"runs.zarr": float(size * runs * cells), "validation.zarr": 8.0 * size * cells}
    if (heldout := study.heldout) is not None:
        disk["heldout.zarr"] = size * len(session.design(heldout).ids) * cells
    if study.predict:
        samples = len(read_design(study.predict.design, study.predict, list(session.inputs)).ids)
        disk["predictions.zarr"] = size * samples * cells * len(study.predict.variables)
        memory["predict"] = resident + 8 * 10 * max(CHUNK_VALUES, min(samples * tiling.tile_cells, 1 << 20))
    if hazard := study.hazard:
        periods, kinds = len(hazard.years), 4 if hazard.uncertainty else 2
        maps = len(hazard.thresholds) * (1 + kinds * (1 + periods)) + 2 * periods * len(hazard.levels)
        disk["hazard.zarr and maps"] = 2 * 4.0 * maps * cells
        disk["hazard scratch"] = 4.0 * hazard.samples * width * (1 + hazard.uncertainty)
        tally = min(CELLS_AT_ONCE, tiling.tile_cells) * 8 * BINS * bool(hazard.levels)
        memory["hazard"] = resident + _COMPILER + tally + 4 * maps * tiling.tile_cells + 8 * 4 * BLOCK_SAMPLES * width
    return Needs(memory, disk, tiling)


def refuse_oversize(session: Session, geometry: Geometry, runs: int, dtype: Any) -> Needs:
    need, limit = needs(session, geometry, runs, dtype), session.study.cluster.worker_memory
    if need.peak > limit:
        stage = max(need.memory, key=lambda name: need.memory[name])
        raise InputError(
            f"cluster.memory: the {stage} stage needs about {size_text(need.peak)} in a worker, and the limit is "
            f"{size_text(limit)}. Raise cluster.memory, or lower cluster.workers, cluster.tile_cells or model.cells."
        )
    total, free = sum(need.disk.values()), files.free_space(session.study.workdir)
    if total / _BEST_COMPRESSION > free:
        parts = ", ".join(f"{name} {size_text(size)}" for name, size in need.disk.items())
        raise InputError(
            f"workdir: the study needs up to {size_text(total)} of disk ({parts}), and {session.study.workdir} has "
            f"{size_text(free)} free. Free some, choose another workdir, or ask for fewer results."
        )
    return need
