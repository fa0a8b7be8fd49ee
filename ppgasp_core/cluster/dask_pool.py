"""A pool on a Dask cluster, which never waits forever."""

import contextlib
import itertools
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

from distributed import Client, Future, KilledWorker, wait

from ..errors import ClusterError
from .paused import move_waiting_tasks, running_threads
from .pool import TASKS_PER_WORKER, Handle, Item
from .settings import ClusterSettings
from .walltime import kept_dying

_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class _Task:
    """Hides plain arguments from Dask, which would search them for keys and rebuild their containers."""

    function: Callable[..., Any]
    arguments: dict[int, Any]
    threads: int

    def __call__(self, *resolved: Any) -> Any:
        _limit_threads(self.threads, "scipy.linalg" in sys.modules, "zarr" in sys.modules)
        values, count = iter(resolved), len(self.arguments) + len(resolved)
        return self.function(*(self.arguments[at] if at in self.arguments else next(values) for at in range(count)))


@cache
def _limit_threads(threads: int, *loaded: bool) -> None:
    """Runs again when a library with its own threads has been loaded since."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(threads)
    if zarr := sys.modules.get("zarr"):
        zarr.config.set({"threading.max_workers": threads})


class Source(Protocol):
    """Where the workers come from."""

    def check(self) -> None:
        """Raises if waiting would not help."""

    def hint(self) -> str:
        """What to do when there is no worker."""


@dataclass(frozen=True)
class Standing:
    """Workers that no queue takes away."""

    advice: str

    def check(self) -> None:
        pass

    def hint(self) -> str:
        return self.advice


class DaskPool:
    def __init__(
        self, client: Client, settings: ClusterSettings, source: Source, check_new_workers: Callable[[list[str]], None]
    ) -> None:
        self.client, self.settings, self.source, self.check_new_workers = client, settings, source, check_new_workers
        self._mark = uuid.uuid4().hex[:8]
        """Ends each key, since a cluster may have other clients."""
        self._checked: set[str] = set()
        self._last_looked = self._last_seen = float("-inf")
        self._threads = self._paused = 0
        self._least_size = 1 if settings.address else settings.worker_count
        self._look_at_workers()

    @property
    def size(self) -> int:
        """How many tasks run at once. It changes only while tasks are submitted or awaited."""
        return max(self._threads, self._least_size)

    def submit(self, function: Callable[..., Any], *arguments: Any, near: str | None = None) -> Handle:
        self._look_at_workers()
        plain = {at: value for at, value in enumerate(arguments) if not isinstance(value, Future)}
        futures = [value for value in arguments if isinstance(value, Future)]
        key = f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex[:24]}{self._mark}"
        place: dict[str, Any] = {"workers": [near], "allow_other_workers": True} if near else {}
        return self.client.submit(_Task(function, plain, self.settings.threads), *futures, key=key, **place)

    def spread(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> list[Handle]:
        threads = running_threads(self.client)
        slots = sorted((slot, address) for address, count in threads.items() for slot in range(count))
        addresses = itertools.cycle([address for _, address in slots] or [None])
        return [self.submit(function, item, *shared, near=next(addresses)) for item in items]

    def broadcast(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        # Scattered data would be lost for good with its worker; a task's result can be computed again.
        future = self.submit(function, *arguments)
        self._wait([future], "ALL_COMPLETED")
        if future.status == "error":
            self._result(future)
        # Copying now only saves time: a worker without a copy fetches one when it needs it.
        with contextlib.suppress(Exception):
            self.client.sync(self.client.replicate, future, callback_timeout=60)
        return future

    def gather(self, handles: list[Handle]) -> list[Any]:
        self._wait(handles, "ALL_COMPLETED")
        return [self._result(future) for future in handles]

    def map(
        self, function: Callable[..., Any], items: Iterable[Item], *shared: Any, per_worker: int = TASKS_PER_WORKER
    ) -> Generator[tuple[Item, Any], None, None]:
        waiting = iter(items)
        running: dict[Future, Item] = {}
        try:
            while True:
                for item in itertools.islice(waiting, max(0, per_worker * self.size - len(running))):
                    running[self.submit(function, item, *shared)] = item
                if not running:
                    return
                for future in self._wait(list(running), "FIRST_COMPLETED"):
                    result = self._result(future)
                    # Otherwise Dask would compute it again if its worker were lost.
                    future.release()
                    yield running.pop(future), result
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))

    def _result(self, future: Future) -> Any:
        while True:
            try:
                return future.result(timeout=10 * _POLL_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    raise
                # Its worker died before the result was fetched, so it is being computed again.
                self._wait([future], "ALL_COMPLETED")
            except KilledWorker as error:
                raise kept_dying(error.task) from error

    def _wait(self, futures: list[Future], until: str) -> set[Future]:
        self._last_seen = time.monotonic()
        while True:
            with contextlib.suppress(TimeoutError), self.client.as_current():
                return set(wait(futures, timeout=_POLL_SECONDS, return_when=until).done)
            self._look_at_workers()
            if time.monotonic() - self._last_seen > self.settings.wait_seconds:
                # A paused worker still finishes the task that it has started.
                if not (self._paused and any(self.client.call_stack().values())):
                    raise self._no_worker()
                self._last_seen = time.monotonic()

    def _no_worker(self) -> ClusterError:
        hint = self.source.hint()
        if self._paused:
            hint = (
                f"Dask has paused {self._paused} of them for lack of memory. Restart them with a higher "
                "--memory-limit or fewer threads; `ppgasp check` prints a task's need."
            )
        return ClusterError(
            f"No worker has been running for {self.settings.wait_seconds:g} s. {hint} "
            "To wait longer, raise cluster.wait_seconds."
        )

    def _look_at_workers(self) -> None:
        if time.monotonic() - self._last_looked < _POLL_SECONDS:
            return
        if self.client.status != "running":
            raise ClusterError("The connection to the Dask scheduler was lost. Check the scheduler and run again.")
        self.source.check()
        running = running_threads(self.client)
        paused = set(self.client.nthreads()) - set(running)
        self._threads, self._paused, self._last_looked = sum(running.values()), len(paused), time.monotonic()
        if running and not (paused and self._held_up_by(paused)):
            self._last_seen = self._last_looked
        if new := sorted(set(running) - self._checked):
            self.check_new_workers(new)
            self._checked.update(new)

    def _held_up_by(self, paused: set[str]) -> bool:
        """Whether these workers have all the tasks that are left. They are asked to hand them over."""
        holders = {
            address
            for address, keys in self.client.processing().items()
            if any(str(key).endswith(self._mark) for key in keys)
        }
        if holders & paused:
            # A scheduler may refuse to run a client's code. The wait then ends with a message.
            with contextlib.suppress(Exception):
                move_waiting_tasks(self.client, self._mark)
        return bool(holders) and holders <= paused
