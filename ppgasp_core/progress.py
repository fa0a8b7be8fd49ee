"""How a running study speaks to whoever started it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .errors import StudyWarning


class Progress:
    """Silent, but for warnings."""

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        warnings.warn(text, StudyWarning, stacklevel=3)

    @contextmanager
    def bar(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        """Yields a function to call after each step."""
        yield lambda: None


class TerminalProgress(Progress):
    """Writes to stderr: bars on a terminal, plain lines in a log."""

    def __init__(self) -> None:
        from rich.console import Console

        self.console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def note(self, text: str) -> None:
        self.console.print(printable(text))

    def warn(self, text: str) -> None:
        self.console.print(f"Warning: {printable(text)}", style="yellow")

    @contextmanager
    def bar(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        from rich import progress

        if not self.console.is_terminal:
            self.note(f"  {label}")
            yield lambda: None
            return
        columns = (
            progress.TextColumn("  {task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
        )
        with progress.Progress(*columns, console=self.console, transient=True) as bars:
            task = bars.add_task(label, total=total)
            yield lambda: bars.advance(task)


def printable(text: str) -> str:
    """Users' text cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)
