"""Reads the runs into runs.zarr, and the held-out ones into heldout.zarr. Unchanged runs are not read again."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ... import files
from ...emulator.tiles.in_stores import resumed
from ...errors import InputError, listing
from ...formats.field import Field
from ...geometry import Geometry
from ...results.base import Json
from ...runs.design import run_paths, run_table
from ...runs.ensemble import READING, read_differently, reading_settings
from ...runs.facts import RunFacts, merged_extremes, stored_facts
from ...runs.fingerprints import digest
from ...runs.ingest_plan import IngestPlan
from ...runs.run_writer import Job, write_mask, write_runs
from ...runs.screening import repeat_warnings, repeats, same_inputs
from ...runs.settings import SourceSettings
from ...runs.sources import Packing
from ...runs.unused import column_notes
from ...store.fields import FieldStore, create_store
from ...store.workdir import Draft
from ..resources import block_memory, refuse_oversize, tiling_for, working_values
from ..session import Session
from ..stage import Ingredients, Outcome, Stage


def _source_ingredients(session: Session, settings: SourceSettings) -> dict[str, object]:
    design = session.design(settings)
    return {
        "design": digest(
            [design.ids, design.has_ids, design.names, design.x, settings.stack and len(design.table.rows)]
        ),
        "run files": digest(session.digests.of(run_paths(settings, design))),
        "reading settings": reading_settings(settings, session.digests)
        | {"missing": settings.missing}
        | settings.model_dump(include={"outliers"}, exclude_defaults=True),
    }


def ingredients(session: Session) -> Ingredients:
    settings = session.study.required_runs
    design, found = session.design(settings), _source_ingredients(session, settings)
    # A period matters here only if it brings runs to the same point.
    wrapped = same_inputs(design.ids, design.x, session.periods)
    return found if wrapped == same_inputs(design.ids, design.x, ()) else found | {"periods": wrapped}


def heldout_ingredients(session: Session) -> Ingredients:
    assert session.study.heldout is not None
    if session.saved_model:
        cells = geometry_digest(session.saved_model.geometry)
    else:
        cells = session.records.get("ingest", {}).get("summary", {}).get("geometry")
    return _source_ingredients(session, session.study.heldout) | {"cells": cells}


def build(session: Session, draft: Draft) -> Outcome:
    settings = session.study.required_runs
    for note in column_notes(settings, session.design(settings)):
        session.progress.note(f"  {note}")
    return _Ingest(session, draft, "ingest", "runs.zarr", "runs", settings).run()


def heldout_build(session: Session, draft: Draft) -> Outcome:
    assert session.study.heldout is not None
    return _Ingest(session, draft, "heldout", "heldout.zarr", "validation", session.study.heldout).run()


def _surely_bad(summary: Json) -> dict[str, str]:
    """Earlier releases took a server's passing fault for a damaged file."""
    sure = summary.get("outages_told")
    return {key: fault for key, fault in summary["bad_keys"].items() if sure or not files.is_remote(key)}


def _trusted(summary: Json) -> bool:
    return _surely_bad(summary) == summary["bad_keys"]


INGEST = Stage(
    "ingest",
    ("runs.zarr",),
    ingredients,
    build,
    wanted=lambda study: study.runs is not None,
    stores_runs=True,
    trusted=_trusted,
)
HELDOUT = Stage(
    "heldout",
    ("heldout.zarr",),
    heldout_ingredients,
    heldout_build,
    lambda study: (INGEST,),
    lambda study: study.heldout is not None,
    stores_runs=True,
    trusted=_trusted,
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
        self.ensemble = session.ensemble(table, settings, session.digests)
        design = self.ensemble.design
        self.groups = same_inputs(design.ids, design.x, session.periods) if self.training else []
        home = session.workdir if session.workdir.record(stage) or not session.parent else session.parent
        record = None if session.force else home.record(stage)
        if record and read_differently(settings, design, record["summary"]):
            record = None  # Runs that were read in two ways must not share a store.
        self.before: Json = record["summary"] if record else {"stored": {}, "bad_keys": {}}
        self.previous = FieldStore(home.path(name)) if record else None

    def run(self) -> Outcome:
        ensemble = self.ensemble
        known_bad = _surely_bad(self.before) | (files.read_json(self.draft.work("bad-runs.json")) or {})
        ensemble.bad |= {
            run.id: known_bad[run.path + run.key] for run in ensemble.runs if run.path + run.key in known_bad
        }
        compare = not self.training and "ingest" in self.session.records
        trusted = stored_facts(self.session.summary("ingest")) if compare else {}
        while True:
            first = self._first_field()
            runs = ensemble.good
            facts, read = self._write(first)
            ensemble.judge(facts, first.geometry, trusted.values())
            if not ensemble.acceptable:
                raise ensemble.error()
            ensemble.repeats |= repeats(self.groups, {run.id: facts[run.id] for run in ensemble.good})
            # Whether a run diverged depends on the others, so that is not remembered.
            failed = ensemble.bad.keys() - ensemble.far.keys()
            bad_keys = {run.path + run.key: ensemble.bad[run.id] for run in ensemble.runs if run.id in failed}
            if ensemble.good == runs:
                break
            # The store has rows for runs that turned out bad or repeated: write it again without them.
            files.write_json(self.draft.work("bad-runs.json"), bad_keys)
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
        plan = IngestPlan.of(settings, tiling, len(runs), first.windowed)
        compared = frozenset(run for group in self.groups for run in group)
        usable = self.previous if self.before.get("geometry") == geometry_digest(geometry) else None
        stored = (
            {entry["key"]: (row, entry) for row, entry in enumerate(self.before["stored"].values())} if usable else {}
        )
        for run in runs:
            if run.id in compared and run.key in stored and stored[run.key][1]["facts"].get("checksum") is None:
                del stored[run.key]
        facts = {
            run.id: RunFacts.from_json(stored[run.key][1]["facts"]) if run.key in stored else RunFacts() for run in runs
        }
        new = [run for run in runs if run.key not in stored]
        source = replace(ensemble.source, kept_bytes=block_memory(session.study.cluster))
        # Small files are read in one piece in any case.
        in_pieces = plan.windowed and (settings.stack or geometry.cells * plan.rows > self.at_once)
        packing = source.packing(new[0], geometry) if new and in_pieces else Packing()
        alike = usable is not None and (usable.cut("output"), usable.dtype) == (plan.cut, first.dtype)
        parts = plan.parts(runs, [stored.get(run.key, [None])[0] for run in runs], alike, packing, self.at_once)

        def create() -> None:
            fields = {"output": first.dtype} | ({"mask": "uint8"} if settings.mask else {})
            table = run_table([run.id for run in runs], ensemble.design.names, ensemble.x)
            small, destination = table.assign_attrs(masked=bool(settings.mask)), self.draft.destination(self.name)
            create_store(path, "runs", geometry, tiling, fields, small, destination, {"output": plan.cut})

        shares = [[part.blocks[0].first_row, len(part.blocks), part.tiles.start] for part in parts]
        attempt = [[run.key for run in runs], [run.id for run in new], asdict(plan.cut), shares, sorted(compared)]
        self.draft.start(digest(attempt)[:12], create)
        details = compared, self.at_once, self.draft.work("")
        job = session.pool.broadcast(Job, source, first.quantity, FieldStore(path), usable, *details)
        if settings.mask:
            self.draft.once("mask", lambda: session.pool.gather([session.pool.submit(write_mask, job)]))
        for _, found in resumed(
            session.pool, session.progress, self.draft, "runs", f"reading {len(new)} runs", write_runs, parts, job
        ):
            for run, entry in found.items():
                facts[run].merge(RunFacts.from_json(entry))
        return facts, len(new)

    def _check_files_held_still(self) -> None:
        ground = self.ensemble.source.settings.ground_file
        paths = [*(run.path for run in self.ensemble.good), *filter(None, [ground])]
        if changed := self.session.digests.changed(paths):
            raise InputError(
                f"{listing(changed, 3)} changed while being read. Run again once the simulator has finished."
            )

    def _summary(self, first: Field, facts: dict[str, RunFacts], read: int, bad_keys: dict[str, str]) -> Outcome:
        ensemble, geometry = self.ensemble, first.geometry
        skipped = {run: ensemble.bad[run] for run in ensemble.design.ids if run in ensemble.bad}
        warnings = [
            *ensemble.design.table.notes,
            *sorted({note for found in facts.values() for note in found.notes}),
            *ensemble.doubts(),
            *repeat_warnings(ensemble.repeats.items(), f"[{ensemble.table}]"),
        ]
        # The simulator's failures have a warning of their own.
        if unusable := [run for run in skipped if run not in ensemble.excused]:
            diverged = [run for run in unusable if run in ensemble.far]
            warnings.append(
                f"{len(unusable)} runs of [{ensemble.table}] were skipped as missing or failed: {listing(unusable)}."
                + f" Diverged, with values far from all other runs: {listing(diverged)}." * bool(diverged)
            )
        content = {
            "bad_keys": bad_keys,
            "outages_told": True,
            "reading": READING,
            "runs": len(facts),
            "read": read,
            "skipped": skipped,
            "failed": sorted(ensemble.excused),
            "span": merged_extremes(facts.values()).span(),
            "repeats": ensemble.repeats,
            "without_row": ensemble.without_row,
            "geometry": geometry_digest(geometry),
            "quantity": first.quantity,
            "windowed": first.windowed,
            "stored": {run.id: {"key": run.key, "facts": asdict(facts[run.id])} for run in ensemble.good},
        }
        return Outcome(f"{len(facts)} runs of {geometry.cells:,} cells; {read} read", warnings, content)
