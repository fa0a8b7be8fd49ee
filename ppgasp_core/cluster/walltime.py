"""Tells a job that reached its walltime from a worker that died, which Dask counts alike."""

import math
import re
import time
from collections import Counter
from typing import Any

from distributed import SchedulerPlugin

from ..errors import ClusterError, InputError

_START_UP_SECONDS = 300.0
"""A job has run for up to this long, or half its walltime, before its worker joins."""
_FIRST_TASK_SECONDS = 5.0
"""A task that starts this soon after its worker joined, or within a twentieth of its life, has the whole job."""
_MOST_WHOLE_JOBS = 2
_MOST_CUTS = 12
"""Ends a run whose task fits in a job, but never together with the lost results that it needs."""


def walltime_seconds(walltime: str, kind: str) -> float:
    """Infinite for a job without a limit."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime.strip())):
        return math.inf
    days, parts = found[1], [int(part) for part in found[2].split(":")]
    # Slurm reads "30" as minutes, and "1-12" as a day and twelve hours.
    units = (3600, 60, 1) if days else (60,) if (kind, len(parts)) == ("slurm", 1) else (3600, 60, 1)[-len(parts) :]
    return 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False)) or math.inf


def task_name(key: object) -> str:
    return str(key).rpartition("-")[0]


def kept_dying(key: object) -> ClusterError:
    return ClusterError(
        f"Workers kept dying while running {task_name(key)}, most often for lack of memory. "
        "Raise cluster.memory; `ppgasp check` prints the need."
    )


class Losses(SchedulerPlugin):
    """Counts each task's lost workers by cause, in place of the scheduler. `fault` is set when it is time to stop."""

    def __init__(self, walltime: str, kind: str, allowed_deaths: int) -> None:
        self.fault: Exception | None = None
        self._walltime, self._allowed_deaths = walltime, allowed_deaths
        self._seconds = walltime_seconds(walltime, kind)
        self._full_age = max(self._seconds / 2, self._seconds - _START_UP_SECONDS)
        self._workers: dict[str, Any] = {}
        self._joined: dict[str, float] = {}
        self._deaths: Counter[str] = Counter()
        self._cuts: Counter[str] = Counter()
        self._whole_jobs: Counter[str] = Counter()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._workers[worker] = state = scheduler.workers[worker]
        # A nanny lasts as long as its job, and may start several workers in turn. A later job may reuse its port.
        job, now = state.nanny or worker, time.time()
        if now - self._joined.setdefault(job, now) > self._seconds:
            self._joined[job] = now

    def log_event(self, topic: str, msg: Any) -> None:
        # Unlike remove_worker, this is called while the scheduler still knows what the worker was running.
        if topic not in self._workers or not isinstance(msg, dict) or msg.get("action") != "remove-worker":
            return
        state = self._workers.pop(topic)
        joined = self._joined[state.nanny or topic]
        age = time.time() - joined
        started = {task.key: state.last_seen - seconds for task, seconds in state.executing.items()}
        if age >= self._full_age:
            for key, start in started.items():
                self._cut_off(key, whole_job=start - joined < max(_FIRST_TASK_SECONDS, age / 20))
        elif not msg.get("expected"):
            # A task can kill its worker before a heartbeat has named it.
            for key in started or msg["processing-tasks"]:
                self._died(key)

    def _died(self, key: str) -> None:
        self._deaths[key] += 1
        if self._deaths[key] > self._allowed_deaths:
            self.fault = kept_dying(key)

    def _cut_off(self, key: str, whole_job: bool) -> None:
        self._cuts[key] += 1
        self._whole_jobs[key] += whole_job
        if self._whole_jobs[key] >= _MOST_WHOLE_JOBS or self._cuts[key] >= _MOST_CUTS:
            self.fault = InputError(
                f"cluster.walltime: one task, {task_name(key)}, does not fit in a job of {self._walltime}; it was cut "
                f"off {self._cuts[key]} times. Raise cluster.walltime, and run again to resume."
            )
