"""Turns settings and a design into the parts of a model, refusing designs that cannot be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, listing, nearest
from . import kernels
from .arrays import Array
from .correlation import Axis, Correlation
from .search import Space
from .settings import InputSettings, ModelSettings
from .trends import LinearTrend, Trend, independent_columns, zero_trend

_SPARE_RUNS = 3
"""A Student-t has a variance from three degrees of freedom on."""


@dataclass(frozen=True)
class Structure:
    x: Array
    inputs: dict[str, InputSettings]
    settings: ModelSettings
    seed: int

    @property
    def names(self) -> list[str]:
        return list(self.inputs)

    @property
    def periods(self) -> tuple[float | None, ...]:
        return tuple(entry.period for entry in self.inputs.values())

    @cached_property
    def correlation(self) -> Correlation:
        return Correlation(tuple(Axis(self._kernel(entry), entry.period) for entry in self.inputs.values()))

    def _kernel(self, entry: InputSettings) -> kernels.Kernel:
        name = entry.kernel or self.settings.kernel
        if name == "pow_exp":
            return kernels.PowerExponential(entry.roughness or self.settings.roughness)
        return kernels.Matern52() if name == "matern_5_2" else kernels.Matern32()

    @cached_property
    def trend(self) -> Trend:
        trend = self.settings.trend
        if trend == "zero":
            return zero_trend
        chosen = {"constant": [], "linear": self.names}[trend] if isinstance(trend, str) else trend
        columns = tuple(self.column(name, "model.trend") for name in dict.fromkeys(chosen))
        return LinearTrend(columns, self.x.mean(axis=0), self.periods)

    @cached_property
    def space(self) -> Space:
        nugget = self.settings.nugget
        return Space(
            self.correlation.spans(self.x),
            self.by_range(self.settings.ranges, "model.ranges"),
            None if nugget == "estimate" else nugget,
        )

    def column(self, name: str, place: str) -> int:
        if name not in self.inputs:
            raise InputError(f"{place}: {name!r} is not an input. {nearest(name, self.inputs)}")
        return self.names.index(name)

    def by_range(self, values: Mapping[str, float] | None, place: str) -> Array | None:
        if values is None:
            return None
        for name in values:
            self.column(name, place)
        if absent := [name for name in self.names if name not in values]:
            raise InputError(f"{place}: no value for {listing(absent)}. Give one for every input.")
        return np.array([values[name] for name in self.names])

    def check_names(self) -> None:
        """Building the parts refuses any setting that names an unknown input."""
        _ = self.trend, self.space

    def check(self, run_ids: list[str] | None = None) -> None:
        runs, terms = self.trend(self.x).shape
        if runs < terms + _SPARE_RUNS:
            raise InputError(
                f"model.trend: too few runs ({runs}) for a trend of {terms} terms, which needs at least "
                f"{terms + _SPARE_RUNS}. Add runs or choose a smaller trend."
            )
        for (name, entry), column in zip(self.inputs.items(), self.x.T, strict=True):
            _check_input(name, entry, column)
        if independent_columns(self.trend(self.x)).shape[1] < terms:
            raise InputError(
                "model.trend: in these runs one term of the trend is a linear function of the others. "
                "Leave it out of the trend."
            )
        if self.space.nugget == 0:
            self._check_distinct(run_ids or [str(row) for row in range(runs)])

    def _check_distinct(self, run_ids: list[str]) -> None:
        wrapped = [c % period if period else c for c, period in zip(self.x.T, self.periods, strict=True)]
        _, first, group = np.unique(np.column_stack(wrapped), axis=0, return_index=True, return_inverse=True)
        twins = [f"{run_ids[first[g]]} and {run_ids[row]}" for row, g in enumerate(group) if first[g] != row]
        if twins:
            raise InputError(
                f"model.nugget: runs {listing(twins)} have the same inputs, and a nugget of 0 cannot fit "
                'repeated inputs. Set nugget = "estimate", or remove the repeats.'
            )


def _check_input(name: str, entry: InputSettings, column: Array) -> None:
    if np.ptp(column % entry.period if entry.period else column) == 0:
        raise InputError(
            f"inputs.{name}: this input never varies (it is {column[0]:g} in every run), so its effect "
            "cannot be learned. Leave it out of the inputs."
        )
    if entry.period is None:
        return
    span = f"inputs.{name}: the values run from {column.min():g} to {column.max():g}"
    if np.ptp(column) > 2 * entry.period:
        raise InputError(
            f"{span}, more than twice the period of {entry.period:g}. "
            "Give the period in the input's own units: 360 for degrees, 6.283185 for radians."
        )
    if entry.period == 360 and 5 < np.ptp(column) <= 2 * np.pi and np.abs(column).max() <= 2 * np.pi:
        raise InputError(f"{span}, which looks like radians, but the period is 360. Set period = 6.283185.")
