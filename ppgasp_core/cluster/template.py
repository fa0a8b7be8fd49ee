"""A process that imports what workers need while the command imports its own. Local workers are forked from it.

It is Python's fork server, of which a program has one, so only the command line starts it. This module imports little.
"""

import json
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from typing import Any

_REPLACED = "PPGASP_REPLACED_VARIABLES"
# Python has no public way to look at its fork server, or to stop it.
_SERVER: Any = forkserver._forkserver  # type: ignore[attr-defined]
_template_pid: int | None = None


def worker_variables(threads: int) -> dict[str, str]:
    """Those that must be set before a worker's process starts."""
    counts = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    # Dask's own setting returns every freed array to the system, and pays to fault it in again.
    return counts | {"MALLOC_TRIM_THRESHOLD_": str(1 << 27), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}


@contextmanager
def variables_kept() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        _set(dict.fromkeys(os.environ) | before)


def _set(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def template(module: str) -> Iterator[None]:
    """The module is imported there, and first calls `settle`. Only Linux's libraries are all safe to fork."""
    global _template_pid
    if sys.platform == "linux" and _SERVER._forkserver_pid is None:
        # It must find the modules that this process finds, and none that merely lie in the current folder.
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONSAFEPATH": "1"}
        # A long TMPDIR, for one, cannot hold its socket. Workers are then spawned.
        with variables_kept(), suppress(OSError):
            _set(worker_variables(1) | path | {_REPLACED: json.dumps({name: os.environ.get(name) for name in path})})
            forkserver.set_forkserver_preload([module])
            forkserver.ensure_running()
            _template_pid = _SERVER._forkserver_pid
    try:
        yield
    finally:
        stop_template()


def settle() -> None:
    """In the template. A simulator that a worker runs must not be given our path, and Ctrl-C is the command's."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _set(json.loads(os.environ.pop(_REPLACED, "{}")))


def has_template() -> bool:
    return _template_pid is not None


def stop_template() -> None:
    """At once, though it may still be importing."""
    global _template_pid
    pid, _template_pid = _template_pid, None
    if pid is not None and pid == _SERVER._forkserver_pid:
        os.kill(pid, signal.SIGKILL)
        _SERVER._stop()
