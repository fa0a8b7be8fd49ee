"""netcdf-c and HDF5 crash when two threads call them at once, even on different files."""

import gc
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

NETCDF_LOCK = threading.RLock()
"""Held for every call into either library. xarray's own locks may be taken inside it, never around it."""
_open: dict[tuple[int, int], tuple[Any, ExitStack]] = {}
_readers: Counter[tuple[int, int]] = Counter()


@contextmanager
def opened(open_file: Callable[[], Any]) -> Iterator[Any]:
    """Opens and closes a file under the lock, which is free in between."""
    with NETCDF_LOCK:
        try:
            file = open_file()
        except Exception:
            # A half-opened file would be closed by the collector, in any thread and without the lock.
            gc.collect()
            raise
    try:
        yield file
    finally:
        with NETCDF_LOCK:
            file.close()


@contextmanager
def shared(path: str, open_file: Callable[[], Any]) -> Iterator[Any]:
    """As `opened`, with one handle for all readers of a file.

    netcdf-c crashes, even in one thread, if a file with text is open twice and the handles are closed out of turn.
    """
    status = os.stat(path)
    key = status.st_dev, status.st_ino
    with NETCDF_LOCK:
        if key not in _open:
            closer = ExitStack()
            _open[key] = closer.enter_context(opened(open_file)), closer
        _readers[key] += 1
    try:
        yield _open[key][0]
    finally:
        with NETCDF_LOCK:
            _readers[key] -= 1
            if not _readers[key]:
                del _readers[key]
                _open.pop(key)[1].close()
