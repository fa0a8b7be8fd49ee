"""The errors and warnings that users see, and helpers to word them."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """A fault that the user can mend. The message names the place, the cause and the cure."""


class ChoiceError(InputError):
    """A file holds several variables, or not the one asked for."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


class ClusterError(RuntimeError):
    """A fault of the machines, which may pass by itself."""


class StudyWarning(UserWarning):
    """A result that stands, but needs care."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or lists them all."""
    options = list(dict.fromkeys(known))
    lowered = [str(option).lower() for option in options]
    if close := difflib.get_close_matches(name.lower(), lowered, n=1):
        # Names such as tm and tM differ only in letter case.
        alike = [repr(option) for option, lower in zip(options, lowered, strict=True) if lower == close[0]]
        return f"Did you mean {' or '.join(alike)}?"
    return f"Choose from {listing(map(repr, options), most=24)}."


def listing(items: Iterable[object], most: int = 10) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def size_text(count: float) -> str:
    """A number of bytes, for people."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. Install ppgasp with its '{extra}' extra: "
            f'pip install ".[{extra}]" in the ppgasp folder.'
        ) from error
