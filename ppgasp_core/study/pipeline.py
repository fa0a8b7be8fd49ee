"""The stages, what each needs, and the rule that decides whether one must run."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from .. import __version__, files
from ..errors import InputError, nearest
from ..runs.fingerprints import digest
from ..store.workdir import Record
from .manifest import package_versions
from .resources import refuse_oversize
from .schema import Study
from .session import Session


@dataclass(frozen=True)
class Stage:
    name: str
    outputs: tuple[str, ...]
    needs: tuple[str, ...] = ()
    """Stages that come first, where the study has them."""
    wanted: Callable[[Study], bool] = lambda study: True
    module: str | None = None
    prefix: str = ""

    def call(self, function: str, *arguments: Any) -> Any:
        return getattr(import_module(f".stages.{self.module or self.name}", __package__), self.prefix + function)(
            *arguments
        )


def _files(stem: str, *endings: str) -> tuple[str, ...]:
    return tuple(f"{stem}.{ending}" for ending in endings)


OPTIONAL = ("calibrate", "sensitivity", "suggest", "compare")
_NO_TABLE_NEEDED = ("sensitivity", "suggest", "compare")
STAGES = {
    stage.name: stage
    for stage in (
        Stage("ingest", ("runs.zarr",)),
        Stage(
            "heldout",
            ("heldout.zarr",),
            ("ingest",),
            lambda study: study.heldout is not None,
            "ingest",
            "heldout_",
        ),
        Stage("fit", ("model.zarr", "model.json"), ("ingest",)),
        Stage("validate", ("validation.zarr", "validation.json"), ("heldout", "fit")),
        Stage("predict", ("predictions.zarr",), ("fit",), lambda study: study.predict is not None),
        Stage(
            "calibrate",
            _files("calibration", "zarr", "nc", "csv", "json"),
            ("fit",),
            lambda study: study.calibrate is not None,
        ),
        Stage("hazard", ("hazard.zarr", "hazard.json"), ("fit", "calibrate"), lambda study: study.hazard is not None),
        Stage(
            "sensitivity", _files("sensitivity", "zarr", "json"), ("fit",), lambda study: study.sensitivity is not None
        ),
        Stage(
            "suggest", ("suggested.csv", "suggest.json"), ("fit", "calibrate"), lambda study: study.suggest is not None
        ),
        Stage("compare", ("compare.json",), ("heldout", "fit"), lambda study: study.compare is not None),
        Stage("report", ("report.html",), ("validate", "hazard", *OPTIONAL)),
    )
}


def plan(study: Study, target: str | None = None) -> list[str]:
    """The target and all it needs, in order; without a target, every stage that the study has."""
    if target is None:
        return [name for name, stage in STAGES.items() if stage.wanted(study)]
    if target not in STAGES:
        raise InputError(f"There is no stage {target!r}. {nearest(target, STAGES)}")
    if not STAGES[target].wanted(study) and target not in _NO_TABLE_NEEDED:
        raise InputError(f"The study has no [{target}] table. Add one to run this stage.")
    needed = {target, *(earlier for name in needs(study, target) for earlier in plan(study, name))}
    return [name for name in STAGES if name in needed]


def needs(study: Study, stage: str) -> list[str]:
    uncalibrated = stage != "report" and not (study.hazard and study.hazard.uses_calibration)
    return [
        name
        for name in STAGES[stage].needs
        if STAGES[name].wanted(study) and not (name == "calibrate" and uncalibrated)
    ]


def ingredients(session: Session, stage: str, upstream: dict[str, str]) -> dict[str, Any]:
    """Everything that the stage's result depends on, each part under a name that users understand."""
    own = STAGES[stage].call("ingredients", session)
    # The held-out runs depend on the training runs' cells alone, and stored runs outlive a new version.
    if STAGES[stage].outputs[0] not in ("runs.zarr", "heldout.zarr"):
        own |= {f"{name} result": upstream.get(name) for name in needs(session.study, stage)} | {
            "ppgasp version": __version__
        }
    if stage == "report":
        from .sections import current_analyses

        own["analyses"] = [record["fingerprint"] for record in current_analyses(session, upstream).values()]
    return {name: digest(part)[:16] for name, part in own.items()}


def ensure(session: Session, stage: str) -> Record:
    """Run a stage unless its result is current. What it needs must have been ensured."""
    parts = ingredients(session, stage, {name: record["fingerprint"] for name, record in session.records.items()})
    fingerprint, workdir = digest(parts), session.workdir
    record = None if session.force else workdir.record(stage)
    if record and record["fingerprint"] == fingerprint:
        workdir.verify(record)
        state = "up to date"
    elif (record := _from_parent(session, stage, fingerprint)) is not None:
        state = "reused"
    else:
        record = _build(session, stage, fingerprint, parts)
        state = f"done in {record['seconds']:.1f} s"
    session.records[stage] = record
    session.progress.note(f"{stage}: {state}")
    for warning in session.warnings(stage):
        session.progress.warn(warning)
    return record


def _from_parent(session: Session, stage: str, fingerprint: str) -> Record | None:
    record = session.parent.record(stage) if session.parent and not session.force else None
    if session.parent and record and record["fingerprint"] == fingerprint:
        return session.workdir.adopt(stage, session.parent, record)
    return None


def _build(session: Session, stage: str, fingerprint: str, parts: dict[str, Any]) -> Record:
    workdir = session.workdir
    workdir.check_ours(list(STAGES[stage].outputs))
    if stage != "ingest" and not session.built:
        # Ingest checks the whole plan itself, once it has seen the first run.
        runs = session.store("runs.zarr")
        refuse_oversize(session, runs.tiling, len(runs.run_ids), runs.array("output").dtype)
    if session.force:
        workdir.discard_drafts(stage)
    files.write_json((session.parent or workdir).private("files.json"), session.digests.known, indent=None)
    session.progress.note(f"{stage}: running")
    started, draft = time.perf_counter(), workdir.draft(stage, fingerprint)
    summary = STAGES[stage].call("build", session, draft)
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
