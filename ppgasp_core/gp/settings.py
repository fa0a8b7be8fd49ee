"""The keys of [inputs] and [model], which are also the arguments of `fit`."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from ..categories import MOST_CATEGORIES, category_name
from ..settings import Count, NonNegative, Number, Positive, Settings
from .arrays import Array
from .dimensions import Dimension, Dimensions

KernelName = Literal[
    "matern_5_2",
    "matern_3_2",
    "matern",
    "pow_exp",
    "gaussian",
    "rational_quadratic",
    "spherical",
    "bohman",
    "truncated_power",
]
Smoothness = Annotated[float, Field(ge=0.1, le=30)]
Roughness = Annotated[float, Field(gt=0, le=2)]


MOST_DENSE_RUNS = 5000
_IMPLIED_DEFAULTS: dict[tuple[str, str], dict[str, Any]] = {
    ("solver", "compact"): {"kernel": "bohman", "trend": "legendre"},
    ("smoothness", "estimate"): {"kernel": "matern"},
    ("likelihood", "solver"): {"modular": False},
}


class InputSettings(Settings):
    low: Number | None = None
    """With `high`: the range over which new runs are designed, and the default for sensitivity and calibration."""
    high: Number | None = None
    """See `low`."""
    period: Positive | None = None
    """The input repeats after this much: 360 for a direction in degrees."""
    scale: Literal["auto", "linear", "log"] = "auto"
    """The scale on which the input's values lie apart. `auto` is `log` if they span decades and that fits better."""
    categories: Annotated[list[str], Field(min_length=2, max_length=MOST_CATEGORIES)] | None = None
    """The values of an input that is a choice, such as a vent. A column of words needs no such list."""
    kernel: KernelName | None = None
    """This input's kernel, in place of the model's."""
    roughness: Roughness | None = None
    """This input's roughness, in place of the model's."""
    smoothness: Smoothness | None = None
    """This input's smoothness, in place of the model's."""
    folding: Literal["chord", "images"] = "chord"
    """How a periodic input's kernel is wrapped: by the chord of the circle, or by a sum over images."""

    @field_validator("categories", mode="before")
    @classmethod
    def _numbers_are_names(cls, given: Any) -> Any:
        return [category_name(each) for each in given] if isinstance(given, list | tuple) else given

    @model_validator(mode="after")
    def _one_kind(self) -> "InputSettings":
        if self.categories and len(set(self.categories)) < len(self.categories):
            raise ValueError("a category is listed twice; remove one")
        if self.categories and not (self.low is None and self.high is None):
            raise ValueError("categories have no low or high; remove those")
        if bool(self.period) + bool(self.categories) + (self.scale == "log") > 1:
            raise ValueError('give only one of period, categories and scale = "log"')
        return self

    def dimension(self, log_from: float | None = None) -> Dimension:
        return Dimension(self.period, len(self.categories or ()), log_from)

    def with_categories(self, found: list[str] | None) -> "InputSettings":
        """With those that a column of words holds, unless the settings say what the input is."""
        plain = found and self.dimension().is_line and self.scale == "auto" and self.low is None and self.high is None
        return self.model_copy(update={"categories": found}) if plain else self

    def shown(self, values: Array) -> Array:
        """As users write them."""
        return np.array(self.categories, dtype=object)[values.astype(int)] if self.categories else values

    @property
    def has_own_kernel(self) -> bool:
        return bool(self.kernel or self.roughness or self.smoothness or self.folding != "chord")


def dimensions_of(inputs: dict[str, InputSettings], x: Array, logs: Collection[str] = ()) -> Dimensions:
    """`logs` are the inputs for which a log scale was chosen."""
    return tuple(
        entry.dimension(column.min() / 10 if entry.scale == "log" or name in logs else None)
        for (name, entry), column in zip(inputs.items(), x.T, strict=True)
    )


class ModelSettings(Settings):
    BY_INPUT: ClassVar = ("ranges", "start_ranges", "min_ranges", "max_ranges")
    PRODUCT_KEYS: ClassVar = (
        *BY_INPUT,
        "start_nugget",
        "kernel",
        "roughness",
        "smoothness",
        "inner_exponent",
        "outer_exponent",
        "isotropic",
        "estimator",
        "prior",
        "prior_a",
        "prior_b",
        "solver",
        "emulator",
    )

    form: Literal["auto", "product", "two_scales", "two_scales_and_size"] = "auto"
    """The form of the correlation. `auto` picks by leave-one-out error.

    Any key of the kernel, ranges, estimator, prior, solver or emulator, or `intervals = "student"`, asks for `product`.
    """
    transform: Literal["auto", "none", "log1p", "sqrt", "log"] = "auto"
    """The scale on which the output is modelled. `auto` picks by leave-one-out error."""
    floor: Literal["auto", "none", "own"] | Number = "auto"
    """The output of a dry cell, below which nothing is predicted: a value, each cell's `own` ground, or `none`.

    `auto` finds it in the runs, with any thin film on it. Failing that, it is 0 if no run is negative.
    """
    kernel: KernelName = "matern_5_2"
    """The correlation function of each input."""
    roughness: Roughness = 1.9
    """The exponent of `pow_exp`."""
    smoothness: Literal["estimate"] | Smoothness = 2.5
    """The order of `matern`, and the power by which `rational_quadratic` decays.

    `estimate` finds the order from the runs, with an interval; the kernel then defaults to `matern`.
    """
    inner_exponent: Annotated[Number, Field(gt=0, le=1.99)] = 1.5
    """α of `truncated_power`, which is (1 − t^α)^ν. Nearer 2 is smoother, and needs a larger ν."""
    outer_exponent: Annotated[Number, Field(ge=1, le=30)] = 2.0
    """Its ν. A pair that is not positive definite is refused."""
    isotropic: bool = False
    """One range for the Euclidean distance, in place of one for each input. The inputs must share their units."""
    trend: Literal["zero", "constant", "linear", "legendre"] | list[str] = "constant"
    """Each cell's mean function. A list adds terms to the constant: inputs, or products such as `"a^2*b"`."""
    degree: Annotated[int, Field(ge=1, le=10)] | None = None
    """The total degree of the `legendre` trend; by default chosen on a subset of the runs."""
    interactions: Annotated[int, Field(ge=1, le=5)] | None = None
    """How many inputs one of its terms may join; by default chosen likewise."""
    nugget: Literal["estimate"] | NonNegative = "estimate"
    """Noise variance as a share of each cell's variance. It also absorbs inputs that are left out."""
    ranges: dict[str, Positive] | None = None
    """Fixed correlation lengths by input name, in the inputs' units. By default they are estimated."""
    estimator: Literal[
        "posterior_mode", "marginal_likelihood", "profile_likelihood", "laplace", "tierney_kadane", "metropolis"
    ] = "posterior_mode"
    """A maximum; the posterior mean by one of two Laplace approximations; or predictions averaged over draws."""
    prior: Literal["jointly_robust", "reference", "reference_range", "jeffreys", "independent_jeffreys", "uniform"] = (
        "jointly_robust"
    )
    """The mode of `reference` is taken in log inverse ranges, and that of `reference_range` in the ranges.

    `uniform` is Kaufman's, for `compact`: flat in the ranges, whose sum is bounded by `sparsity`.
    """
    prior_a: Annotated[float, Field(gt=-1)] = 0.2
    """The jointly robust prior's power."""
    prior_b: Positive | None = None
    """The jointly robust prior's rate; by default (a + p)/(runs × cells)^(1/p) for p inputs."""
    start_ranges: dict[str, Positive] | None = None
    """The first starting point of the search, by input name."""
    start_nugget: Positive | None = None
    """The nugget of the first starting point."""
    min_ranges: dict[str, Positive] | None = None
    """Lower bounds for some or all ranges."""
    max_ranges: dict[str, Positive] | None = None
    """Upper bounds for some or all ranges."""
    steps: Annotated[int, Field(ge=100)] = 1000
    """Steps that each of four Metropolis chains keeps, after as many to warm up."""
    draws: Count = 50
    """Metropolis draws over which predictions are averaged."""
    likelihood: Literal["auto", "full", "icml", "solver"] = "auto"
    """All runs at once, or a sum over random batches of them (`icml`). `auto` is `full` up to 600 runs.

    `solver` is that of all runs under the `compact` or `predictive_process` solver's own matrix.
    """
    batch_size: Annotated[int, Field(ge=4)] | None = None
    """Runs in an ICML batch: by default 50 under `icml` and 256 under `auto`."""
    cells: Literal["all"] | Count = 2000
    """How many varying cells the estimate uses."""
    starts: Count = 3
    """Starting points of the search."""
    intervals: Literal["calibrated", "student"] = "calibrated"
    """Intervals fitted to the leave-one-out errors, or the textbook Student-t ones."""
    emulator: Literal["parallel_partial", "per_cell", "principal_components", "separable"] = "parallel_partial"
    """The others are for comparison, and have the dense solver and the textbook intervals."""
    components: Count | None = None
    """For `principal_components`; by default enough for 99.9% of the variance, and at most 30."""
    solver: Literal["auto", "dense", "vecchia", "compact", "predictive_process"] = "auto"
    """`auto` is `dense` up to 5,000 runs, then `vecchia`. `compact` defaults to `bohman` and `legendre`."""
    neighbours: Annotated[int, Field(ge=2, le=1000)] = 50
    """Nearest runs that the large solvers use."""
    sparsity: Annotated[float, Field(gt=0, le=1)] | None = None
    """For `compact`: the share of pairs of runs that may correlate; by default 200 for each run."""
    knots: Annotated[int, Field(ge=4, le=5000)] = 200
    """For `predictive_process`: how many runs serve as knots."""
    knot_selection: Literal["variance", "coverage"] = "variance"
    """By sequential search on the predictive variance, or by swapping points to fill the space."""
    modular: bool = True
    """For `predictive_process`: estimate the ranges from the knots alone. Off under `likelihood = "solver"`."""

    @model_validator(mode="before")
    @classmethod
    def _implied_defaults(cls, given: Any) -> Any:
        for (key, value), defaults in _IMPLIED_DEFAULTS.items():
            if isinstance(given, dict) and isinstance(given.get(key), str) and given[key] == value:
                given = defaults | given
        return given

    @model_validator(mode="before")
    @classmethod
    def _product_if_implied(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        named = [key for key in cls.PRODUCT_KEYS if given.get(key) is not None]
        named += ["intervals"] * (given.get("intervals") == "student")
        if "form" not in given:
            return given | {"form": "product"} if named else given
        # A stored model lists every key, so only a changed one is in conflict.
        changed = [key for key in named if given[key] != cls.model_fields[key].default]
        if changed and given["form"] != "product":
            raise ValueError(f'this {changed[0]} is for form = "product"; remove one of the two keys')
        return given

    @model_validator(mode="after")
    def _rivals_are_plain(self) -> "ModelSettings":
        if self.emulator != "parallel_partial" and (self.solver not in ("auto", "dense") or self.samples_ranges):
            raise ValueError(
                f"the {self.emulator} emulator takes only the dense solver and a maximum; remove solver or estimator"
            )
        return self

    @model_validator(mode="after")
    def _estimate_applies(self) -> "ModelSettings":
        if self.smoothness == "estimate" and self.emulator != "parallel_partial":
            raise ValueError(f"the {self.emulator} emulator cannot estimate the smoothness; give it as a number")
        if self.prior == "uniform" and self.solver != "compact":
            raise ValueError('the uniform prior is for solver = "compact", whose sparsity bounds it; remove prior')
        if (self.likelihood == "solver" or self.prior == "uniform") and self.estimator in ("laplace", "tierney_kadane"):
            raise ValueError(f'{self.estimator} does not suit this likelihood or prior; set estimator = "metropolis"')
        if self.likelihood != "solver":
            return self
        if self.solver not in ("compact", "predictive_process"):
            raise ValueError('likelihood = "solver" needs solver = "compact" or "predictive_process"; set one of them')
        if self.solver == "predictive_process" and self.modular:
            raise ValueError('likelihood = "solver" uses all runs, and modular only the knots; remove one of the two')
        if self.prior not in ("jointly_robust", "uniform"):
            raise ValueError(f'the {self.prior} prior needs dense matrices; remove it or likelihood = "solver"')
        if self.estimator == "profile_likelihood":
            raise ValueError('likelihood = "solver" integrates the trend out; set estimator = "marginal_likelihood"')
        return self

    @model_validator(mode="after")
    def _roots_have_a_floor(self) -> "ModelSettings":
        if self.floor == "none" and self.transform in ("sqrt", "log"):
            raise ValueError(f'the {self.transform} transform needs a floor; remove floor = "none" or the transform')
        return self

    @property
    def samples_ranges(self) -> bool:
        """The estimate is a posterior mean, not a maximum."""
        return self.estimator in ("laplace", "tierney_kadane", "metropolis")

    def solver_for(self, runs: int) -> str:
        if self.solver != "auto":
            return self.solver
        return "dense" if runs <= MOST_DENSE_RUNS or self.emulator != "parallel_partial" else "vecchia"
