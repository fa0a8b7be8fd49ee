"""Adds up one source's events for some cells. Nothing here grows with the number of events."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .distributions import CASES, Array
from .question import Question, Source

_PLAIN, _SHARED, _OUTSIDE, _DOUBTED = _ROWS = range(4)
"""Of `Weights.rows`."""


@dataclass(frozen=True)
class Weights:
    """A block's weights, scaled so that each replicate's add up to one."""

    rows: Array
    """`plain`, `shared`, and `plain` again for just the events outside the design and for the doubted ones."""
    cases: Array | None

    @property
    def plain(self) -> Array:
        return self.rows[_PLAIN]

    @property
    def shared(self) -> Array:
        """What turns p(1 − p) into variance: an event errs by itself, and partly with those of the same nearest run."""
        return self.rows[_SHARED]


class Chances(NamedTuple):
    cells: slice
    """Of the counted ones."""
    events: Array
    """Of a block."""
    side: int | None
    """None for the map itself, or else an end of the events' intervals."""
    threshold: int
    values: Array
    """Those events × cells."""


@dataclass(frozen=True)
class Sums:
    """A source's event probabilities, as thresholds × cells."""

    event: Array
    error: Array
    outside: Array
    doubted: Array
    """With `outside`: those events' parts of `event`."""
    variance: Array
    """Of the simulator's own event probability about ours, over the source's share of the events."""
    chance: Array
    """For each period."""
    slope: Array
    """Of `chance`, with the event probability."""
    sides: Array
    """For the low and the high case: with every event at that end of its interval, where medians are counted."""
    learned: Array
    """Case × (event probability, exceedances a year): `sides` at that end of what was learned."""

    @classmethod
    def certain(cls, question: Question, source: Source, event: Array) -> "Sums":
        """Where `event` is 0 or 1, whatever the inputs; NaN stays NaN."""
        none = 0 * event
        return cls._of(question, source, event, none, source.outside * event, source.doubted * event, none, {}, {})

    @classmethod
    def _of(
        cls,
        question: Question,
        source: Source,
        event: Array,
        error: Array,
        outside: Array,
        doubted: Array,
        variance: Array,
        sides: dict[int, Array],
        cases: dict[int | None, Array],
    ) -> "Sums":
        rate, drawn, ratios = source.rate, event[..., None], np.ones(1)
        # One draw of the learned parameters holds for every event of a period, so the average comes last.
        if cases:
            ratios = (cases[None] + 1e-30).astype(float)
            ratios /= ratios.mean(axis=-1, keepdims=True)
            drawn = np.minimum(drawn * ratios, 1)
        chance = np.array([rate.chance(drawn, years).mean(axis=-1) for years in question.years])
        slope = np.array([np.mean(rate.chance_slope(drawn, years) * ratios, axis=-1) for years in question.years])
        own, learned = np.empty((len(question.ends), *event.shape)), np.empty((len(question.ends), 2, *event.shape))
        for side, end in enumerate(question.ends):
            own[side] = sides.get(side, event)
            learned[side] = own[side], rate.quantile(end) * own[side]
            if cases:
                each = cases.get(side, cases[None])
                learned[side] = np.quantile([each, each * rate.cases().astype("float32")], end, axis=-1)
        return cls(event, error, outside, doubted, variance, chance, slope, own, learned)


class Tally:
    def __init__(self, question: Question, source: Source, always: Array, counted: Array) -> None:
        """Events are added for the cells `counted`. The others have their 0 or 1 in `always`, thresholds × cells."""
        from . import counting  # Late, so that only workers load the compiler.

        self.counting, self.question, self.source = counting, question, source
        self.always, self.counted = always, counted
        self.totals = np.zeros((len(always), len(_ROWS), len(counted)))
        """Thresholds × `Weights.rows` × cells. The plain row is of the current replicate alone."""
        self.sides: dict[int, Array] = {}
        self.cases: dict[int | None, Array] = {}
        """Under each draw of what was learned: for each of the sides, and under None for the map itself."""
        self.replicates: list[Array] = []

    def add(self, chances: Chances, weights: Weights) -> None:
        cells, events, side, index, values = chances
        if side is not None and side not in self.sides:
            self.sides[side] = np.zeros_like(self.totals[:, :1], order="C")
        totals = self.totals if side is None else self.sides[side]
        self.counting.add_chances(values, events, weights.rows, cells.start, totals[index])
        if weights.cases is not None:
            if side not in self.cases:
                self.cases[side] = np.zeros((*self.totals[:, _PLAIN].shape, CASES), "float32")
            self.cases[side][index, cells] += values.T.astype("float32", copy=False) @ weights.cases[events]

    def end_replicate(self) -> None:
        self.replicates.append(self.totals[:, _PLAIN].copy())
        self.totals[:, _PLAIN] = 0

    def sums(self) -> Sums:
        if len(self.counted) == self.always.shape[1]:
            return self._counted_sums()
        whole = Sums.certain(self.question, self.source, self.always)
        if not len(self.counted):
            return whole
        filled = {name: values.copy() for name, values in vars(whole).items()}
        for name, values in vars(self._counted_sums()).items():
            filled[name][..., self.counted] = values
        return replace(whole, **filled)

    def _counted_sums(self) -> Sums:
        def mean(total: Array) -> Array:
            return np.minimum(total / self.source.replicates, 1)

        return Sums._of(
            self.question,
            self.source,
            mean(np.sum(self.replicates, axis=0)),
            np.hypot(standard_error(self.replicates), self.source.unseen),
            mean(self.totals[:, _OUTSIDE]),
            mean(self.totals[:, _DOUBTED]),
            mean(self.totals[:, _SHARED]),
            {side: mean(total[:, _PLAIN]) for side, total in self.sides.items()},
            {side: mean(total) for side, total in self.cases.items()},
        )


def standard_error(replicates: list[Array]) -> Array:
    if len(replicates) == 1:
        return 0 * np.abs(replicates[0])
    return np.std(replicates, axis=0, ddof=1) / np.sqrt(len(replicates))


def as_stored(thresholds: Array, dtype: np.dtype) -> Array:
    """Rounded like the runs: a depth of 0.1 in 32 bits is a little above 0.1, but does not exceed it."""
    with np.errstate(over="ignore"):
        return thresholds.astype(dtype).astype(float)
