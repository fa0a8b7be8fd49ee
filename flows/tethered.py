"""Prefect's command line, in a process that stops when its stdin closes, as it does when its parent dies.

A server that outlived a killed `ppgasp serve` would hold the port against the next one.
"""

import os
import runpy
import signal
import threading
import time

import uvicorn

from .patience import Patient

_STOP_SECONDS = 20


def _stop_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_STOP_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    # The command has no option for middleware.
    serve = uvicorn.run
    uvicorn.run = lambda app, **options: serve(Patient(app), **options)  # type: ignore[assignment]
    runpy.run_module("prefect", run_name="__main__")
