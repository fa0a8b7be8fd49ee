"""Runs a flow from the command line, on Prefect's embedded server unless an API is configured."""

from . import environment  # noqa: I001 (sets Prefect's defaults before it is imported)

import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ppgasp_core.errors import ClusterError
from ppgasp_core.progress import Progress
from ppgasp_core.study.ahead import import_all, use_the_wait

from .server_process import Server, started_server

_DRAIN_SECONDS = 30


def run_with_prefect(path: str, workdir: str | None, force: bool, progress: Progress) -> object:
    def check() -> None:
        from ppgasp_core.study.preflight import check_settings
        from ppgasp_core.study.session import Session
        from ppgasp_core.study.study_file import load_study

        session = Session(load_study(path, workdir), progress)
        check_settings(session)
        if session.study.runs:
            session.design(session.study.runs)

    return _with_prefect(check, lambda flows: flows.study_flow(os.path.abspath(path), force=force), workdir, progress)


def simulate_with_prefect(path: str, workdir: str | None, progress: Progress) -> object:
    def check() -> None:
        from ppgasp_core.study.campaign import check_campaign
        from ppgasp_core.study.study_file import load_study

        check_campaign(load_study(path, workdir), path, progress)

    return _with_prefect(check, lambda flows: flows.simulate_flow(os.path.abspath(path)), workdir, progress)


def _with_prefect(
    check: Callable[[], None], start: Callable[[Any], object], workdir: str | None, progress: Progress
) -> object:
    """`start` is given the module of flows. The result is for printing."""
    with _embedded_server() as server:
        import_all("ppgasp_core.study.runner")
        # A slip in the study file should not cost the wait for a server.
        check()
        progress.note("Starting Prefect, which can take half a minute the first time (--direct goes without it)")
        import_all(f"{__package__}.flows")
        if server:
            use_the_wait()
        with _connected(server):
            return _run_flow(start, workdir, progress)


@contextmanager
def _embedded_server() -> Iterator[Server | None]:
    """It takes longest to start, so it starts first. Prefect's own would wait for all our imports, and add to them."""
    if os.environ.get("PREFECT_API_URL"):
        yield None
        return
    with socket.create_server((environment.LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    api = f"http://{environment.LOOPBACK}:{port}/api"
    with started_server(["embedded", str(port)], api, "ppgasp-embedded.log", os.environ) as server:
        yield server


@contextmanager
def _connected(server: Server | None) -> Iterator[None]:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import get_current_settings, temporary_settings

    if server is None or get_current_settings().api.url:
        check_api()
        yield
        return
    server.await_health()
    changes: Any = {"PREFECT_API_URL": server.api}
    with temporary_settings(changes):
        try:
            yield
        finally:
            # Left to the end of the program, they would wait minutes to tell a server that is gone.
            for worker in (APILogWorker, EventsWorker):
                worker.drain_all(_DRAIN_SECONDS)


def _run_flow(start: Callable[[Any], object], workdir: str | None, progress: Progress) -> object:
    from . import flows
    from .tasks import CALLER, Caller

    # The terminal has its own progress; Prefect's log still goes to its server.
    for name in ("", "prefect", "prefect.flow_runs", "prefect.task_runs"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.CRITICAL + 1)
    caller = Caller(progress, workdir)
    token = CALLER.set(caller)
    try:
        start(flows)
    except Exception as error:
        # Once there is a result, all that can fail is telling Prefect so.
        if caller.result is None:
            raise
        progress.warn(f"The study is done, but Prefect could not be told ({type(error).__name__}). Check its server.")
    finally:
        CALLER.reset(token)
    assert caller.result is not None
    return caller.result


def check_api() -> None:
    from prefect import get_client
    from prefect.settings import get_current_settings

    if get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if (fault := client.api_healthcheck()) is not None:
                raise ClusterError(
                    f"No Prefect server answers at PREFECT_API_URL ({type(fault).__name__}). "
                    "Start it, unset that variable, or pass --direct."
                )
