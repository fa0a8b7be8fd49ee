"""Dask pauses a worker that is short of memory. It stays listed, and keeps tasks that it will not start."""

from typing import Any

from distributed import Client


def running_threads(client: Client) -> dict[str, int]:
    """By address, for the workers that are not paused or leaving."""
    return dict(client.sync(client.scheduler.ncores_running))


def move_waiting_tasks(client: Client, mark: str) -> None:
    """Offers running workers the tasks whose keys end in `mark`. Dask itself leaves a paused worker one a thread."""

    # A nested function travels by value, so it also runs where ppgasp is not installed.
    def move(dask_scheduler: Any) -> None:
        stealing, running = dask_scheduler.extensions.get("stealing"), dask_scheduler.running
        for worker in dask_scheduler.workers.values():
            if stealing and running and worker.status.name == "paused":
                for task in [task for task in worker.processing if str(task.key).endswith(mark)]:
                    # The worker refuses to give up a task that it has started.
                    stealing.move_task_request(task, worker, min(running, key=lambda other: len(other.processing)))

    client.run_on_scheduler(move)
