"""The stages in their order, and the rule that decides whether one must run."""

import time
from datetime import UTC, datetime

from ..errors import InputError, listing, nearest
from ..runs.fingerprints import digest
from ..store.workdir import Record
from .manifest import package_versions
from .resources import refuse_oversize
from .schema import Study
from .session import Session
from .stages.calibrate import CALIBRATE
from .stages.compare import COMPARE
from .stages.fit import FIT
from .stages.hazard import HAZARD
from .stages.ingest import HELDOUT, INGEST
from .stages.predict import PREDICT
from .stages.report import REPORT
from .stages.sensitivity import SENSITIVITY
from .stages.suggest import SUGGEST
from .stages.validate import VALIDATE

STAGES = {
    stage.name: stage
    for stage in (INGEST, HELDOUT, FIT, VALIDATE, PREDICT, CALIBRATE, HAZARD, SENSITIVITY, SUGGEST, COMPARE, REPORT)
}


def plan(study: Study, target: str | None = None) -> list[str]:
    """The target and all it needs, in order; without a target, every stage that the study has."""
    if target is None:
        return [name for name, stage in STAGES.items() if stage.wanted(study)]
    if target not in STAGES:
        raise InputError(f"There is no stage {target!r}. {nearest(target, STAGES)}")
    stage = STAGES[target]
    if stage.needs_table and not stage.wanted(study):
        raise InputError(
            f"The study has no [{'runs' if stage is INGEST else target}] table. Add one to run this stage."
        )
    needed = {target, *(name for earlier in stage.needs(study) for name in plan(study, earlier.name))}
    return [name for name in STAGES if name in needed]


def ensure(session: Session, stage: str) -> Record:
    """Run a stage unless its result is current. What it needs must have been ensured."""
    parts = STAGES[stage].digests(session, {name: record["fingerprint"] for name, record in session.records.items()})
    fingerprint, workdir = digest(parts), session.workdir
    record = None if session.force else workdir.record(stage)
    if record and STAGES[stage].stands(record, fingerprint):
        workdir.verify(record)
        state = "up to date"
    else:
        if changed := workdir.keep_changed(stage):
            session.warn(
                f"Changed or damaged since ppgasp wrote it: {listing(changed)}. The {stage} stage runs again; "
                f"what was there is kept in {workdir.private('changed')}."
            )
        reused = _from_parent(session, stage, fingerprint)
        record = reused or _build(session, stage, fingerprint, parts)
        state = "reused" if reused else f"done in {record['seconds']:.1f} s"
    session.records[stage] = record
    session.progress.note(f"{stage}: {state}")
    for warning in session.warnings(stage):
        session.warn(warning)
    return record


def _from_parent(session: Session, stage: str, fingerprint: str) -> Record | None:
    record = session.parent.record(stage) if session.parent and not session.force else None
    if session.parent and record and STAGES[stage].stands(record, fingerprint):
        return session.workdir.adopt(stage, session.parent, record)
    return None


def _build(session: Session, stage: str, fingerprint: str, parts: dict[str, str]) -> Record:
    workdir = session.workdir
    workdir.reserve(list(STAGES[stage].outputs))
    if stage != "ingest" and not session.built:
        # Ingest checks the whole plan itself, once it has seen the first run.
        runs = session.training_runs()
        refuse_oversize(session, runs.tiling, len(runs.run_ids), runs.dtype)
    if session.force:
        workdir.discard_drafts(stage)
    session.save_digests()
    session.progress.note(f"{stage}: running")
    started, draft = time.perf_counter(), workdir.draft(stage, fingerprint)
    summary = STAGES[stage].build(session, draft).to_json()
    record = {
        "fingerprint": fingerprint,
        "ingredients": parts,
        "seconds": time.perf_counter() - started,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": package_versions(),
        "summary": summary,
    }
    session.built.append(stage)
    return workdir.publish(stage, draft, record)
