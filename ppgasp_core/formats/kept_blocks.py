"""Reads a compressed file in whole blocks and keeps the last ones, so that moving through it decodes each once."""

from dataclasses import replace
from math import ceil, prod
from typing import Any

import numpy as np

from ..geometry import Window, window_shape
from .field import Field


def keeping_blocks(field: Field, most_bytes: float) -> Field:
    """Where the blocks under a window do not fit in that memory, their other runs or steps may; or nothing is kept."""
    if not field.block or not most_bytes:
        return field
    steps, shape = field.block, field.geometry.shape
    # Reading a box takes room for it twice.
    most_values = most_bytes / (2 * np.dtype(field.dtype).itemsize)
    kept: list[tuple[Window, Any]] = []

    def read(window: Window) -> Any:
        if not kept or _sticking_out(window, kept[0][0]):
            box = tuple(
                slice(part.start // step * step, min(ceil(part.stop / step) * step, size))
                for part, step, size in zip(window, steps, shape, strict=True)
            )
            if prod(window_shape(box)) > most_values:
                box = tuple(own if own.stop - own.start > 1 else wide for own, wide in zip(window, box, strict=True))
            if prod(window_shape(box)) > most_values:
                return field.read(window)
            kept[:] = [_moved_on(field, window, box, kept)]
        return _part(window, *kept[0])

    return replace(field, read=read)


def _sticking_out(window: Window, box: Window) -> list[int]:
    return [axis for axis, (a, b) in enumerate(zip(window, box, strict=True)) if a.start < b.start or a.stop > b.stop]


def _part(window: Window, box: Window, values: Any) -> Any:
    return values[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, box, strict=True))]


def _moved_on(field: Field, window: Window, box: Window, kept: list[tuple[Window, Any]]) -> tuple[Window, Any]:
    """The box's values. Where the window begins in what was kept and goes on beyond it, only the rest is read."""
    if kept and len(axes := _sticking_out(box, kept[0][0])) == 1:
        (axis,) = axes
        wanted, whole, had = window[axis], box[axis], kept[0][0][axis]

        def along(start: int, stop: int) -> Window:
            return (*box[:axis], slice(start, stop), *box[axis + 1 :])

        if had.start <= wanted.start < had.stop:
            old = _part(along(wanted.start, had.stop), *kept.pop()).copy()
            return along(wanted.start, whole.stop), np.concatenate([old, field.read(along(had.stop, whole.stop))], axis)
        if had.start < wanted.stop <= had.stop:
            old = _part(along(had.start, wanted.stop), *kept.pop()).copy()
            new = field.read(along(whole.start, had.start))
            return along(whole.start, wanted.stop), np.concatenate([new, old], axis)
    kept.clear()
    return box, field.read(box)
