"""What is done, stale or missing. Changes nothing."""

from dataclasses import dataclass

from ..errors import InputError, listing
from ..runs.fingerprints import digest
from .pipeline import STAGES, plan
from .session import Session
from .stage import current
from .stages.report_sections import ANALYSES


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
            states[stage] = State("missing", "not run yet" + resumable)
        elif record["fingerprint"] != fingerprints[stage]:
            changed = [
                name
                for name in {**parts, **record["ingredients"]}
                if parts.get(name) != record["ingredients"].get(name)
            ]
            states[stage] = State("stale", f"changed: {listing(changed)}{resumable}")
        else:
            session.records.setdefault(stage, record)
            states[stage] = State("done", f"{record['finished']}: {record['summary']['headline']}")
    return states | _unplanned(session, fingerprints)


def _unplanned(session: Session, fingerprints: dict[str, str]) -> dict[str, State]:
    """Results in the workdir of stages that the study file has no table for."""
    up_to_date, states = current(ANALYSES, session, fingerprints), {}
    for stage in STAGES:
        if stage not in fingerprints and not STAGES[stage].stores_runs and (record := session.workdir.record(stage)):
            done = State("done", f"{record['finished']}: {record['summary']['headline']}")
            states[stage] = (
                done
                if stage in up_to_date
                else State("left over", f"{record['outputs'][0]} is from an earlier version of the study")
            )
    return states


def verified_states(session: Session, read: bool) -> dict[str, State]:
    """Also looks for lost chunks and, with `read`, checks every checksum."""
    states = stage_states(session)
    for stage in states:
        if record := session.workdir.record(stage):
            try:
                session.workdir.verify(record, read)
            except InputError as error:
                states[stage] = State("damaged", str(error))
    return states
