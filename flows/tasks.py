"""Runs a study's stages as Prefect tasks, with logs, progress, retries and artifacts."""

from . import environment  # noqa: I001 (sets Prefect's defaults before it is imported)

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from prefect import get_run_logger, task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE

from ppgasp_core.errors import InputError
from ppgasp_core.study.pipeline import ensure, plan
from ppgasp_core.progress import Progress, printable
from ppgasp_core.study.runner import StudyResult, open_session
from ppgasp_core.study.scenario_run import run_scenario
from ppgasp_core.study.schema import Study
from ppgasp_core.study.session import Session
from ppgasp_core.study.simulation import SimulationResult, simulate_study
from ppgasp_core.study.study_file import load_study
from ppgasp_core.study.variation import Variation

from .artifacts import publish_artifacts, publish_learning_curve, publish_scenario, publish_simulation
from .courier import Courier
from .dead_runs import signed_in

RETRY_DELAYS = [5.0, 30.0]
_UPDATE_SECONDS = 2.0
_NOT_DELIVERED = "Some progress or artifacts did not reach Prefect ({}). The results are not affected."


@dataclass
class Caller:
    """What the command line shares with a flow in its own process. None of it is a flow parameter."""

    progress: Progress = field(default_factory=Progress)
    workdir: str | None = None
    result: StudyResult | SimulationResult | None = None


CALLER: ContextVar[Caller | None] = ContextVar("ppgasp_caller", default=None)
_SESSION: ContextVar[Session] = ContextVar("ppgasp_session")


class PrefectProgress(Progress):
    """Logs to the current run, and repeats everything on the caller's terminal if there is one."""

    def __init__(self, terminal: Progress | None, courier: Courier) -> None:
        self.terminal, self.courier = terminal, courier

    def note(self, text: str) -> None:
        get_run_logger().info("%s", printable(text.strip()))
        if self.terminal:
            self.terminal.note(text)

    def warn(self, text: str) -> None:
        get_run_logger().warning("%s", printable(text))
        if self.terminal:
            self.terminal.warn(text)

    @contextmanager
    def bar(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        get_run_logger().info("%s", label)
        artifact: Any = None
        done, percent, shown = 0, 0.0, time.monotonic()

        def show() -> None:
            nonlocal artifact
            if artifact is None:
                artifact = create_progress_artifact(percent, description=label)
            else:
                update_progress_artifact(artifact, percent)

        self.courier.send(show)
        with (self.terminal or Progress()).bar(label, total) as advance_terminal:

            def advance() -> None:
                nonlocal done, percent, shown
                advance_terminal()
                done += 1
                if total and time.monotonic() - shown > _UPDATE_SECONDS:
                    percent, shown = 100 * done / total, time.monotonic()
                    self.courier.send(show)

            yield advance
        percent = 100.0
        self.courier.send(show)


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """A fault in the input would only come again."""
    return not isinstance(state.data, InputError)


def _run_stage(stage: str) -> str:
    session = _SESSION.get()
    try:
        return str(ensure(session, stage)["summary"]["headline"])
    except InputError:
        raise
    except Exception as error:
        # A retry starts with a new cluster, and resumes at the parts that are left.
        session.progress.note(f"{stage}: failed: {error}")
        session.close_pool()
        raise


def _as_task(name: str, work: Callable[..., str]) -> Callable[..., str]:
    retries: dict[str, Any] = {
        "retries": len(RETRY_DELAYS),
        "retry_delay_seconds": RETRY_DELAYS,
        "retry_condition_fn": _may_pass,
    }
    return task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False, **retries)(work)


def allowed_study(path: str, workdir: str | None = None) -> Study:
    served = os.environ.get(environment.SERVED_STUDIES)
    if served is not None and path not in served.split("\n"):
        raise InputError(
            f"study: only the files in {environment.SERVED_STUDIES} may be run here. Leave this field as it was."
        )
    return load_study(path, workdir)


def run_stages(path: str, target: str | None, force: bool, variation: Variation) -> dict[str, Any]:
    caller = CALLER.get()
    study, parent = variation.applied(allowed_study(path, caller.workdir if caller else None))
    stages, courier = plan(study, target), Courier()
    progress = PrefectProgress(caller.progress if caller else None, courier)
    try:
        # The session owns the cluster. A cancellation arrives as an exception here, and so closes it.
        with (
            open_session(study, stages, progress, force, parent, path) as session,
            signed_in(parent or session.workdir, courier),
        ):
            token = _SESSION.set(session)
            try:
                for stage in stages:
                    _as_task(stage, _run_stage)(stage)
            finally:
                _SESSION.reset(token)
            publish_artifacts(session, courier)
    finally:
        lost = courier.close()
    if lost:
        progress.note(_NOT_DELIVERED.format(lost))
    result = StudyResult.of(session)
    get_run_logger().info("%s", printable(str(result)))
    if caller:
        caller.result = result
    return {"workdir": result.workdir, "built": result.built}


def _one_task(name: str, work: Callable[[Progress, Courier], str], terminal: Progress | None = None) -> str:
    progress = PrefectProgress(terminal, courier := Courier())
    try:
        return _as_task(name, lambda: work(progress, courier))()
    finally:
        if lost := courier.close():
            progress.note(_NOT_DELIVERED.format(lost))


def run_simulator(path: str) -> str:
    caller = CALLER.get()
    study = allowed_study(path, caller.workdir if caller else None)

    def work(progress: Progress, courier: Courier) -> str:
        result = simulate_study(study, path, progress, lambda rounds: publish_learning_curve(study, rounds, courier))
        if caller:
            caller.result = result
        get_run_logger().info("%s", printable(str(result)))
        publish_simulation(study.name, result.ran, courier)
        return str(result)

    return _one_task("simulate", work, caller.progress if caller else None)


def predict_scenario(path: str, given: dict[str, float | str], thresholds: list[float] | None) -> str:
    study = allowed_study(path)

    def work(progress: Progress, courier: Courier) -> str:
        result = run_scenario(study, path, given, thresholds, progress)
        progress.note(str(result))
        publish_scenario(study.name, result, courier)
        return result.folder

    return _one_task("scenario", work)
