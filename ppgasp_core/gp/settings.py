"""The keys of [inputs] and [model], which are also the arguments of `fit`."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..settings import Count, NonNegative, Positive, Settings

KernelName = Literal["matern_5_2", "matern_3_2", "matern", "pow_exp", "gaussian", "rational_quadratic", "spherical"]
Smoothness = Annotated[float, Field(ge=0.1, le=30)]
Roughness = Annotated[float, Field(gt=0, le=2)]


class InputSettings(Settings):
    period: Positive | None = None
    """The input repeats after this much: 360 for a direction in degrees."""
    kernel: KernelName | None = None
    """This input's kernel, in place of the model's."""
    roughness: Roughness | None = None
    """This input's roughness, in place of the model's."""
    smoothness: Smoothness | None = None
    """This input's smoothness, in place of the model's."""
    folding: Literal["chord", "images"] = "chord"
    """How a periodic input's kernel is wrapped: by the chord of the circle, or by a sum over images."""


class ModelSettings(Settings):
    BY_INPUT: ClassVar = ("ranges", "start_ranges", "min_ranges", "max_ranges")

    transform: Literal["auto", "none", "log1p", "sqrt", "log"] = "auto"
    """The scale on which the output is modelled. `auto` picks by leave-one-out error."""
    kernel: KernelName = "matern_5_2"
    """The correlation function of each input."""
    roughness: Roughness = 1.9
    """The exponent of `pow_exp`."""
    smoothness: Smoothness = 2.5
    """The order of `matern`, and the power by which `rational_quadratic` decays."""
    isotropic: bool = False
    """One range for the Euclidean distance, in place of one for each input. The inputs must share their units."""
    trend: Literal["zero", "constant", "linear"] | list[str] = "constant"
    """Each cell's mean function. A list adds terms to the constant: inputs, or products such as `"a^2*b"`."""
    nugget: Literal["estimate"] | NonNegative = "estimate"
    """Noise variance as a share of each cell's variance. It also absorbs inputs that are left out."""
    ranges: dict[str, Positive] | None = None
    """Fixed ranges by input name, in the inputs' units. Without it they are estimated."""
    estimator: Literal["posterior_mode", "marginal_likelihood", "profile_likelihood", "laplace", "tierney_kadane", "metropolis"] = "posterior_mode"
    """A maximum; the posterior mean by one of two Laplace approximations; or predictions averaged over draws."""
    prior: Literal["jointly_robust", "reference", "reference_range", "jeffreys", "independent_jeffreys"] = "jointly_robust"
    """The mode of `reference` is taken in log inverse ranges, and that of `reference_range` in the ranges."""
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
    likelihood: Literal["auto", "full", "icml"] = "auto"
    """All runs at once, or a sum over random batches. `auto` is `full` up to 600 runs."""
    batch_size: Annotated[int, Field(ge=4)] | None = None
    """Runs in an ICML batch: by default 50 under `icml` and 256 under `auto`."""
    cells: Literal["all"] | Count = 2000
    """How many varying cells the estimate uses."""
    starts: Count = 3
    """Starting points of the search."""
    intervals: Literal["calibrated", "student"] = "calibrated"
    """Local intervals calibrated by leave-one-out, or the textbook Student-t ones."""
