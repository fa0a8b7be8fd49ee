"""Marks a run that was killed as crashed. Prefect would show it as running for ever.

The workdir's lock tells the dead from the living: whoever holds it knows that no other run is at work.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from uuid import UUID

from prefect import get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import StateType
from prefect.exceptions import ObjectNotFound, PrefectHTTPStatusError
from prefect.runtime import flow_run
from prefect.states import Cancelled, Crashed

from ppgasp_core import files
from ppgasp_core.store.workdir import Workdir

from .courier import Courier

_UNDER_WAY = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]
_MESSAGE = "Its process was killed. The next run resumes where this one ended."


@contextmanager
def signed_in(workdir: Workdir, courier: Courier) -> Iterator[None]:
    """For the holder of the lock. A run leaves its id in the workdir only if it is killed."""
    path = workdir.private("flow_run.json")
    # A run that is retried from the UI keeps its id.
    if (killed := files.read_json(path)) not in (None, flow_run.id):
        courier.send(partial(_mark_crashed, killed))
    files.write_json(path, flow_run.id)
    try:
        yield
    finally:
        files.remove(path)


def clear_earlier_runs(deployment: UUID, workdir: Workdir) -> None:
    """For a deployment that is about to be served: ends the runs that the last `serve` left under way."""
    with get_client(sync_client=True) as client:
        runs = client.read_flow_runs(
            deployment_filter=filters.DeploymentFilter(id=filters.DeploymentFilterId(any_=[deployment])),
            flow_run_filter=filters.FlowRunFilter(
                state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=_UNDER_WAY))
            ),
        )

    def clear() -> None:
        # A run can outlive `serve`, and is then left to finish. Serving goes on whatever happens here.
        with suppress(Exception):
            with workdir.lock(lambda: None):
                pass
            for run in runs:
                with suppress(PrefectHTTPStatusError):
                    _mark_crashed(run.id)

    if runs:
        threading.Thread(target=copy_context().run, args=[clear], daemon=True).start()


def _mark_crashed(run: UUID) -> None:
    # The run may be of another server.
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        found = client.read_flow_run(run)
        if found.state_type not in _UNDER_WAY:
            return
        state = Cancelled if found.state_type == StateType.CANCELLING else Crashed
        for task in client.read_task_runs(
            flow_run_filter=filters.FlowRunFilter(id=filters.FlowRunFilterId(any_=[found.id]))
        ):
            if task.state and not task.state.is_final():
                client.set_task_run_state(task.id, state(message=_MESSAGE), force=True)
        client.set_flow_run_state(found.id, state(message=_MESSAGE), force=True)
