"""A seeded sample of the cells that vary, the same however the field is cut into tiles."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, varies
from ..prediction.floor import Floor
from ..prediction.transforms import Transform

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class CellSample:
    values: Array
    """Runs × sampled cells, by priority: any leading part is itself an even sample."""
    priorities: Array
    varying: int
    """How many cells of the field vary between runs."""
    modelled: int
    """How many cells have a value in every run."""
    lowest: float
    """The lowest output of all modelled cells."""
    areas: Array

    @classmethod
    def of(cls, y: Array, first_cell: int, size: int, seed: int, areas: Array | None = None) -> "CellSample":
        """Sample a tile whose cells have consecutive numbers. Cells with a NaN are not modelled."""
        cells = np.flatnonzero(y.max(axis=0) > (low := y.min(axis=0)))
        # Multiples of the golden ratio spread any number of picks evenly over the field.
        shift = np.random.default_rng([seed, 0]).integers(2**64, dtype=np.uint64)
        priorities = (cells + first_cell).astype(np.uint64) * _GOLDEN + shift
        chosen = _smallest(priorities, size)
        known = low[~np.isnan(low)]
        lowest = float(known.min()) if known.size else np.inf
        own = np.ones(len(chosen)) if areas is None else areas[cells[chosen]]
        return cls(y[:, cells[chosen]], priorities[chosen], len(cells), known.size, lowest, own)

    @property
    def typical_wet(self) -> float:
        """The mean of the values above zero, for outputs with dry cells; 0 for others."""
        return float(self.values[self.values > 0].mean(dtype=float)) if self.lowest == 0 and self.varying else 0.0

    def has_dry_cells(self, transform: Transform) -> bool:
        return self.lowest == 0 and transform.floored

    def above(self, floor: Floor) -> "CellSample":
        """As depths. Cells that vary only within the film drop out."""
        if floor == Floor():
            return self
        depths = floor.depths(self.values)
        kept = varies(depths)
        varying = max(int(kept.sum()), round(self.varying * kept.sum() / max(1, len(kept))))
        lowest = 0.0 if floor.level is None or self.lowest <= floor.level + floor.film else self.lowest - floor.level
        return CellSample(depths[:, kept], self.priorities[kept], varying, self.modelled, lowest, self.areas[kept])

    def head(self, size: int) -> "CellSample":
        return replace(self, values=self.values[:, :size], priorities=self.priorities[:size], areas=self.areas[:size])


def merge_samples(samples: Iterable[CellSample], size: int) -> CellSample:
    parts = iter(samples)
    merged = next(parts)
    for part in parts:
        priorities = np.concatenate([merged.priorities, part.priorities])
        chosen = _smallest(priorities, size)
        merged = CellSample(
            np.hstack([merged.values, part.values])[:, chosen],
            priorities[chosen],
            merged.varying + part.varying,
            merged.modelled + part.modelled,
            min(merged.lowest, part.lowest),
            np.concatenate([merged.areas, part.areas])[chosen],
        )
    return merged


def _smallest(priorities: Array, size: int) -> Array:
    few = np.argpartition(priorities, size)[:size] if size < len(priorities) else np.arange(len(priorities))
    return few[np.argsort(priorities[few])]
