"""Turns settings and a design into the parts of a model, refusing designs that cannot be fitted."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing, nearest
from .arrays import Array
from .dimensions import Dimension, Dimensions
from .kernels.from_settings import build_correlation
from .kernels.interface import DenseCorrelation, Parameters
from .kernels.product import Correlation, FoldedAxis
from .kernels.two_scales import TwoScales
from .leaks import Leaks
from .settings import MOST_DENSE_RUNS, InputSettings, ModelSettings, dimensions_of
from .solvers.dense import DenseSolver
from .solvers.sized import RunSize
from .space import Space
from .trends.basic import LinearTrend, OwnTrend, PolynomialTrend, Trend, independent_columns, zero_trend
from .trends.legendre import LegendreTrend

_CORRELATED_RUNS = 200
SPARE_RUNS = 3
"""A Student-t has a variance from three degrees of freedom on."""


@dataclass(frozen=True)
class Structure:
    x: Array
    inputs: dict[str, InputSettings]
    settings: ModelSettings
    seed: int
    own_trend: Trend | None = None
    """A function from Python, in place of the settings' trend."""
    knots: Array | None = None
    """The rows that a predictive process goes through."""
    size: RunSize | None = None
    """The emulator of the runs' sizes, for the form that has one."""
    logs: tuple[str, ...] = ()
    """The inputs for which a log scale was chosen."""
    without_twins: bool = False
    """The parameters are estimated from only the first of runs with like inputs."""

    def with_settings(self, **changes: Any) -> "Structure":
        other = replace(self, settings=self.settings.model_copy(update=changes))
        vars(other).update(dimensions=self.dimensions, leaks=self.leaks)
        return other

    def with_batches(self) -> "Structure":
        """For first estimates, which are not worth the solver's own likelihood."""
        return self.with_settings(likelihood="auto") if self.settings.likelihood == "solver" else self

    def with_size(self, sizes: Array, parameters: Parameters) -> "Structure":
        """`parameters` are those of the sizes' own emulator, which is a product of kernels."""
        solver = DenseSolver(self.x, self.product, self.given_trend, parameters, None, self.leaks.groups())
        return replace(self, size=RunSize(sizes, solver))

    def of_runs(self, rows: Array | slice) -> "Structure":
        """The same model of fewer runs, for the same parameters."""
        fewer = replace(self, x=self.x[rows], size=None)
        # The parameters and the trend are in terms of all the runs' spans.
        vars(fewer).update(given_trend=self.given_trend, dimensions=self.dimensions)
        if self.size is not None:
            fewer = fewer.with_size(self.size.sizes[rows], self.size.solver.parameters)
        vars(fewer)["space"] = self.space
        vars(fewer)["two_scales"] = replace(self.two_scales, extend=fewer.size.appended if fewer.size else np.asarray)
        return fewer

    @property
    def has_two_scales(self) -> bool:
        return self.settings.form.startswith("two_scales")

    @property
    def must_be_product(self) -> str | None:
        """Why no other form can be had, if none can."""
        if self.settings.form == "product":
            return "the settings ask for it"
        if any(entry.has_own_kernel for entry in self.inputs.values()):
            return "an input has its own kernel or folding"
        return f"there are over {MOST_DENSE_RUNS:,} runs" if self.solver_name != "dense" else None

    @property
    def solver_name(self) -> str:
        return self.settings.solver_for(len(self.x))

    @property
    def straight_columns(self) -> list[int]:
        """The inputs that a polynomial can take: it would jump where a periodic one wraps."""
        return [column for column, dimension in enumerate(self.dimensions) if dimension.is_line]

    @property
    def names(self) -> list[str]:
        return list(self.inputs)

    @cached_property
    def dimensions(self) -> Dimensions:
        return dimensions_of(self.inputs, self.x, self.logs)

    @cached_property
    def leaks(self) -> Leaks:
        return Leaks.of(self.x, self.dimensions)

    @property
    def estimated_runs(self) -> Array:
        return self.leaks.first_runs if self.without_twins else np.arange(len(self.x))

    @property
    def range_names(self) -> list[str]:
        return ["range"] if self.settings.isotropic else self.names

    @cached_property
    def product(self) -> Correlation:
        return build_correlation(self.inputs, self.settings, self.dimensions)

    @cached_property
    def two_scales(self) -> TwoScales:
        lows = self.x.min(axis=0) * [not (each.log_from or each.categories) for each in self.dimensions]
        spans = self.product.spans(self.x)
        if self.size is None:
            return TwoScales(lows, spans, self.dimensions, len(self.x))
        lows, spans = np.append(lows, 0), np.append(spans, np.ptp(self.size.sizes))
        return TwoScales(lows, spans, (*self.dimensions, Dimension()), len(self.x), self.size.appended)

    @property
    def correlation(self) -> DenseCorrelation:
        return self.two_scales if self.has_two_scales else self.product

    @property
    def trend(self) -> Trend:
        return self.size.trend if self.size else self.given_trend

    @cached_property
    def given_trend(self) -> Trend:
        trend = self.settings.trend
        if self.own_trend is not None:
            return OwnTrend(self.own_trend)
        if trend == "legendre":
            size = self.settings.degree or 1, self.settings.interactions or 1
            return LegendreTrend(self.straight_columns, self.x.min(axis=0), self.x.max(axis=0), *size)
        if trend == "zero":
            return zero_trend
        terms = dict.fromkeys({"constant": [], "linear": self.names}[trend] if isinstance(trend, str) else trend)
        linear = LinearTrend(
            tuple(self.names.index(t) for t in terms if t in self.inputs), self.x.mean(axis=0), self.dimensions
        )
        products = [self._powers(term) for term in terms if term not in self.inputs]
        return PolynomialTrend(linear, np.array(products)) if products else linear

    def _powers(self, term: str) -> Array:
        """Reads a product such as a^2*b. Nothing is evaluated."""
        powers = np.zeros(len(self.names), int)
        for factor in term.split("*"):
            found = re.fullmatch(r"(.*)\^\s*([1-9])", factor.strip())
            column = self.column((found[1] if found else factor).strip(), "model.trend")
            if self.dimensions[column].categories:
                raise InputError(f"model.trend: {term!r} multiplies the categories of {factor}. Leave it out.")
            if self.dimensions[column].period:
                raise InputError(f"model.trend: {term!r} would jump where {self.names[column]} wraps. Leave it out.")
            powers[column] += int(found[2]) if found else 1
        return powers

    @cached_property
    def space(self) -> Space:
        settings, correlation = self.settings, self.product
        nugget = None if settings.nugget == "estimate" else settings.nugget
        if self.has_two_scales:
            return Space(self.two_scales.spans, nugget=nugget, shape_size=len(self.two_scales.start().shape))
        spans = correlation.spans(self.x)
        # Past two periods the sum over images is flat, and only takes longer.
        folded = [2 * (axis.period or 0) if isinstance(axis, FoldedAxis) else np.inf for axis in correlation.axes]
        shortest = self.by_range(settings.min_ranges or {}, "model.min_ranges", 0)
        longest = np.minimum(self.by_range(settings.max_ranges or {}, "model.max_ranges", np.inf), folded[: len(spans)])
        if (shortest > longest).any():
            raise InputError("model.min_ranges: a lower bound lies above its upper bound. Correct one of them.")
        ranges = None if settings.ranges is None else self.by_range(settings.ranges, "model.ranges")
        return Space(spans, ranges, nugget, shortest, longest, self._budget(spans))

    def _budget(self, spans: Array) -> float:
        """Kaufman's bound on the sum of ranges. For a given sum, equal ranges correlate the most pairs."""
        sparsity = self.settings.sparsity or _CORRELATED_RUNS / len(self.x)
        if self.solver_name != "compact" or sparsity >= 1:
            # A uniform prior needs a bound even where all pairs may correlate.
            return len(spans) if self.settings.prior == "uniform" else np.inf
        one, other = np.random.default_rng([self.seed, 10]).integers(len(self.x), size=(2, 200_000))
        distances = self.product.distances(self.x[one[one != other]], self.x[other[one != other]])
        farthest = np.max(np.array(distances) / np.maximum(spans, 1e-300)[:, None], axis=0)
        return len(spans) * max(float(np.quantile(farthest, sparsity)), 1e-3)

    def starts(self) -> list[Parameters]:
        settings = self.settings
        first, *others = self.space.starts(settings.starts, self.seed)
        ranges = (
            first.ranges
            if settings.start_ranges is None
            else self.by_range(settings.start_ranges, "model.start_ranges")
        )
        return [Parameters(ranges, settings.start_nugget or first.nugget), *others]

    def column(self, name: str, place: str) -> int:
        if name not in self.inputs:
            raise InputError(f"{place}: {name!r} is not an input. {nearest(name, self.inputs)}")
        return self.names.index(name)

    def by_range(self, values: Mapping[str, float], place: str, default: float | None = None) -> Array:
        for name in values:
            self.column(name, place)
        if self.settings.isotropic and values:
            if len(set(values.values())) > 1:
                raise InputError(f"{place}: an isotropic kernel has one range. Give every input the same value.")
            return np.array(list(values.values())[:1])
        if default is None and (absent := [name for name in self.names if name not in values]):
            raise InputError(f"{place}: no value for {listing(absent)}. Give one for every input.")
        return np.array([values.get(name, default) for name in self.range_names], dtype=float)

    def check_names(self) -> None:
        """Building the parts refuses any setting that names an unknown input."""
        self._check_form()
        _ = self.trend, self.space, self.by_range(self.settings.start_ranges or {}, "model.start_ranges", 0)

    def check(self, run_ids: list[str] | None = None) -> None:
        self._check_form()
        runs, terms = self.trend(self.x).shape
        if runs < terms + SPARE_RUNS:
            raise InputError(
                f"model.trend: too few runs ({runs}) for a trend of {terms} terms, which needs at least "
                f"{terms + SPARE_RUNS}. Add runs or choose a smaller trend."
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

    def _check_form(self) -> None:
        if self.has_two_scales and self.must_be_product:
            raise InputError(f'model.form: only "product" can be had, as {self.must_be_product}. Remove the key.')

    def _check_distinct(self, run_ids: list[str]) -> None:
        wrapped = [c % each.period if each.period else c for c, each in zip(self.x.T, self.dimensions, strict=True)]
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
    if entry.scale == "log" and column.min() <= 0:
        raise InputError(f"inputs.{name}: a log scale needs values above zero, not {column.min():g}. Remove scale.")
    if unseen := [label for code, label in enumerate(entry.categories or ()) if code not in column]:
        raise InputError(f"inputs.{name}: no run has the category {listing(unseen)}. Add runs, or leave it out.")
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
