"""Starts a Prefect server in a process of its own, and always stops it. This module does not import Prefect."""

import os
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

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


@contextmanager
def started_server(arguments: list[str], api: str, log: str, variables: Mapping[str, str]) -> Iterator[Server]:
    """`arguments` are those of `tethered`, and `log` is a name in Prefect's home."""
    try:
        os.makedirs(prefect_home(), mode=0o700, exist_ok=True)
        output = open(log := os.path.join(prefect_home(), log), "w")  # noqa: SIM115 (closed below)
    except OSError as error:
        raise ClusterError(
            f"Prefect cannot write to {prefect_home()} ({error.strerror}). Set PREFECT_HOME to another folder."
        ) from None
    with output:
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
        yield Server(process, api, log)
    finally:
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
