"""Array types, and the split of long loops into blocks."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

CACHED_VALUES = 1 << 15
"""Values in a block whose temporaries stay in the processor's cache."""


def blocks(total: int, size: int) -> Iterator[slice]:
    size = max(1, size)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def varies(y: Array) -> Array:
    """Of runs × cells: which cells differ between the runs. One with a NaN does not."""
    return y.max(axis=0) > y.min(axis=0)


def is_lazy(values: object) -> bool:
    return hasattr(values, "dask")
