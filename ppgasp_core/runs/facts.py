"""What is learned of each run while it is read, from files or from an array."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formats.markers import Extremes

_HASH_MODULUS = 2**61 - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Steps:
    """Of the dimension of time that a run was reduced over."""

    count: int
    start: float | None
    end: float | None
    blank: bool
    """The last step is all no-data."""


@dataclass
class RunFacts:
    """Of a run's modelled cells. Adds up over tiles."""

    total: float = 0.0
    gaps: int = 0
    gap_hash: int = 0
    """With `gaps`, tells whether two runs have no-data in the same cells."""
    extremes: Extremes = field(default_factory=Extremes)
    notes: list[str] = field(default_factory=list)
    fault: str | None = None
    skippable: bool = True
    checksum: int | None = None
    """Of the values in their cells. It takes time, so it is kept only where it starts as 0."""
    wet: list[float] | None = None
    """The range of the values other than 0. It is kept only where it starts as an empty range."""
    zeros: bool = False
    """Some values are 0. Kept along with `wet`."""
    steps: Steps | None = None

    def add(self, values: Any, first_cell: int, mask: Any) -> None:
        if self.checksum is not None:
            self.checksum = (self.checksum + _checksum(values, first_cell, mask)) % 2**64
        missing = np.isnan(values) if mask is None else np.isnan(values) & mask
        if missing.any():
            cells = (np.flatnonzero(missing) + first_cell).astype(np.uint64)
            self.gaps += len(cells)
            scrambled = (cells * cells * _GOLDEN) >> np.uint64(32)
            self.gap_hash = (self.gap_hash + int(scrambled.sum())) % _HASH_MODULUS
        values = values if mask is None else values[mask]
        if values.size:
            self.extremes.add(values)
            if self.wet:
                wet = values[np.abs(values) > 0]
                self.wet = [float(wet.min(initial=self.wet[0])), float(wet.max(initial=self.wet[1]))]
                self.zeros |= bool((values == 0).any())
            with np.errstate(invalid="ignore", over="ignore"):
                self.total += float(np.nansum(values, dtype=float) if missing.any() else values.sum(dtype=float))

    def merge(self, other: "RunFacts") -> None:
        self.total += other.total
        self.gaps += other.gaps
        self.gap_hash = (self.gap_hash + other.gap_hash) % _HASH_MODULUS
        self.extremes.merge(other.extremes)
        self.notes = sorted({*self.notes, *other.notes})
        self.fault, self.skippable = self.fault or other.fault, self.skippable and other.skippable
        if other.checksum is not None:
            self.checksum = ((self.checksum or 0) + other.checksum) % 2**64
        if other.wet:
            low, high = self.wet or other.wet
            self.wet = [min(low, other.wet[0]), max(high, other.wet[1])]
        self.zeros, self.steps = self.zeros or other.zeros, self.steps or other.steps

    @property
    def dry(self) -> bool:
        return self.peak == 0

    @property
    def blank(self) -> bool:
        """It has nothing but no-data."""
        low, high = self.extremes.span()
        return low > high

    @property
    def peak(self) -> float:
        """The value furthest from zero."""
        return 0.0 if self.blank else max(self.extremes.span(), key=abs)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "RunFacts":
        steps = content.get("steps") and Steps(**content["steps"])
        return cls(**content | {"extremes": Extremes(**content["extremes"]), "steps": steps})


def _checksum(values: Any, first_cell: int, mask: Any) -> int:
    """A sum over the wet cells, so that it does not depend on the tiles."""
    wet = np.abs(values) > 0
    cells = np.flatnonzero(wet if mask is None else wet & mask)
    bits = values[cells].astype(float).view(np.uint64) ^ ((cells + first_cell).astype(np.uint64) * _GOLDEN)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * _GOLDEN
    return int((bits ^ (bits >> np.uint64(32))).sum())


def stored_facts(summary: dict[str, Any]) -> dict[str, RunFacts]:
    """By run, from the summary of an ingest."""
    return {run: RunFacts.from_json(entry["facts"]) for run, entry in summary["stored"].items()}


def merged_extremes(facts: Iterable[RunFacts]) -> Extremes:
    extremes = Extremes()
    for found in facts:
        extremes.merge(found.extremes)
    return extremes
