"""Runs a study: holds the workdir's lock, ensures each stage, and writes the manifest."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from ..errors import ClusterError, InputError
from ..outages import DISK_FULL, is_outage, raise_outage
from ..progress import Progress, TerminalProgress
from ..results.base import Json
from ..store.lock import check_held
from ..store.workdir import Workdir, top_names
from .manifest import NAME, write_manifest
from .ownership import take_workdir
from .pipeline import ensure, plan
from .preflight import check_settings
from .schema import Study
from .session import Session
from .status import doubts, stage_states
from .study_file import load_study


@dataclass(frozen=True)
class StudyResult:
    name: str
    workdir: str
    summaries: dict[str, Json]
    """By stage: a headline, warnings, and the content of the stage's JSON file."""
    outputs: dict[str, list[str]]
    """By stage: its files, relative to the workdir."""
    built: list[str]
    """The stages that ran; the others were up to date."""

    @classmethod
    def of(cls, session: Session) -> "StudyResult":
        summaries, outputs = (
            {stage: record[key] for stage, record in session.records.items()} for key in ("summary", "outputs")
        )
        return cls(session.study.name, session.study.workdir, summaries, outputs, session.built)

    def __str__(self) -> str:
        lines = [f"Study {self.name}"]
        for stage, summary in self.summaries.items():
            lines.append(f"  {stage:<12}{summary['headline']}{'' if stage in self.built else ' (up to date)'}")
        lines += [f"\n{summary['text']}\n" for summary in self.summaries.values() if "text" in summary]
        names = top_names(name for group in self.outputs.values() for name in group)
        lines += [f"Results in {self.workdir}", f"  {'  '.join([*names, NAME])}"]
        if "report.html" in names:
            lines.append(f"Open {self.workdir}/report.html")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)


@contextmanager
def open_session(
    study: Study,
    stages: list[str],
    progress: Progress,
    force: bool = False,
    parent: Workdir | None = None,
    source: str | None = None,
    host: Session | None = None,
) -> Iterator[Session]:
    """A variation takes its parent's lock, so that no two runs of a study overlap. `source` is the study file."""
    session = Session(study, progress, force, parent, host)
    session.planned = stages
    home = parent or session.workdir
    with storage_faults(study.workdir), ExitStack() as stack:
        stack.enter_context(locked(home, progress))
        stack.callback(session.close_pool)
        for workdir in {home, session.workdir}:
            workdir.recover()
        session.workdir.check_ours([NAME])
        check_settings(session)
        if source:
            take_workdir(home, source, force, progress)
        session.running = True
        try:
            yield session
        except InputError:
            # Stages that were published before the fault belong in the manifest all the same.
            if session.built:
                _write_manifest(session)
            raise
        _write_manifest(session)


@contextmanager
def locked(home: Workdir, progress: Progress, key: str = "workdir") -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(home.lock(lambda: progress.note(f"Waiting for another run in {home.root} to end")))
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise _unwritable(home.root, error, key) from error
        yield


def _write_manifest(session: Session) -> None:
    session.running = False
    states = stage_states(session)
    for doubt in doubts(session, states):
        session.warn(doubt)
    current = {stage: session.records[stage] for stage in plan(session.study) if states[stage].done}
    check_held()
    write_manifest(session, current)
    # Also when nothing was built, or files that were merely touched would be read by every run.
    session.save_digests()


def _unwritable(workdir: str, error: OSError, key: str = "workdir") -> InputError:
    flag = ", or pass --workdir" * (key == "workdir")
    return InputError(
        f"{key}: cannot write to {workdir} ({error.strerror or error}). Set {key} in the study file{flag}."
    )


@contextmanager
def storage_faults(workdir: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_outage(error):
            raise_outage(workdir, error)
        if not isinstance(error, OSError):
            raise
        if error.errno == errno.EROFS:
            raise _unwritable(workdir, error) from error
        if error.errno in DISK_FULL:
            raise ClusterError(
                f"The disk of {workdir} is full. Earlier results are intact. Free some space and run again to resume."
            ) from error
        raise


def run_stages(
    study: Study, progress: Progress, stage: str | None = None, force: bool = False, source: str | None = None
) -> StudyResult:
    stages = plan(study, stage)
    with open_session(study, stages, progress, force, source=source) as session:
        for name in stages:
            ensure(session, name)
    return StudyResult.of(session)


def run_study(
    study: str | os.PathLike[str],
    stage: str | None = None,
    *,
    force: bool = False,
    workdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> StudyResult:
    """Run every stage of a study file that is not up to date, without Prefect.

    With `stage`, run only that one and what it needs. `force` redoes stages that are up to date.
    """
    shown = TerminalProgress() if progress else Progress()
    return run_stages(load_study(study, workdir), shown, stage, force, os.fspath(study))
