"""Runs a flow from the command line, on Prefect's embedded server unless an API is configured."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ppgasp_core.errors import ClusterError
from ppgasp_core.progress import Progress
from ppgasp_core.study.campaign import check_campaign
from ppgasp_core.study.preflight import check_settings
from ppgasp_core.study.session import Session
from ppgasp_core.study.study_file import load_study


def run_with_prefect(path: str, workdir: str | None, force: bool, progress: Progress) -> object:
    # A slip in the study file should not cost the wait for a server.
    session = Session(load_study(path, workdir), progress)
    check_settings(session)
    if session.study.runs:
        session.design(session.study.runs)
    return _with_prefect(lambda flows: flows.study_flow(os.path.abspath(path), force=force), workdir, progress)


def simulate_with_prefect(path: str, workdir: str | None, progress: Progress) -> object:
    check_campaign(load_study(path, workdir), path, progress)
    return _with_prefect(lambda flows: flows.simulate_flow(os.path.abspath(path)), workdir, progress)


def _with_prefect(start: Callable[[Any], object], workdir: str | None, progress: Progress) -> object:
    """`start` is given the module of flows. The result is for printing."""
    progress.note("Starting Prefect, which can take half a minute the first time (--direct goes without it)")
    from . import flows
    from .tasks import CALLER, Caller

    check_api()
    # The terminal has its own progress; Prefect's log still goes to its server.
    for name in ("", "prefect", "prefect.flow_runs", "prefect.task_runs"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.CRITICAL + 1)
    _start_embedded_server()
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


def _start_embedded_server() -> None:
    """Deaf to Ctrl-C, which reaches the terminal's whole group: a stopped flow waits minutes to tell a dead server."""
    from prefect import get_client

    def start() -> None:
        # A process inherits the mask of the thread that starts it. If this fails, the flow tries again and says why.
        with suppress(Exception):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            get_client(sync_client=True)

    (thread := threading.Thread(target=start, daemon=True)).start()
    thread.join()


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
