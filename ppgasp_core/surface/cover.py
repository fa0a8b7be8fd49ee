"""Which cells some places cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Cover:
    """As stretches of the whole field's cells in C order, so that a large area is not a long list.

    The stretches are sorted by place and then by start. Those of one place do not overlap. A place may have none.
    """

    places: int
    place: Any
    start: Any
    stop: Any

    @classmethod
    def of(cls, places: int, place: Any, start: Any, stop: Any) -> "Cover":
        """From stretches in any order, which may be empty, meet or overlap."""
        place, start, stop = (np.asarray(each, "int64")[np.less(start, stop)] for each in (place, start, stop))
        order = np.lexsort((start, place))
        place, start, stop = place[order], start[order], stop[order]
        # With each place on a range of its own, one running maximum serves them all.
        offset = place * (stop.max(initial=0) + 1)
        reached = np.maximum.accumulate(offset + stop)
        first = offset + start > np.append(-1, reached[:-1])
        return cls(places, place[first], start[first], (reached - offset)[np.roll(first, -1)])

    def through(self, own: tuple[str, ...], sizes: dict[str, int]) -> "Cover":
        """From the cells along the dimensions `own` to those of a field with `sizes`: all along its other ones."""
        dims, shape = list(sizes), [sizes[dim] for dim in own]
        if tuple(dims) == own:
            return self
        strides = {dim: int(np.prod(list(sizes.values())[at + 1 :])) for at, dim in enumerate(dims)}
        which, row = counted(self.start // shape[-1], (self.stop - 1) // shape[-1] + 1)
        start = np.maximum(self.start[which], row * shape[-1])
        length = np.minimum(self.stop[which], (row + 1) * shape[-1]) - start
        start = np.dot([strides[dim] for dim in own], np.unravel_index(start, shape))
        for dim in (dim for dim in dims[: dims.index(own[-1])] if dim not in own):
            start = np.add.outer(strides[dim] * np.arange(sizes[dim]), start)
        found = np.broadcast_arrays(self.place[which], start, start + length * strides[own[-1]])
        return Cover.of(self.places, *(each.ravel() for each in found))


def counted(start: Any, stop: Any) -> tuple[Any, Any]:
    """Every number in each of some ranges: which range, and the number."""
    counts = np.maximum(stop - start, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (start + counts - np.cumsum(counts))[which]
