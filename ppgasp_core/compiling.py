"""Compiles loops with Numba, and keeps them on disk where it can."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiler(**options: Any) -> Any:
    """A decorator like `njit(cache=True, **options)`, for loops that release the GIL and divide as NumPy does."""
    options |= {"nogil": True, "error_model": "numpy"}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            # No cache folder is writable, as in a read-only container. Each process then compiles for itself.
            return njit(**options)(function)

    return compiled
