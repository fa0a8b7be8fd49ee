"""A program that stands between a worker and one run of the simulator, and outlives the worker.

It records how the simulator ended, and ends it with all its children once stdin closes, as it does when the worker
dies. It holds the run's lock until they are gone. It imports nothing of ppgasp, so that it starts at once.
"""

import ctypes
import fcntl
import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psutil

_POLL_SECONDS = 0.02
_GRACE_SECONDS = 3.0
_SIGNAL_SECONDS = 0.5
"""Whoever ends a whole job reaches its processes one by one, the simulator perhaps first."""
_SET_CHILD_SUBREAPER = 36


def _within(seconds: float, condition: Callable[[], object]) -> bool:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return bool(condition())


def _abandoned(seconds: float = 0) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


class Keeper:
    def __init__(self, order: dict[str, Any]) -> None:
        self.order, self.signalled = order, False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "signalled", True))
        self.woken = float("-inf")
        """Slurm wakes all of a job's processes before it ends the first."""
        signal.signal(signal.SIGCONT, lambda *_: setattr(self, "woken", time.monotonic()))

    def run(self) -> None:
        try:
            self._start()
        except OSError as error:
            return self._record(fault=f"{self.order['command'][0]} could not be started ({error.strerror})")
        try:
            self._watch()
        finally:
            self._end_all()

    def _start(self) -> None:
        tether, self._held = os.pipe()
        if sys.platform == "linux":
            # Children that leave the group, or lose their parent, stay ours.
            ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        self.simulator = subprocess.Popen(
            self.order["command"],
            cwd=self.order["work"],
            env=os.environ | self.order["variables"],
            stdin=subprocess.DEVNULL,
            process_group=0,
            pass_fds=[tether],
        )
        if sys.platform == "linux":
            # Should this process be killed too, the pipe closes, and the kernel kills the group.
            with suppress(OSError):
                fcntl.fcntl(tether, fcntl.F_SETOWN, -self.simulator.pid)
                fcntl.fcntl(tether, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(tether, fcntl.F_SETFL, os.O_ASYNC)
        os.close(tether)

    def _watch(self) -> None:
        limit, started = self.order["time_limit"], time.monotonic()
        while self.simulator.poll() is None and not self.signalled:
            if limit and time.monotonic() - started > limit:
                return self._record(fault=f"it reached simulator.time_limit, {limit:g} s")
            if _abandoned(_POLL_SECONDS):
                # One that is writing its output may be all but done.
                _within(
                    _GRACE_SECONDS * os.path.exists(self.order["output"]), lambda: self.simulator.poll() is not None
                )
                break
        # A simulator that is told to stop may save what it has and exit with 0, which is no finished run.
        if (code := self.simulator.returncode) is None or self.signalled:
            return None
        if code == 0:
            self._record(code=0)
            if _within(self.woken + _GRACE_SECONDS - time.monotonic(), lambda: self.signalled):
                return self._record(code=None)
            _within(_GRACE_SECONDS, lambda: not self._family())
        elif not _within(_SIGNAL_SECONDS, lambda: self.signalled):
            how = f"exited with code {code}" if code > 0 else f"was ended by signal {-code} ({signal.strsignal(-code)})"
            self._record(code=code, fault=f"it {how}")
        return None

    def _record(self, **changes: object) -> None:
        path = self.order["record_file"]
        with open(f"{path}.partial", "w") as stream:
            json.dump(self.order["record"] | changes, stream, indent=2)
        os.replace(f"{path}.partial", path)

    def _family(self) -> list[psutil.Process]:
        living = []
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                living += [process] * (process.status() != psutil.STATUS_ZOMBIE)
        return living

    def _signal_all(self, number: int) -> bool:
        """Whether there was anyone left."""
        family = self._family()
        with suppress(OSError):
            os.killpg(self.simulator.pid, number)
        for process in family:
            with suppress(OSError, psutil.Error):
                if os.getpgid(process.pid) != self.simulator.pid:
                    process.send_signal(number)
        return bool(family)

    def _end_all(self) -> None:
        if self._signal_all(signal.SIGTERM):
            _within(_GRACE_SECONDS, lambda: not self._family())
            _within(_GRACE_SECONDS, lambda: not self._signal_all(signal.SIGKILL))
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


if __name__ == "__main__":
    Keeper(json.loads(sys.stdin.readline())).run()
