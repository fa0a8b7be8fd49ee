"""What a stage needs of its workers, and the pool that has none."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

TASKS_PER_WORKER = 4
Item = TypeVar("Item")
Handle = Any
"""A result that stays on the workers. Passed as an argument, it arrives as its value."""


class Pool(Protocol):
    @property
    def size(self) -> int: ...

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Compute on one worker, and again if that worker is lost."""

    def broadcast(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Compute once and copy to every worker, those that join later included."""

    def spread(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> list[Handle]:
        """Keep each function(item, *shared) on another worker, so that later tasks on them run side by side."""

    def gather(self, handles: list[Handle]) -> list[Any]: ...

    def map(
        self, function: Callable[..., Any], items: Iterable[Item], *shared: Any, per_worker: int = TASKS_PER_WORKER
    ) -> Generator[tuple[Item, Any], None, None]:
        """Yield (item, function(item, *shared)) as each ends, with few tasks in flight. Closing it cancels those."""


@dataclass(frozen=True)
class InlinePool:
    size = 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        return function(*arguments)

    broadcast = submit

    def spread(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> list[Handle]:
        return [function(item, *shared) for item in items]

    def gather(self, handles: list[Handle]) -> list[Any]:
        return handles

    def map(
        self, function: Callable[..., Any], items: Iterable[Item], *shared: Any, per_worker: int = TASKS_PER_WORKER
    ) -> Generator[tuple[Item, Any], None, None]:
        return ((item, function(item, *shared)) for item in items)
