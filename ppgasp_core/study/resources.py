"""Predicts a study's memory and disk, and refuses one that cannot fit."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .. import files
from ..cluster.settings import ClusterSettings
from ..errors import InputError, size_text
from ..geometry import TILE_VALUES, Geometry, Tiling
from ..gp.fitting.posterior_mode import largest_batch
from ..gp.fitting.whole_model import sample_size
from ..hazard.counting_limits import BINS, CELLS_AT_ONCE, HITS_AT_ONCE, KEPT_EVENT_BYTES, OUTCOMES
from ..hazard.sampling import BLOCK_SAMPLES
from ..runs.ingest_plan import IngestPlan
from ..store.cuts import CHUNK_VALUES, FEW_CHUNKS
from ..store.layout import STORES
from .session import Session

_IDLE_WORKER = 230e6
_COMPILER = 110e6
_USUAL_WORKER = 2e9
_STORE_OF = {"validate": "validation", "hazard": "hazard", "sensitivity": "sensitivity", "calibrate": "calibration"}
_USUAL_COMPRESSION, _BEST_COMPRESSION = 4, 20
"""Stores of mostly dry fields shrink by about the first; those of large ones, with many dry tiles, by the second."""


@dataclass(frozen=True)
class Needs:
    memory: dict[str, float]
    """The peak of a worker in each stage."""
    disk: dict[str, float]
    """Each stage's results before compression."""

    def of(self, stages: list[str]) -> "Needs":
        memory, disk = (
            {stage: size for stage, size in sizes.items() if stage in stages} for sizes in (self.memory, self.disk)
        )
        return Needs(memory, disk)

    @property
    def peak(self) -> float:
        return max(self.memory.values())


def working_values(cluster: ClusterSettings) -> int:
    """How many values a worker takes on at once: fewer where its memory is short."""
    room = min(TILE_VALUES, max(TILE_VALUES >> 4, (cluster.worker_memory - _IDLE_WORKER - _COMPILER) / 64))
    return 1 << int(np.log2(room))


def block_memory(cluster: ClusterSettings) -> float:
    """How many bytes of a run file's decoded blocks a worker may keep."""
    memory = cluster.worker_memory
    return max(0.0, ((memory if np.isfinite(memory) else _USUAL_WORKER) - _IDLE_WORKER) / 3)


def tiling_for(cluster: ClusterSettings, geometry: Geometry, runs: int) -> Tiling:
    if cluster.tile_cells:
        return Tiling.with_cells(geometry.shape, cluster.tile_cells)
    return Tiling.for_runs(geometry.shape, runs, working_values(cluster))


def needs(session: Session, tiling: Tiling, runs: int, dtype: Any) -> Needs:
    study, size, cells = session.study, np.dtype(dtype).itemsize, prod(tiling.shape)
    tile, inputs, model = runs * tiling.tile_cells, len(session.inputs), session.model_settings
    solver = model.solver_for(runs)
    width = {"dense": runs, "vecchia": model.neighbours, "compact": runs / 10}.get(solver, model.knots)
    factor = 8.0 * runs * width
    estimated = cells / study.cluster.worker_count if model.cells == "all" else min(cells, sample_size(model))
    pairs = runs * largest_batch(model, runs)
    own = model.likelihood == "solver"
    # Each draw keeps a factor of its own.
    drawn = factor * model.draws * (own and model.estimator == "metropolis")
    # The run's size has a factor of its own, and the weights of left-out runs are as large.
    sized = 2 * factor * (solver == "dense" and model.form in ("auto", "two_scales_and_size"))
    resident = _IDLE_WORKER + factor + sized + drawn + tile * (size + 8 * 2.5)
    memory = {
        "ingest": _IDLE_WORKER + 3 * size * min(runs * cells, working_values(study.cluster)),
        "fit": _IDLE_WORKER
        + drawn
        + max(
            2 * size * tile,
            5 * factor
            + (4 * inputs + 4) * pairs
            + 8 * 6 * runs * min(cells, 2000)
            + 8 * runs * estimated * (1 + 3 * own),
        ),
        "validate": resident + 8 * tile + 8 * 14 * min(tile, 1 << 19),
    }
    disk = {"ingest": float(size * runs * cells), "validate": 8.0 * size * cells}
    if session.saved_model:
        memory["fit"] = _IDLE_WORKER
    if (heldout := study.heldout) is not None:
        disk["heldout"] = size * len(session.design(heldout).ids) * cells
    if study.predict:
        samples = len(session.design(study.predict).ids)
        fields = len(study.predict.names) + len(study.predict.thresholds)
        disk["predict"] = (size + 4 * study.predict.geotiffs) * samples * cells * fields
        memory["predict"] = resident + 8 * 10 * max(CHUNK_VALUES, min(samples * tiling.tile_cells, 1 << 20))
    if hazard := study.hazard:
        periods, kinds, sources = len(hazard.years), 4 if hazard.uncertainty else 2, len(hazard.all_sources)
        levels = periods * len(hazard.levels) + len(hazard.return_periods)
        maps = len(hazard.thresholds) * (1 + len(hazard.sources) + kinds * (1 + periods)) + kinds * levels
        others = sum(each.count for each in session.source_models.values()) * tiling.tile_cells * (size + 8 * 2.5)
        events = 4.0 * sources * hazard.samples * width * (1 + (hazard.uncertainty or hazard.counting == "calibrated"))
        disk["hazard"] = 2 * 4.0 * maps * cells + events
        tally = min(CELLS_AT_ONCE, tiling.tile_cells) * 20 * BINS * bool(levels)
        amounts = 3 * 8 * OUTCOMES * sources * hazard.samples * len(hazard.thresholds)
        hits = (8 * HITS_AT_ONCE + amounts) * bool(hazard.exposure)
        blocks = min(events, KEPT_EVENT_BYTES) + 8 * 4 * BLOCK_SAMPLES * width
        memory["hazard"] = resident + others + _COMPILER + max(tally, hits) + 4 * maps * tiling.tile_cells + blocks
    return Needs(memory, disk)


def refuse_oversize(session: Session, tiling: Tiling, runs: int, dtype: Any) -> Needs:
    """Only the stages that the session is to run count."""
    need, limit = needs(session, tiling, runs, dtype).of(session.planned), session.study.cluster.worker_memory
    if need.peak > limit:
        stage = max(need.memory, key=lambda name: need.memory[name])
        raise InputError(
            f"cluster.memory: the {stage} stage needs about {size_text(need.peak)} in a worker, and the limit is "
            f"{size_text(limit)}. Raise cluster.memory, or lower cluster.workers, cluster.tile_cells or model.cells."
        )
    total, free = sum(need.disk.values()), files.free_space(session.study.workdir)
    if total / _USUAL_COMPRESSION > free:
        parts = ", ".join(f"{name} {size_text(size)}" for name, size in need.disk.items())
        text = (
            f"workdir: the study needs up to {size_text(total)} of disk ({parts}), and {session.study.workdir} has "
            f"{size_text(free)} free."
        )
        if len(tiling) <= FEW_CHUNKS or total / _BEST_COMPRESSION > free:
            raise InputError(f"{text} Free some, choose another workdir, or ask for fewer results.")
        session.warn(f"{text} That is enough only if under {free / total:.0%} of the cells get wet.")
    return need


def stored_objects(session: Session, tiling: Tiling, runs: int, windowed: bool) -> tuple[int, int]:
    """For a large field: how many shards the study stores, and the most tasks in one pass over it."""
    study, groups = session.study, len(tiling.grouped())
    sources = [(study.runs, runs)] + [(each, len(session.design(each).ids)) for each in [study.heldout] if each]
    own, *heldout = (IngestPlan.of(each, tiling, count, windowed).shards for each, count in sources)
    fields = sum(len(STORES[kind]) for stage, kind in _STORE_OF.items() if stage in session.planned)
    fields += len(study.predict.variables) + bool(study.predict.quantiles) if study.predict else 0
    fields += 3 * bool(study.runs and study.runs.mask)
    return 2 * own + sum(heldout) + fields * groups, max(own, *heldout, groups)
