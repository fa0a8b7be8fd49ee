"""The workers' side of ingest: reads runs one by one into a spool, and writes their shards from there."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.align import Mismatch
from ..formats.field import Field
from ..geometry import Geometry, Tiling, Window
from ..store.chunks import DamagedStore, compress, decompress, only_value
from ..store.fields import FieldStore
from ..store.spool import Spool
from .facts import RunFacts
from .ingest_plan import Block, Part
from .sources import Opened, Run, Source, open_mask


@dataclass(frozen=True)
class Job:
    """What all parts of one ingest share."""

    source: Source
    quantity: str | None
    store: FieldStore
    previous: FieldStore | None
    compared: frozenset[str]
    """The runs that share their inputs with another, and so need a checksum."""
    at_once: int
    scratch: str

    @property
    def geometry(self) -> Geometry:
        """Read by each worker, as a large mesh is too much to send."""
        return self.store.geometry


def _split(tiling: Tiling, band: range, values: Any) -> Iterator[tuple[int, Any]]:
    start = tiling.cell_range(band[0]).start
    for tile in band:
        cells = tiling.cell_range(tile)
        yield tile, values[cells.start - start : cells.stop - start]


def write_mask(job: Job) -> None:
    tiling, settings = job.store.tiling, job.source.settings
    details = settings.resample is not None, settings.nodata_value, job.source.kept_bytes
    with open_mask(str(settings.mask), job.geometry, *details) as mask, job.store.writer() as writer:
        for band, window in tiling.bands(range(len(tiling)), job.at_once):
            for tile, values in _split(tiling, band, mask.read(window).ravel()):
                writer.write("mask", tile, values)


def write_runs(part: Part, job: Job) -> dict[str, dict[str, Any]]:
    """The facts of the runs that were read, by id. A bad run is reported, not raised, so that all are found."""
    new = sorted((run for block in part.blocks for run in block.new), key=lambda run: run.position or 0)
    with closing(Spool(job.scratch)) as spool:
        reader = _Reader(job, part.tiles, spool)
        with ExitStack() as opened:
            stacked = new and job.source.settings.stack
            stack = opened.enter_context(job.source.open(new[0].path, job.geometry)) if stacked else None
            # Reducing a run takes all the memory that there is for blocks.
            together = job.source.stack_packing(stack).together if stack and not job.source.settings.reduce else id
            for _, runs in groupby(new, together):
                reader.read(list(runs), stack)
        for block in part.blocks:
            _write_block(block, part.tiles, job, spool)
    return {run: asdict(found) for run, found in reader.facts.items()}


class _Reader:
    """Leaves each tile of each run in the spool: compressed, or as its one value."""

    def __init__(self, job: Job, tiles: range, spool: Spool) -> None:
        self.job, self.tiles, self.spool = job, tiles, spool
        self.facts: dict[str, RunFacts] = {}

    def read(self, runs: list[Run], stack: Opened | None) -> None:
        """Runs that are compressed together are read together, band by band."""
        job, fields = self.job, {}
        with ExitStack() as kept_open:
            for run in runs:
                self.facts[run.id] = RunFacts(
                    checksum=0 if run.id in job.compared else None,
                    wet=[np.inf, -np.inf] if job.source.settings.fills_zero else None,
                )
                with self._faults_noted(run):
                    opened = stack or kept_open.enter_context(job.source.open(run.path, job.geometry))
                    fields[run.id] = _checked(opened, run, job)
                    self.facts[run.id].notes = list(fields[run.id].notes)
                    if self.tiles.start == 0:
                        self.facts[run.id].steps = job.source.steps(opened, run, job.geometry)
            for band, window in job.store.tiling.bands(self.tiles, job.at_once // len(runs)):
                mask = self._mask(band, window) if job.source.settings.mask else None
                for run in (run for run in runs if not self.facts[run.id].fault):
                    with self._faults_noted(run), np.errstate(over="ignore"):
                        values = np.asarray(fields[run.id].read(window), job.store.dtype).ravel()
                        self._keep(run, band, values, mask)

    def _mask(self, band: range, window: Window) -> Any:
        """Fetched from the store once for all the task's runs."""
        array = self.job.store.array("mask")
        if band not in self.spool:
            self.spool[band] = compress(array[window])
        return decompress(self.spool[band], array.dtype) != 0

    @contextmanager
    def _faults_noted(self, run: Run) -> Iterator[None]:
        try:
            yield
        except DamagedStore:
            raise
        except InputError as error:
            self.facts[run.id].fault, self.facts[run.id].skippable = str(error), not isinstance(error, Mismatch)

    def _keep(self, run: Run, band: range, values: Any, mask: Any) -> None:
        tiling, dry = self.job.store.tiling, True
        for tile, own in _split(tiling, band, values):
            value = only_value(own)
            self.spool[run.id, tile] = compress(own) if value is None else value.tobytes()
            dry = dry and value == 0
        if dry:
            # One zero says all that many do.
            values, mask = values[:1], None if mask is None else mask.any(keepdims=True)
        self.facts[run.id].add(values, tiling.cell_range(band[0]).start, mask)


def _write_block(block: Block, tiles: range, job: Job, spool: Spool) -> None:
    tiling, dtype = job.store.tiling, job.store.dtype
    rows = slice(block.first_row, block.first_row + len(block.runs))
    if block.unchanged and job.previous is not None:
        for _, window in tiling.bands(tiles, len(tiles) * tiling.tile_cells):
            job.store.copy_shards(job.previous, "output", (rows, *window))
        return
    with job.store.writer() as writer:
        for tile in tiles:
            old = _previous_values(job, block.previous_rows, tiling.window(tile))
            each = [
                _spooled(spool, run, tile, dtype) if row is None else old[row]
                for run, row in zip(block.runs, block.previous_rows, strict=True)
            ]
            writer.write("output", tile, np.stack(np.broadcast_arrays(*each)), rows)


def _spooled(spool: Spool, run: Run, tile: int, dtype: np.dtype) -> Any:
    """A bad run's tiles may be absent. The store is then written again without it."""
    if (run.id, tile) not in spool:
        return np.full(1, np.nan, dtype)
    content = spool[run.id, tile]
    return np.frombuffer(content, dtype) if len(content) == dtype.itemsize else decompress(content, dtype)


def _previous_values(job: Job, rows: list[int | None], window: Window) -> dict[int, Any]:
    found: dict[int, Any] = {}
    if job.previous is not None:
        array = job.previous.array("output")
        step = array.chunks[0]
        for first in {row // step * step for row in rows if row is not None}:
            values = array[(slice(first, first + step), *window)]
            found |= dict(enumerate(values.reshape(len(values), -1), first))
    return found


def _checked(opened: Opened, run: Run, job: Job) -> Field:
    (kind, _, own), (usual_kind, _, usual) = (
        (each or "").partition(":") for each in (opened.field.quantity, job.quantity)
    )
    if kind == usual_kind and own != usual:
        raise Mismatch(f"{run.path}: it holds {own}, but the runs hold {usual}. Replace the file.")
    return job.source.aligned(opened, run, job.geometry)
