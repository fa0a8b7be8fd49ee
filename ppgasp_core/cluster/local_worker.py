"""Dask loads this into each local worker."""

import signal


def dask_setup(worker: object) -> None:
    """Ctrl-C reaches the terminal's whole group. The client closes the workers, which would each print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
