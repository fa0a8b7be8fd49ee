"""What is asked of every cell, and what must be known of each source of events to answer it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .distributions import Array
from .occurrence import Rate


@dataclass(frozen=True)
class Source:
    rate: Rate
    replicates: int
    tails: Array
    """For each of `Question.level_rates`: the event probability at which this source alone gives that level."""
    outside: float = 0.0
    """The probability of the events outside the design."""
    doubted: float = 0.0
    """That of the events that lie too far from the runs to rule anything out."""
    unseen: float = 0.0
    """The event probability that the samples may miss, where that is enough to matter."""
    ceiling: tuple[float, float] | None = None
    """Extrapolated levels rise by at most the first times a cell's range, or times the second if that is more."""
    learned: Array | None = None
    """Rows of event probabilities, and of their exceedances a year at the low and the high end of what was learned."""


@dataclass(frozen=True)
class Question:
    years: tuple[float, ...]
    quantiles: tuple[float, ...]
    return_periods: tuple[float, ...]
    interval: float | None
    """The level of the low and high maps, or None for no such maps."""
    sources: tuple[Source, ...] = ()
    by_source: bool = False
    """Whether each source's share is mapped."""

    @property
    def rate(self) -> float:
        return sum(source.rate.mean for source in self.sources)

    @cached_property
    def shares(self) -> Array:
        """Of all events, for each source."""
        return np.array([source.rate.mean for source in self.sources]) / self.rate

    @property
    def ends(self) -> tuple[float, ...]:
        """The probabilities below the low and the high case."""
        return () if self.interval is None else ((1 - self.interval) / 2, (1 + self.interval) / 2)

    @cached_property
    def level_rates(self) -> Array:
        """The exceedances a year of each period's quantiles, and then of the return levels."""
        of_periods = [-np.log(quantile) / years for years in self.years for quantile in self.quantiles]
        return np.array([*of_periods, *(1 / years for years in self.return_periods)])

    def tails(self, rate: Rate) -> Array:
        """`Source.tails`, where no distribution was learned."""
        of_periods = [rate.tail_for(quantile, years) for years in self.years for quantile in self.quantiles]
        return np.array([*of_periods, *map(rate.tail_once_in, self.return_periods)])

    def variables(self) -> list[str]:
        """Those of hazard.zarr."""
        levels = ["level"] * bool(self.quantiles) + ["return_level"] * bool(self.return_periods)
        endings = ["", "_error", *["_lower", "_upper"] * bool(self.ends)]
        names = [name + ending for name in ("event_probability", "probability", *levels) for ending in endings]
        return [*names, "outside_share", *["source_share"] * self.by_source]
