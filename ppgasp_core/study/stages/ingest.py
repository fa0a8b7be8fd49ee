"""Reads the runs into runs.zarr, and the held-out ones into heldout.zarr. Unchanged runs are not read again."""

import hashlib
from dataclasses import asdict
from typing import Any

import numpy as np

from ... import files
from ...emulator.tiles.in_stores import resumed
from ...errors import InputError, listing
from ...formats.field import Field
from ...geometry import Geometry, Tiling
from ...gp.arrays import blocks
from ...results.base import Json
from ...runs.design import run_paths, run_table
from ...runs.ensemble import Ensemble, merged_extremes, reading_settings
from ...runs.fingerprints import digest
from ...runs.run_writer import Block, Job, Part, RunFacts, tile_bands, write_mask, write_runs
from ...runs.settings import SourceSettings
from ...store.fields import FieldStore, create_store, rows_per_chunk
from ...store.workdir import Draft
from ..resources import refuse_oversize, tiling_for, working_values
from ..session import Session
from ..stage import Ingredients, Outcome, Stage

_MOST_OPEN_FILES = 64


def _source_ingredients(session: Session, settings: SourceSettings) -> dict[str, object]:
    design = session.design(settings)
    return {
        "design": digest(
            [design.ids, design.has_ids, design.names, design.x, settings.stack and len(design.table.rows)]
        ),
        "run files": digest(session.digests.of(run_paths(settings, design))),
        "reading settings": reading_settings(settings, session.digests) | {"missing": settings.missing},
    }


def ingredients(session: Session) -> Ingredients:
    return _source_ingredients(session, session.study.required_runs)


def heldout_ingredients(session: Session) -> Ingredients:
    assert session.study.heldout is not None
    if session.saved_model:
        cells = geometry_digest(session.saved_model.geometry)
    else:
        cells = session.records.get("ingest", {}).get("summary", {}).get("geometry")
    return _source_ingredients(session, session.study.heldout) | {"cells": cells}


def build(session: Session, draft: Draft) -> Outcome:
    return _Ingest(session, draft, "ingest", "runs.zarr", "runs", session.study.required_runs).run()


def heldout_build(session: Session, draft: Draft) -> Outcome:
    assert session.study.heldout is not None
    return _Ingest(session, draft, "heldout", "heldout.zarr", "validation", session.study.heldout).run()


INGEST = Stage(
    "ingest", ("runs.zarr",), ingredients, build, wanted=lambda study: study.runs is not None, stores_runs=True
)
HELDOUT = Stage(
    "heldout",
    ("heldout.zarr",),
    heldout_ingredients,
    heldout_build,
    lambda study: (INGEST,),
    lambda study: study.heldout is not None,
    stores_runs=True,
)


def geometry_digest(geometry: Geometry) -> str:
    def content(values: Any) -> str:
        numeric = values.dtype.kind in "iuf"
        return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest() if numeric else digest(values.astype(str))

    coords = {name: content(geometry.coords[name].values) for name in sorted(geometry.coords)}
    return digest([geometry.dims, geometry.shape, coords, geometry.crs, geometry.units])[:16]


class _Ingest:
    def __init__(
        self, session: Session, draft: Draft, stage: str, name: str, table: str, settings: SourceSettings
    ) -> None:
        self.session, self.draft, self.name, self.training = session, draft, name, stage == "ingest"
        self.at_once = working_values(session.study.cluster)
        self.ensemble = Ensemble.find(table, settings, session.design(settings), session.digests)
        home = session.workdir if session.workdir.record(stage) or not session.parent else session.parent
        record = None if session.force else home.record(stage)
        self.before: Json = record["summary"] if record else {"stored": {}, "bad_keys": {}}
        self.previous = FieldStore(home.path(name)) if record else None

    def run(self) -> Outcome:
        ensemble = self.ensemble
        known_bad = self.before["bad_keys"] | (files.read_json(self.draft.work("bad.json")) or {})
        ensemble.bad |= {
            run.id: known_bad[run.path + run.key] for run in ensemble.runs if run.path + run.key in known_bad
        }
        while True:
            first = self._first_field()
            runs = ensemble.good
            facts, read = self._write(first)
            ensemble.judge(facts, first.geometry.cells)
            if not ensemble.acceptable:
                raise ensemble.error()
            bad_keys = {run.path + run.key: ensemble.bad[run.id] for run in ensemble.runs if run.id in ensemble.bad}
            if ensemble.good == runs:
                break
            # The store has rows for runs that turned out bad: write it again without them.
            files.write_json(self.draft.work("bad.json"), bad_keys)
        self._check_files_held_still()
        return self._summary(first, facts, read, bad_keys)

    def _first_field(self) -> Field:
        good, stored = self.ensemble.good, self.before["stored"]
        if self.previous and good and good[0].key == next(iter(stored.values()))["key"]:
            geometry, dtype = self.previous.geometry, self.previous.array("output").dtype
            first = Field(geometry, dtype, np.empty, self.before["windowed"], quantity=self.before["quantity"])
        else:
            first = self.ensemble.first_field()
        if self.training:
            return first
        runs = self.session.training_runs()
        quantity = None if self.session.saved_model else self.session.summary("ingest")["quantity"]
        return Field(runs.geometry, first.dtype, np.empty, first.windowed, quantity=quantity or first.quantity)

    def _write(self, first: Field) -> tuple[dict[str, RunFacts], int]:
        session, ensemble, geometry = self.session, self.ensemble, first.geometry
        runs, settings, path = ensemble.good, ensemble.source.settings, self.draft.out(self.name)
        if self.training:
            tiling = tiling_for(session.study.cluster, geometry, len(runs))
            refuse_oversize(session, tiling, len(runs), first.dtype)
        else:
            tiling = session.training_runs().tiling
        rows = self._rows(tiling, first)
        attempt = digest([[run.key for run in runs], tiling.tile, rows])[:12]

        def create() -> None:
            fields = {"output": first.dtype} | ({"mask": "uint8"} if settings.mask else {})
            table = run_table([run.id for run in runs], ensemble.design.names, ensemble.x)
            create_store(path, "runs", geometry, tiling, fields, table.assign_attrs(masked=bool(settings.mask)), rows)

        self.draft.start(attempt, create)
        usable = self.previous if self.before.get("geometry") == geometry_digest(geometry) else None
        job = session.pool.submit(Job, ensemble.source, geometry, first.quantity, FieldStore(path), usable)
        if settings.mask:
            bands = tile_bands(tiling, 1, self.at_once)
            self.draft.once("mask", lambda: session.pool.gather([session.pool.submit(write_mask, job, bands)]))
        stored = (
            {entry["key"]: (row, entry) for row, entry in enumerate(self.before["stored"].values())} if usable else {}
        )
        facts = {
            run.id: RunFacts.from_json(stored[run.key][1]["facts"]) if run.key in stored else RunFacts() for run in runs
        }
        parts = self._parts(
            first,
            FieldStore(path),
            usable,
            [stored[run.key][0] if run.key in stored else None for run in runs],
        )
        read = sum(run.key not in stored for run in runs)
        for _, found in resumed(
            session.pool, session.progress, self.draft, "runs", f"reading {read} runs", write_runs, parts, job
        ):
            for run, entry in found.items():
                facts[run].merge(RunFacts.from_json(entry))
        return facts, read

    def _rows(self, tiling: Tiling, first: Field) -> int:
        """Runs in a chunk. A worker has all their files open together, or in memory if they are read whole."""
        rows = rows_per_chunk(tiling)
        if self.ensemble.source.settings.stack:
            return rows
        if not first.windowed:
            return max(1, min(rows, 4 * self.at_once // first.geometry.cells))
        return rows if len(tile_bands(tiling, rows, self.at_once)) == 1 else min(rows, _MOST_OPEN_FILES)

    def _parts(
        self, first: Field, store: FieldStore, previous: FieldStore | None, old_rows: list[int | None]
    ) -> list[Part]:
        runs, output = self.ensemble.good, store.array("output")
        old = previous.array("output") if previous else None
        alike = old is not None and (old.chunks, old.dtype) == (output.chunks, output.dtype)
        all_blocks = []
        for rows in blocks(len(runs), output.chunks[0]):
            unchanged = alike and old_rows[rows] == list(range(rows.start, rows.stop))
            all_blocks.append(Block(rows.start, runs[rows], old_rows[rows], unchanged))
        bands = tile_bands(store.tiling, min(output.chunks[0], len(runs)), self.at_once)
        if first.windowed:
            return [Part([block], [band]) for block in all_blocks for band in bands]
        # A file that has to be read whole is read once.
        stacked = self.ensemble.source.settings.stack is not None
        return [Part(all_blocks, bands)] if stacked else [Part([block], bands) for block in all_blocks]

    def _check_files_held_still(self) -> None:
        digests = self.session.digests
        paths = dict.fromkeys(run.path for run in self.ensemble.good)
        if changed := [path for path in paths if digests.current(path) != digests.seen[path]]:
            raise InputError(
                f"{listing(changed, 3)} changed while being read. Run again once the simulator has finished."
            )

    def _summary(self, first: Field, facts: dict[str, RunFacts], read: int, bad_keys: dict[str, str]) -> Outcome:
        ensemble, geometry = self.ensemble, first.geometry
        skipped = {run: ensemble.bad[run] for run in ensemble.design.ids if run in ensemble.bad}
        warnings = [
            *ensemble.design.table.notes,
            *sorted({note for found in facts.values() for note in found.notes}),
        ]
        if skipped:
            warnings.append(
                f"{len(skipped)} runs of [{ensemble.table}] were skipped as missing or failed: {listing(skipped)}."
            )
        content = {
            "bad_keys": bad_keys,
            "runs": len(facts),
            "read": read,
            "skipped": skipped,
            "span": merged_extremes(facts).span(),
            "geometry": geometry_digest(geometry),
            "quantity": first.quantity,
            "windowed": first.windowed,
            "stored": {run.id: {"key": run.key, "facts": asdict(facts[run.id])} for run in ensemble.good},
        }
        return Outcome(f"{len(facts)} runs of {geometry.cells:,} cells; {read} read", warnings, content)
