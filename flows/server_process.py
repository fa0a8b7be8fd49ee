"""Starts a Prefect server in a process of its own, and always stops it. This module does not import Prefect."""

import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from ppgasp_core.errors import ClusterError

from .environment import prefect_home

_START_SECONDS, _STOP_SECONDS = 240, 20


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    api: str
    log: str

    def await_health(self) -> None:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), direct.open(f"{self.api}/health", timeout=5):
                return
            time.sleep(0.1)
        raise ClusterError(f"The Prefect server did not start. See {self.log}.")


def _opened(log: str) -> IO[str]:
    try:
        os.makedirs(prefect_home(), mode=0o700, exist_ok=True)
        return open(os.path.join(prefect_home(), log), "w")
    except OSError:
        # Prefect's settings may name a server or a database elsewhere, and then it needs no home.
        return tempfile.NamedTemporaryFile("w", suffix=f"-{log}", delete=False)


@contextmanager
def started_server(arguments: list[str], api: str, log: str, variables: Mapping[str, str]) -> Iterator[Server]:
    """`arguments` are those of `tethered`, and `log` is a name in Prefect's home."""
    with _opened(log) as output:
        process = subprocess.Popen(
            [sys.executable, "-m", f"{__package__}.tethered", *arguments],
            env=variables,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            # Ctrl-C must leave it up until the runs are cancelled and the schedules paused.
            start_new_session=True,
        )
    try:
        yield Server(process, api, output.name)
    finally:
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
