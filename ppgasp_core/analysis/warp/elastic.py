"""The elastic model over a map, with the spring constant that gives the shift asked for.

Places and displacements are complex: metres east, plus i times metres south, from the first cell's centre.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiling import compiler
from .springs import ROW_HEIGHT, at_rest, cycle, tent_sizes

LARGEST_SHIFT = 0.4
"""In spacings. Beyond it the ban on folding holds the nodes more than the springs do, and the sampler slows down."""
FEWEST_SPACINGS = 6
"""Along the map's shorter side. On fewer, even the slackest springs may not give the largest shift."""
_CYCLES = 20
"""A chain forgets the lattice at rest in about three."""
_GAIN, _ACCEPTED = 0.1, 0.5


@dataclass(frozen=True)
class Lattice:
    """The largest that fits on a map, in its middle."""

    extent: complex
    spacing: float

    @property
    def shape(self) -> tuple[int, int]:
        size = self.extent / self.spacing
        return int(size.imag / ROW_HEIGHT) + 1, int(size.real - 0.5) + 1

    def displacement(self, moves: Any, places: Any) -> Any:
        """Linear in each triangle, and 0 outside the lattice. The nodes' moves are in spacings."""
        rows, columns = self.shape
        corner = (self.extent / self.spacing - complex(columns - 0.5, (rows - 1) * ROW_HEIGHT)) / 2
        return _between(moves, places.ravel(), self.spacing, corner).reshape(places.shape)


@compiler()
def _between(moves: Any, places: Any, spacing: float, corner: complex) -> Any:
    found = np.zeros_like(places)
    for at, place in enumerate(places):
        x, y = place.real / spacing - corner.real, (place.imag / spacing - corner.imag) / ROW_HEIGHT
        if not 0 <= y < len(moves) - 1:
            continue
        row = int(y)
        even, odd, v = (row + 1, row, row + 1 - y) if row % 2 else (row, row + 1, y - row)
        if not 0 <= x - v / 2 < moves.shape[1] - 1:
            continue
        column = int(x - v / 2)
        u = x - v / 2 - column
        a, b, c, d = moves[even, column], moves[even, column + 1], moves[odd, column], moves[odd, column + 1]
        move = a + u * (b - a) + v * (c - a) if u + v < 1 else d + (1 - u) * (c - d) + (1 - v) * (b - d)
        found[at] = spacing * move
    return found


@dataclass(frozen=True)
class Elastic:
    lattice: Lattice
    constant: float
    """For lengths in spacings."""
    steps: Any

    @classmethod
    def with_shift(cls, lattice: Lattice, shift: float) -> "Elastic":
        """The shift is the root mean square over the middle half of each side.

        A chain's constant is nudged until it has that shift, since no formula allows for the ban on folding.
        """
        random, rest = np.random.default_rng(0), at_rest(*lattice.shape)
        nodes, steps = rest.copy(), np.ones(len(tent_sizes(*rest.shape)))
        logs = [np.log(0.45 * np.log(min(rest.shape) / 2) * (lattice.spacing / shift) ** 2)]
        for done in range(np.clip(300_000 // rest.size, 200, 2000)):
            accepted = cycle(nodes, np.exp(logs[-1]), steps, random)
            steps = np.minimum(1, steps * np.exp((accepted - _ACCEPTED) / np.sqrt(1 + done)))
            east, south = random.uniform(0.25, 0.75, (2, 500))
            moved = lattice.displacement(nodes - rest, east * lattice.extent.real + 1j * south * lattice.extent.imag)
            logs.append(logs[-1] + _GAIN * (np.mean(np.abs(moved / shift) ** 2) - 1))
        return cls(lattice, float(np.exp(np.mean(logs[len(logs) // 5 :]))), steps)

    def draw(self, random: np.random.Generator) -> Any:
        """The nodes' moves, from a chain of their own."""
        rest = at_rest(*self.lattice.shape)
        nodes = rest.copy()
        for _ in range(round(_CYCLES / max(self.steps.min(), 0.1) ** 0.5)):
            cycle(nodes, self.constant, self.steps, random)
        return nodes - rest
