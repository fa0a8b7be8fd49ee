"""A breakdown at one threshold, as the page shows it: which sources and input values give the exceedances."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..results.hazard import Breakdown, HazardSummary

_NOTABLE = 0.05
"""Of a source's exceedances: a smaller excess over its events is not worth a sentence."""


@dataclass(frozen=True)
class Cause:
    """The sources themselves, if it has no input."""

    source: str
    input: str
    labels: list[str]
    edges: list[float]
    exceedances: list[float]
    events: list[float]

    @property
    def rows(self) -> list[tuple[str, float, float]]:
        """Named classes go from the largest, so that a long list may be cut short."""
        rows = list(zip(self.labels, self.exceedances, self.events, strict=True))
        return rows if self.edges else sorted(rows, key=lambda row: -row[1])

    @property
    def excess(self) -> list[float]:
        """Each class's share of the exceedances, less what it would have if the input made no difference."""
        scale = sum(self.exceedances) / sum(self.events)
        return [own - scale * events for own, events in zip(self.exceedances, self.events, strict=True)]

    @property
    def worst_range(self) -> tuple[float, float, float, float] | None:
        """The values with the largest excess: from, to, and their shares of the exceedances and the events."""
        sums = np.cumsum([0, *self.excess]).tolist()
        start, stop = max(combinations(range(len(sums)), 2), key=lambda ends: sums[ends[1]] - sums[ends[0]])
        if sums[stop] - sums[start] < _NOTABLE * sum(self.exceedances):
            return None
        own = slice(start, stop)
        return self.edges[start], self.edges[stop], min(1, sum(self.exceedances[own])), sum(self.events[own])


def causes(hazard: HazardSummary, breakdown: Breakdown, threshold: int) -> list[Cause]:
    """The sources, and then the inputs from the one that makes most difference."""
    names = list(breakdown.sources)
    shares = [breakdown.sources[name][threshold] for name in names]
    sources = Cause("", "", names, [], shares, [hazard.sources[name].rate / hazard.rate for name in names])
    inputs = [
        Cause(each.source, each.input, each.labels, each.edges, each.exceedances[threshold], each.events)
        for each in breakdown.inputs
    ]
    inputs.sort(key=lambda cause: -sum(map(abs, cause.excess)))
    return [cause for cause in (sources, *inputs) if any(cause.exceedances)]
