"""One row's run, on a worker. It can be called again at any time, and goes on from what the run's folder holds."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from ... import files
from ...cluster.long_tasks import leave_if_unwanted
from ...errors import ClusterError, InputError
from ..sources import Source
from .attempts import Attempt, Record, attempts_at, keep_recipe, next_number
from .outputs import checked_size, move_output
from .recipe import Recipe
from .rows import Row
from .standing import Failure

_KEEPER = os.path.join(os.path.dirname(__file__), "keeper.py")
_POLL_SECONDS = 0.2
_ENDING_SECONDS = 15.0
"""Longer than a keeper takes to end its simulator."""
_CACHE_SECONDS = 65.0
_MOST_INTERRUPTIONS = 12


@dataclass(frozen=True)
class Order:
    row: Row
    first: int
    """The number of its first attempt in this campaign. Earlier ones do not count against the retries."""


def simulation(order: Order, recipe: Recipe, source: Source) -> Failure | None:
    """None once the row has its output."""
    row = order.row
    with _locked(row) as lock:
        while not files.exists(row.target):
            earlier = [each for each in attempts_at(row) if not row.differs_from(each.record.values)]
            if earlier and _delivered(earlier[-1], row, recipe, source):
                break
            own = [each.record for each in earlier if each.number >= order.first]
            failures = sum(record.fault is not None for record in own)
            if failures > recipe.settings.retries:
                return Failure.of(row, [each for each in earlier if each.record.fault][-1])
            if len(own) - failures >= _MOST_INTERRUPTIONS:
                raise ClusterError(
                    f"Run {row.id} was interrupted {_MOST_INTERRUPTIONS} times. See the logs in {row.folder}, "
                    "and check cluster.walltime and cluster.memory."
                )
            _attempt(row, recipe, source, lock)
    return None


def _delivered(attempt: Attempt, row: Row, recipe: Recipe, source: Source) -> bool:
    """An output that was refused before is read again, as the fault may have been in the study file."""
    record, path = attempt.record, os.path.join(attempt.work, recipe.output_name(row))
    if record.code != 0 or (record.size is not None and not os.path.exists(path)):
        return False
    try:
        attempt.note(size=checked_size(source, path), fault=None)
    except InputError as error:
        attempt.note(size=None, fault=f"it exited with code 0, but {error}")
        return False
    try:
        move_output(path, row.target)
    except (InputError, OSError) as error:
        raise InputError(
            f"runs.files: run {row.id} has finished, but cannot be moved to its place: {str(error).rstrip('.')}. "
            "It is kept, and the next `ppgasp simulate` moves it."
        ) from error
    return True


def _attempt(row: Row, recipe: Recipe, source: Source, lock: IO[bytes]) -> None:
    leave_if_unwanted()
    settings = recipe.settings
    values = {name: row.values[name] for name in sorted({*recipe.columns, *source.inputs})}
    record = Record(output=row.output, values=values, recipe=keep_recipe(settings.folder, recipe.description()))
    attempt = Attempt(row, next_number(row), record)
    os.mkdir(attempt.work)
    attempt.note()
    command, variables = recipe.prepare(row, attempt.work)
    order = {
        "command": command,
        "variables": variables,
        "work": attempt.work,
        "output": os.path.join(attempt.work, recipe.output_name(row)),
        "time_limit": settings.time_limit,
        "record": record.to_json(),
        "record_file": attempt.record_file,
    }
    with open(attempt.log, "ab") as log:
        keeper = subprocess.Popen(
            [sys.executable, "-P", _KEEPER],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            # Ctrl-C must not reach the simulator, whose end would look like a failure, or like success.
            start_new_session=True,
        )
    with keeper:
        assert keeper.stdin is not None
        with suppress(BrokenPipeError):
            keeper.stdin.write(json.dumps(order).encode() + b"\n")
        while not _ended(keeper):
            leave_if_unwanted()
    ended = attempts_at(row)[-1].record
    if ended.code is None and ended.fault is None:
        # Most often the whole job is being ended, and this worker with it.
        for _ in range(round(3 / _POLL_SECONDS)):
            time.sleep(_POLL_SECONDS)
            leave_if_unwanted()


def _ended(process: subprocess.Popen[bytes]) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_POLL_SECONDS)
    return process.returncode is not None


@contextmanager
def _locked(row: Row, seconds: float = float("inf")) -> Iterator[IO[bytes]]:
    """The keeper shares this lock, so it lasts until the simulator is gone, whatever becomes of the worker."""
    import fcntl

    os.makedirs(row.folder, exist_ok=True)
    deadline = time.monotonic() + seconds
    with open(os.path.join(row.folder, ".lock"), "ab") as lock:
        while time.monotonic() < deadline:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                leave_if_unwanted()
                time.sleep(_POLL_SECONDS)
            except OSError as error:
                raise InputError(
                    f"simulator.folder: {row.folder} cannot be locked ({error.strerror}). Choose a disk that has locks."
                ) from error
        yield lock


def await_outputs(rows: Iterable[Row]) -> None:
    """A network disk may go on denying a file that another machine has written."""
    deadline = time.monotonic() + _CACHE_SECONDS
    for row in rows:
        while not files.exists(row.target) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def await_ends(rows: Iterable[Row]) -> None:
    """After a stop: gives these rows' simulators the time to be gone."""
    deadline = time.monotonic() + _ENDING_SECONDS
    for row in rows:
        if os.path.isdir(row.folder):
            with suppress(InputError, OSError), _locked(row, deadline - time.monotonic()):
                pass
