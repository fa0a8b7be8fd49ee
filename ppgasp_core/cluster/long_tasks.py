"""Dask cannot stop a task that has started, so one that takes hours has to ask whether it is still wanted."""

import sys


def leave_if_unwanted() -> None:
    """Raises if this thread's task was cancelled, has lost its client, or its worker is closing."""
    if "distributed" not in sys.modules:
        return
    from distributed import Reschedule, get_worker

    try:
        worker = get_worker()
    except ValueError:
        return
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed", "failed"):
        # If anyone does still want it, another worker takes it up.
        raise Reschedule
