"""The workers' side of ingest: reads a block of runs and writes its chunks."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.align import Mismatch
from ..formats.field import Field
from ..geometry import Geometry, Tiling, Window
from ..store.fields import FieldStore
from ..store.strict import DamagedStore
from .facts import RunFacts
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

    @property
    def geometry(self) -> Geometry:
        """Read by each worker, as a large mesh is too much to send."""
        return self.store.geometry


@dataclass(frozen=True)
class Block:
    """The runs of one row of chunks."""

    first_row: int
    runs: list[Run]
    previous_rows: list[int | None]
    """Where each run already is in the previous store."""
    unchanged: bool
    """The previous store has these very chunks."""


@dataclass(frozen=True)
class Part:
    blocks: list[Block]
    bands: list[range]


def tile_bands(tiling: Tiling, rows: int, values: int) -> list[range]:
    """Runs of neighbouring tiles that form one box, so that files are read in large windows."""
    split = [count for count in tiling.counts if count > 1]
    along, size = split[-1] if split else 1, max(1, values // (rows * tiling.tile_cells))
    return [
        range(start + at, start + min(at + size, along))
        for start in range(0, len(tiling), along)
        for at in range(0, along, size)
    ]


def _band_window(tiling: Tiling, band: range) -> Window:
    corners = zip(tiling.window(band[0]), tiling.window(band[-1]), strict=True)
    return tuple(slice(first.start, last.stop) for first, last in corners)


def _split(tiling: Tiling, band: range, values: Any) -> Any:
    start = tiling.cell_range(band[0]).start
    for tile in band:
        cells = tiling.cell_range(tile)
        yield tile, values[..., cells.start - start : cells.stop - start]


def write_mask(job: Job, bands: list[range]) -> None:
    tiling, settings = job.store.tiling, job.source.settings
    with open_mask(str(settings.mask), job.geometry, settings.resample is not None, settings.nodata_value) as mask:
        for band in bands:
            for tile, values in _split(tiling, band, mask.read(_band_window(tiling, band)).ravel()):
                job.store.write("mask", tile, values)


def write_runs(part: Part, job: Job) -> dict[str, dict[str, Any]]:
    """The facts of the runs that were read, by id. A bad run is reported, not raised, so that all are found."""
    facts: dict[str, RunFacts] = {}
    with ExitStack() as stack_file:
        stack = job.source.settings.stack
        needed = stack and any(row is None for block in part.blocks for row in block.previous_rows)
        opened = stack_file.enter_context(job.source.open(str(stack), job.geometry)) if needed else None
        for block in part.blocks:
            if block.unchanged and job.previous is not None:
                row = block.first_row // job.store.array("output").chunks[0]
                keys = (job.store.chunk_key("output", tile, row) for band in part.bands for tile in band)
                job.store.copy_chunks(job.previous, keys)
            else:
                _write_block(block, part.bands, job, opened, facts)
    return {run: asdict(found) for run, found in facts.items()}


def _write_block(block: Block, bands: list[range], job: Job, stack: Opened | None, facts: dict[str, RunFacts]) -> None:
    tiling, rows = job.store.tiling, slice(block.first_row, block.first_row + len(block.runs))
    with ExitStack() as kept_open:
        fields: dict[str, Field] = {}
        for band in bands:
            window, first_cell = _band_window(tiling, band), tiling.cell_range(band[0]).start
            values = np.full(
                (len(block.runs), tiling.cell_range(band[-1]).stop - first_cell),
                np.nan,
                job.store.array("output").dtype,
            )
            mask = job.store.array("mask")[window].ravel() != 0 if job.source.settings.mask else None
            if old := [(at, row) for at, row in enumerate(block.previous_rows) if row is not None]:
                assert job.previous is not None
                places, old_rows = map(list, zip(*old, strict=True))
                values[places] = job.previous.array("output").oindex[(old_rows, *window)].reshape(len(old), -1)
            for at, run in enumerate(block.runs):
                fresh = RunFacts(
                    checksum=0 if run.id in job.compared else None,
                    wet=[np.inf, -np.inf] if job.source.settings.fills_zero else None,
                )
                if block.previous_rows[at] is not None or facts.setdefault(run.id, fresh).fault:
                    continue
                # With one band a file is closed at once: a block can hold thousands of small runs.
                with ExitStack() as briefly:
                    try:
                        if run.id not in fields:
                            holder = kept_open if len(bands) > 1 else briefly
                            opened = stack or holder.enter_context(job.source.open(run.path, job.geometry))
                            fields[run.id] = _checked(opened, run, job)
                            if band[0] == 0:
                                facts[run.id].steps = job.source.steps(opened, run, job.geometry)
                        field = fields[run.id] if len(bands) > 1 else fields.pop(run.id)
                        with np.errstate(over="ignore"):
                            values[at] = field.read(window).ravel()
                    except DamagedStore:
                        raise
                    except InputError as error:
                        facts[run.id].fault, facts[run.id].skippable = (
                            str(error),
                            not isinstance(error, Mismatch),
                        )
                        continue
                facts[run.id].notes = list(field.notes)
                facts[run.id].add(values[at], first_cell, mask)
            for tile, chunk in _split(tiling, band, values):
                job.store.write("output", tile, chunk, rows)


def _checked(opened: Opened, run: Run, job: Job) -> Field:
    (kind, _, own), (usual_kind, _, usual) = (
        (each or "").partition(":") for each in (opened.field.quantity, job.quantity)
    )
    if kind == usual_kind and own != usual:
        raise Mismatch(f"{run.path}: it holds {own}, but the runs hold {usual}. Replace the file.")
    return job.source.aligned(opened, run, job.geometry)
