"""Prefect's command line or, given `embedded PORT`, the server of one run.

It stops when its stdin closes, as it does when its parent dies. A server that outlived a killed `ppgasp serve` would
hold the port against the next one.
"""

import os
import runpy
import signal
import sys
import threading
import time

import uvicorn

from ppgasp_core.study.ahead import lasting_objects

from .environment import LOOPBACK
from .patience import Patient

_STOP_SECONDS = 20


def _stop_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_STOP_SECONDS)
    os._exit(1)


def _embedded(port: int) -> None:
    """With no UI or scheduler. It is started before anyone knows whether a profile names a server."""
    with lasting_objects():
        from prefect.settings import get_current_settings

        if get_current_settings().api.url:
            return
        from prefect.server.api.server import create_app

        app = create_app(ephemeral=True, final=True)
    uvicorn.run(app, host=LOOPBACK, port=port, log_level="error", lifespan="on")


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    if sys.argv[1] == "embedded":
        _embedded(int(sys.argv[2]))
    else:
        # The command has no option for middleware.
        serve = uvicorn.run
        uvicorn.run = lambda app, **options: serve(Patient(app), **options)  # type: ignore[assignment]
        runpy.run_module("prefect", run_name="__main__")
