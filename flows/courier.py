"""Tells Prefect things that a run can do without, so that an outage neither fails nor stalls a stage."""

import contextvars
import threading
from collections.abc import Callable, Hashable
from functools import partial

_LAST_SECONDS = 30.0


class Courier:
    """Makes calls in order, on a thread of its own. One that fails is dropped."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, Callable[[], object]] = {}
        self._change = threading.Condition()
        self._closed = False
        self._fault: str | None = None
        self._thread = threading.Thread(target=self._deliver, name="ppgasp-courier", daemon=True)
        self._thread.start()

    def send(self, call: Callable[[], object]) -> None:
        """A call that is still waiting is not added again."""
        with self._change:
            # Prefect finds the current run in the context.
            self._waiting[call] = partial(contextvars.copy_context().run, call)
            self._change.notify()

    def close(self) -> str | None:
        """Waits a little for the calls that are left. Gives the reason if any was lost."""
        with self._change:
            self._closed = True
            self._change.notify()
        self._thread.join(_LAST_SECONDS)
        with self._change:
            self._waiting.clear()
        return "no answer" if self._thread.is_alive() else self._fault

    def _deliver(self) -> None:
        while True:
            with self._change:
                self._change.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                call = self._waiting.pop(next(iter(self._waiting)))
            try:
                call()
            except Exception as error:
                self._fault = type(error).__name__
