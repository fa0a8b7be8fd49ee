"""The keys of [design], [suggest], [sensitivity], [calibrate] and [compare]."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from ..hazard.settings import CatalogueSettings, Inputs
from ..settings import Count, Number, Positive, Settings


class DesignSettings(Settings):
    runs: Annotated[int, Field(ge=2, le=100_000)] | None = None
    """How many runs; by default 20 for each input."""
    method: Literal["maximin", "sobol", "hazard"] = "maximin"
    """A maximin Latin hypercube, Sobol points, or runs where the hazard is made: the default of `simulate`."""


class SuggestSettings(Settings):
    runs: Annotated[int, Field(ge=1, le=1000)] = 10
    """How many runs to suggest."""
    candidates: str | None = None
    """A table of the runs to choose from; by default, anywhere in the inputs' ranges."""


class SensitivitySettings(Settings):
    samples: Annotated[int, Field(ge=64, le=1 << 22)] = 8192
    """Points from which the indices are estimated."""


class CalibrationOptions(Settings):
    noise_sd: Positive | None = None
    """The measurements' standard error, if the table has no `sd`. Without either it is estimated."""
    discrepancy: Literal["none", "gasp", "scaled_gasp"] = "none"
    """How the simulator may differ from reality: not at all, by a smooth field, or by one that is kept small."""
    fixed: dict[str, Number | str] = {}
    """Inputs whose value is known."""
    steps: Annotated[int, Field(ge=50)] = 1000
    """Steps that each walker keeps, after as many to warm up."""
    priors: Inputs = {}
    """Distributions as in `[hazard.inputs]`, cut to the inputs' ranges. Inputs without one are uniform."""
    catalogue: CatalogueSettings | None = None
    """Observed events, as in `[hazard.catalogue]`, for a prior with `shape = "catalogue"`."""
    observed: list[str] = []
    """Inputs that are known for each measurement, from the table's columns of those names. They get no posterior."""
    method: Literal["bayes", "l2"] = "bayes"
    """The posterior, or two-step L2 calibration: the inputs that come closest to reality, then the discrepancy."""

    @model_validator(mode="after")
    def _one_role_each(self) -> "CalibrationOptions":
        names = [*self.fixed, *self.priors, *self.observed]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is named twice among fixed, priors and observed; keep one")
        if self.method == "l2" and self.priors:
            raise ValueError('method = "l2" takes no priors; remove them, or use method = "bayes"')
        if any(getattr(each, "shape", None) == "catalogue" for each in self.priors.values()) != bool(self.catalogue):
            raise ValueError('calibrate.catalogue goes together with a prior of shape = "catalogue"')
        return self


class CalibrateSettings(CalibrationOptions):
    measurements: str
    """A table of `value`, optionally `sd`, and the place: `x` and `y`, `lon` and `lat`, or the dimensions' labels."""
    decimal: Literal[".", ","] | None = None
    """The table's decimal mark, where it cannot be told from the numbers."""


class CompareSettings(Settings):
    cells: Count = 100
    """The sample of varying cells on which every emulator is fitted and scored."""
