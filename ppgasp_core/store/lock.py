"""One run at a time in a workdir. A dead run's lock frees itself."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from filelock import FileLock, Timeout

from .. import files
from ..errors import ClusterError
from .lease import Lease

LEASE_SECONDS = 60.0
_HELD: ContextVar[Lease | None] = ContextVar("ppgasp_lease", default=None)


@contextlib.contextmanager
def exclusive(path: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold the lock at `path`, waiting for as long as a live run has it."""
    if files.is_remote(path):
        with _leased(path, on_wait):
            yield
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    # The operating system drops this lock when its process dies.
    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        on_wait()
        lock.acquire(poll_interval=0.2)
    try:
        yield
    finally:
        lock.release()


def check_held() -> None:
    """Call before publishing. Raises unless the caller's run still has its lock, and renews that."""
    if (lease := _HELD.get()) and not lease.renew():
        raise ClusterError(
            f"{lease.path}: this run has lost its lock on the workdir, most often to another run after the storage was "
            f"out of reach for {lease.seconds:g} s. It stopped without publishing more. Run again to resume."
        )


@contextlib.contextmanager
def _leased(path: str, on_wait: Callable[[], None]) -> Iterator[None]:
    lease, done = Lease(path, LEASE_SECONDS), threading.Event()
    lease.take(on_wait)

    def keep() -> None:
        pause = LEASE_SECONDS / 6
        while not done.wait(pause):
            try:
                if not lease.renew():
                    return
                pause = LEASE_SECONDS / 6
            except Exception:
                # Whatever it was may pass, and `check_held` reports it if not.
                pause = LEASE_SECONDS / 30

    renewal = threading.Thread(target=keep, daemon=True)
    renewal.start()
    token = _HELD.set(lease)
    try:
        yield
    finally:
        _HELD.reset(token)
        done.set()
        renewal.join()
        lease.release()
