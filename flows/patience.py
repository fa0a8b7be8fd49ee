"""Has the Prefect server itself repeat a request that found its database busy.

Creating a run reads and then writes in one transaction. SQLite refuses that at once if anything else, such as a
runner's poll, has written in between, and no timeout applies. The server answers 503, on which Prefect's clients ask
again. Its UI does not, and the run that a user has submitted is lost.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

_SECONDS, _FIRST_PAUSE, _LONGEST_PAUSE = 30.0, 0.05, 1.0
_BUSY = 503


@dataclass(frozen=True)
class Patient:
    """ASGI middleware."""

    app: Callable[[Message, Receive, Send], Awaitable[None]]

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] == "GET":
            return await self.app(scope, receive, send)
        deadline, pause, received = time.monotonic() + _SECONDS, _FIRST_PAUSE, list[Message]()
        while not await self._answered(scope, received, receive, send, deadline):
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _answered(
        self, scope: Message, received: list[Message], receive: Receive, send: Send, deadline: float
    ) -> bool:
        again, busy = list(received), False

        async def replay() -> Message:
            if again:
                return again.pop(0)
            received.append(await receive())
            return received[-1]

        async def hold_back(message: Message) -> None:
            nonlocal busy
            busy = busy or (message.get("status") == _BUSY and time.monotonic() < deadline)
            if not busy:
                await send(message)

        try:
            await self.app(dict(scope), replay, hold_back)
        except Exception:
            # The fault is raised again once it has been answered.
            if not busy:
                raise
        return not busy
