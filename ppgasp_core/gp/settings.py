"""The keys of [inputs] and [model], which are also the arguments of `fit`."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..settings import Count, NonNegative, Positive, Settings

KernelName = Literal["matern_5_2", "matern_3_2", "pow_exp"]
Roughness = Annotated[float, Field(gt=0, le=2)]


class InputSettings(Settings):
    period: Positive | None = None
    """The input repeats after this much: 360 for a direction in degrees."""
    kernel: KernelName | None = None
    """This input's kernel, in place of the model's."""
    roughness: Roughness | None = None
    """This input's roughness, in place of the model's."""


class ModelSettings(Settings):
    BY_INPUT: ClassVar = ("ranges",)

    transform: Literal["auto", "none", "log1p", "sqrt", "log"] = "auto"
    """The scale on which the output is modelled. `auto` picks by leave-one-out error."""
    kernel: KernelName = "matern_5_2"
    """The correlation function of each input."""
    roughness: Roughness = 1.9
    """The exponent of `pow_exp`."""
    trend: Literal["zero", "constant", "linear"] | list[str] = "constant"
    """Each cell's mean function. A list names the inputs in which it is linear."""
    nugget: Literal["estimate"] | NonNegative = "estimate"
    """Noise variance as a share of each cell's variance. It also absorbs inputs that are left out."""
    ranges: dict[str, Positive] | None = None
    """Fixed ranges by input name, in the inputs' units. Without it they are estimated."""
    prior: Literal["jointly_robust"] = "jointly_robust"
    """The prior of the ranges and the nugget."""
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
