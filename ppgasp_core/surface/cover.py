"""Which cells some places cover."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cover:
    """As stretches of the whole field's cells in C order, so that a large area is not a long list.

    The stretches are sorted by place and then by start. Those of one place do not overlap. A place may have none.
    """

    places: int
    place: Any
    start: Any
    stop: Any
