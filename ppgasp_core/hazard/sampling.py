"""Seeded samples of all inputs, made a block at a time in independent replicates."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate, pairwise
from math import ceil

import numpy as np

from ..errors import InputError
from .distributions import Array, Distribution, Rows

REPLICATES = 8
BLOCK_SAMPLES = 1024
_EDGE = 2.0**-31
_MOST_BLOCKS = 128


@dataclass(frozen=True)
class Part:
    """A distribution, the inputs that it gives, and the input that it depends on."""

    names: tuple[str, ...]
    distribution: Distribution
    given: str | None = None


@dataclass(frozen=True)
class Samples:
    x: Array
    weights: Array
    case_weights: Array | None
    """Samples × cases, where a distribution was learned."""


def in_drawing_order(parts: list[Part]) -> list[Part]:
    home = {name: part.names for part in parts for name in part.names}
    by_names = {part.names: part for part in parts}
    needs = {part.names: [home[part.given]] if part.given else [] for part in parts}
    try:
        return [by_names[names] for names in TopologicalSorter(needs).static_order()]
    except CycleError as error:
        circle = " → ".join(names[0] for names in error.args[1])
        raise InputError(
            f"hazard.inputs: these inputs depend on each other in a circle: {circle}. Give one its own distribution."
        ) from None


@dataclass(frozen=True)
class Sampler:
    names: list[str]
    parts: list[Part]
    """In drawing order."""
    samples: int
    sobol: bool
    seed: int

    @cached_property
    def only_table(self) -> Rows | None:
        """If one table is all that is random, its rows are used once each and nothing is sampled."""
        random = [part.distribution for part in self.parts if part.distribution.dimensions]
        return random[0] if len(random) == 1 and type(random[0]) is Rows else None

    @property
    def replicates(self) -> int:
        return 1 if self.only_table else REPLICATES

    @property
    def per_replicate(self) -> int:
        return len(self.only_table.values) if self.only_table else ceil(self.samples / REPLICATES)

    @property
    def count(self) -> int:
        return self.replicates * self.per_replicate

    @property
    def blocks_per_replicate(self) -> int:
        return ceil(self.per_replicate / BLOCK_SAMPLES)

    @property
    def blocks(self) -> int:
        return self.replicates * self.blocks_per_replicate

    def block(self, number: int) -> Samples:
        replicate, place = divmod(number, self.blocks_per_replicate)
        start = place * BLOCK_SAMPLES
        count = min(BLOCK_SAMPLES, self.per_replicate - start)
        rows = slice(start, start + count) if self.only_table else None
        return self.at(self._uniform(replicate, start, count), lambda distribution: self.sobol, rows)

    @property
    def columns(self) -> list[slice]:
        """Each part's uniform numbers."""
        ends = accumulate((part.distribution.dimensions for part in self.parts), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def dimensions(self) -> int:
        return max(1, self.columns[-1].stop)

    def at(self, uniform: Array, weighted: Callable[[Distribution], bool], rows: slice | None = None) -> Samples:
        """`rows` are taken from the only table, in place of draws."""
        columns: dict[str, Array] = {}
        weights, ratios = np.ones(len(uniform)), None
        for part, own in zip(self.parts, self.columns, strict=True):
            if rows and self.only_table is not None and part.distribution is self.only_table:
                values, weights = self.only_table.values[rows], weights * self.only_table.weights[rows]
            else:
                given = columns[part.given] if part.given else None
                draws = part.distribution.draw(uniform[:, own], given, weighted(part.distribution))
                values, weights = draws.values, weights * draws.weights
                if draws.case_ratios is not None:
                    ratios = draws.case_ratios * (1 if ratios is None else ratios)
            columns |= dict(zip(part.names, values.T, strict=True))
        for name, column in columns.items():
            if not np.isfinite(column).all():
                raise InputError(f"hazard.inputs.{name}: this distribution gives endless values. Set low and high.")
        x = np.column_stack([columns[name] for name in self.names])
        return Samples(x, weights, None if ratios is None else ratios * weights[:, None])

    def some(self) -> Samples:
        """All the samples or, if they are very many, an even part. The weights add up to one."""
        found = [self.block(number) for number in range(0, self.blocks, -(-self.blocks // _MOST_BLOCKS))]
        weights = np.concatenate([block.weights for block in found])
        cases = [block.case_weights.astype("float32") for block in found if block.case_weights is not None]
        joined = np.vstack(cases) if cases else None
        x = np.vstack([block.x for block in found])
        return Samples(x, weights / weights.sum(), None if joined is None else joined / joined.sum(axis=0))

    def _uniform(self, replicate: int, start: int, count: int) -> Array:
        if not self.sobol:
            points = np.random.default_rng([self.seed, 3, replicate, start]).random((count, self.dimensions))
            return np.clip(points, _EDGE, 1 - _EDGE)
        from scipy.stats import qmc

        engine = qmc.Sobol(self.dimensions, rng=np.random.default_rng([self.seed, 4, replicate]))
        if start:
            engine.fast_forward(start)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return engine.random(count) + _EDGE
