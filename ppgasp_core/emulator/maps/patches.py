"""The events' latent means and squared scales, in patches of cells that stay in the processor's cache.

A patch's means leave out the runs that are dry all over it, and its bounds tell the events that cannot count there.
Both save most where its cells are alike.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...gp.arrays import Array, blocks
from ...gp.prediction.model import Cells
from ...hazard.counting_limits import STRIP
from ...hazard.sampling import BLOCK_SAMPLES
from .stream import EventBlock, narrowed

_PAIRS, _WIDEST = 3 << 15, 768
_ROUNDING = 1e-3
"""Bounds are widened by this share, which is more than any rounding of the products."""

Limit = tuple[Callable[[Array, Array], Array], Array]
"""`Exceedance.reach`, and each cell's lowest threshold."""


def alike_together(y: Array) -> Array:
    """An order of the cells in which those that the same runs wet are neighbours. The first 64 runs tell enough."""
    low, pattern = y.min(axis=0), np.zeros(y.shape[1], "uint64")
    for run in y[:64]:
        pattern += pattern + (run > low)
    return np.argsort(pattern, kind="stable")


class Patches:
    def __init__(self, cells: Cells, dtype: str, with_scales: bool, events: int) -> None:
        """`events` is the number in a replicate."""
        self.cells, self.with_scales, self.parts = cells, with_scales, list[slice]()
        if not cells.model.shares_weights or not len(cells.varying):
            return
        basis = narrowed(cells.basis, dtype, 0)
        # With many runs the products outweigh the counting, and they are quicker on wide patches.
        width = min(max(_PAIRS // min(events, BLOCK_SAMPLES), len(basis)), _WIDEST)
        self.parts = list(blocks(basis.shape[1], -(-width // STRIP) * STRIP))
        self.starts = [some.start for some in self.parts]
        self.lows, self.highs = (ends.reduceat(basis, self.starts, axis=1) for ends in (np.minimum, np.maximum))
        self.wet = [np.flatnonzero(own) for own in ((self.lows != 0) | (self.highs != 0)).T]
        self.bases = [basis[wet, some] for wet, some in zip(self.wet, self.parts, strict=True)]
        if with_scales:
            energy = narrowed(cells.energy, dtype, 0)
            self.energies = [np.ascontiguousarray(energy[:, some]) for some in self.parts]

    def predictions(self, block: EventBlock, limit: Limit | None) -> Iterator[tuple[slice, Array, Array, Any]]:
        """Some varying cells, the events that may reach the limit there, and their means and squared scales."""
        everything = np.arange(len(block.x))
        if not self.parts:
            if count := len(self.cells.varying):
                mean, scale = map(np.ascontiguousarray, self.cells.latent_at(block.x))
                yield slice(0, count), everything, mean, scale * scale if self.with_scales else None
            return
        by_run = block.mean_weights.T
        by_run = by_run.tocsr() if sparse.issparse(by_run) else np.ascontiguousarray(by_run)
        reaching = self._reaching(block, *limit) if limit else None
        for at, some in enumerate(self.parts):
            events, means, scales = everything, by_run[self.wet[at]].T, block.scale_weights
            if reaching is not None and scales is not None and not reaching[at].all():
                events = np.flatnonzero(reaching[at])
                means, scales = means[events], scales[events]
            if len(events):
                yield some, events, means @ self.bases[at], scales @ self.energies[at] if self.with_scales else None

    def _reaching(self, block: EventBlock, reach: Callable[[Array, Array], Array], thresholds: Array) -> Array:
        """Patches × events. The weights of the squared scales are never negative."""
        middle, radius, energy = self._bounds
        mean = block.mean_weights @ middle + abs(block.mean_weights) @ radius
        scale = (1 + _ROUNDING) * np.sqrt(block.scale_weights @ energy)
        return ~(reach(mean, scale) < np.minimum.reduceat(thresholds, self.starts)).T

    @cached_property
    def _bounds(self) -> tuple[Array, Array, Array]:
        """Runs × patches: the middle of the basis, the furthest from that, and the largest energy."""
        middle, radius = (self.highs + self.lows) / 2, (self.highs - self.lows) / 2
        energy = np.column_stack([each.max(axis=1) for each in self.energies])
        return middle, radius + _ROUNDING * (radius + np.abs(middle)), energy
