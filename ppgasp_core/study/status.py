"""What is done, stale or missing. Changes nothing."""

from dataclasses import dataclass

from .. import files
from ..errors import InputError, listing
from ..runs.fingerprints import digest
from ..store.workdir import Workdir, top_names
from .manifest import RECORD
from .pipeline import STAGES, plan
from .session import Session
from .stage import current
from .stages.report_sections import ANALYSES

_DOUBTS = {"left over": "not current: {}. Delete them, or make them again", "damaged": "damaged: {}"}


@dataclass(frozen=True)
class State:
    word: str
    """done, stale, missing, left over or damaged."""
    detail: str

    @property
    def done(self) -> bool:
        return self.word == "done"


def stage_states(session: Session) -> dict[str, State]:
    states: dict[str, State] = {}
    fingerprints: dict[str, str] = {}
    for stage in plan(session.study):
        record = session.workdir.record(stage)
        resumable = "; an interrupted run will resume" * session.workdir.has_draft(stage)
        try:
            # What this run has just checked is not worked out again.
            known = session.records.get(stage)
            parts = known["ingredients"] if known else STAGES[stage].digests(session, fingerprints)
        except InputError as error:
            fingerprints[stage], states[stage] = "", State("stale" if record else "missing", str(error))
            continue
        fingerprints[stage] = digest(parts)
        if record is None:
            states[stage] = _damage(session.workdir, stage) or State("missing", "not run yet" + resumable)
        elif not STAGES[stage].stands(record, fingerprints[stage]):
            changed = [
                name
                for name in {**parts, **record["ingredients"]}
                if parts.get(name) != record["ingredients"].get(name)
            ]
            states[stage] = State("stale", f"changed: {listing(changed) or 'ppgasp version'}{resumable}")
        else:
            session.records.setdefault(stage, record)
            states[stage] = State("done", f"{record['finished']}: {record['summary']['headline']}")
    return states | _unplanned(session, fingerprints)


def _unplanned(session: Session, fingerprints: dict[str, str]) -> dict[str, State]:
    """Results in the workdir of stages that the study file has no table for."""
    up_to_date, states = current(ANALYSES, session, fingerprints), {}
    for stage in STAGES:
        if stage in fingerprints or STAGES[stage].stores_runs:
            continue
        if record := up_to_date.get(stage):
            states[stage] = State("done", f"{record['finished']}: {record['summary']['headline']}")
        elif names := _there(session.workdir, stage):
            left = State("left over", f"{listing(names)}, from an earlier version of the study")
            states[stage] = (None if STAGES[stage].needs_table else _damage(session.workdir, stage)) or left
    return states


def _there(workdir: Workdir, stage: str) -> list[str]:
    """What the workdir still holds of a stage."""
    record = workdir.last_record(stage)
    return top_names(name for name in record["outputs"] if files.exists(workdir.path(name))) if record else []


def _damage(workdir: Workdir, stage: str, read: bool = False) -> State | None:
    """Results that were removed altogether are not damaged, but missing."""
    record = workdir.last_record(stage)
    faults = workdir.faults(record, read) if record and record["published"] else {}
    if not faults or not _there(workdir, stage):
        return None
    words = {"missing": "is missing", "changed": "was changed or cut off"}
    found = listing(f"{name} {words[fault]}" for name, fault in faults.items())
    command = "run" if stage == RECORD else "ingest" if stage == "heldout" else stage
    # A run does not read a file whose size and times are as they were.
    force = " --force" * (workdir.record(stage) is not None)
    return State("damaged", f"{found}. `ppgasp {command}{force}` writes it again")


def doubts(session: Session, states: dict[str, State]) -> list[str]:
    """Warnings about the results that a run leaves in the workdir, though they are not current."""
    found = [
        f"The {stage} results are {_DOUBTS[state.word].format(state.detail)}."
        for stage, state in states.items()
        if state.word in _DOUBTS
    ]
    stale = [
        name for stage, state in states.items() if state.word == "stale" for name in _there(session.workdir, stage)
    ]
    if stale:
        found.append(f"Out of date, as the study has changed since: {listing(stale, 20)}. `ppgasp run` renews them.")
    return found


def verified_states(session: Session, read: bool) -> dict[str, State]:
    """Also looks for lost chunks and, with `read`, checks every checksum."""
    states = stage_states(session)
    for stage in [*states, RECORD]:
        left_over = stage in states and states[stage].word == "left over"
        if not left_over and (damage := _damage(session.workdir, stage, read)):
            states[stage] = damage
        elif record := session.workdir.record(stage):
            try:
                session.workdir.verify(record, read)
            except InputError as error:
                states[stage] = State("damaged", str(error))
    return states
