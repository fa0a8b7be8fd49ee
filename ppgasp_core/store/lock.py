"""One run at a time in a workdir. A dead run's lock frees itself."""

import contextlib
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator

from filelock import FileLock, Timeout

from .. import files

LEASE_SECONDS = 60.0


@contextlib.contextmanager
def exclusive(path: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold the lock at `path`, waiting for as long as a live run has it."""
    if files.is_remote(path):
        with _lease(path, on_wait):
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


@contextlib.contextmanager
def _lease(path: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """Object stores have no locks. The holder keeps rewriting an object; one that stands still is dead."""
    fs, inner = files.filesystem(path)
    _take_lease(path, on_wait)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with contextlib.suppress(OSError):
                fs.pipe_file(inner, uuid.uuid4().bytes)

    renewal = threading.Thread(target=renew, daemon=True)
    renewal.start()
    try:
        yield
    finally:
        done.set()
        renewal.join()
        fs.rm_file(inner)


def _take_lease(path: str, on_wait: Callable[[], None]) -> None:
    fs, inner = files.filesystem(path)
    seen, since = None, time.monotonic()
    while True:
        with contextlib.suppress(FileExistsError):
            fs.pipe_file(inner, uuid.uuid4().bytes, mode="create")
            return
        with contextlib.suppress(FileNotFoundError, FileExistsError):
            current = files.read_bytes(path)
            if seen is None:
                on_wait()
            if current != seen:
                seen, since = current, time.monotonic()
            elif time.monotonic() - since > LEASE_SECONDS:
                # Of several waiting runs, only the one that creates this marker takes over.
                since = time.monotonic()
                fs.pipe_file(f"{inner}.{current.hex()}", b"", mode="create")
                fs.pipe_file(inner, uuid.uuid4().bytes)
                return
        time.sleep(LEASE_SECONDS / 30)
