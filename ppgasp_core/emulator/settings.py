"""The arguments of `predict` and `validate`, which are also keys of a study."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from ..gp.prediction.model import QUANTILE
from ..settings import Number, Probability, Settings

PredictedVariable = Literal["mean", "variance", "median", "lower", "upper", "latent_mean", "latent_variance"]


class ValidationOptions(Settings):
    wet: Number | None = None
    """Values that truly lie more than this above the floor, by default 0, are also scored on their own."""
    level: Probability = 0.95
    """The level of the intervals that are scored."""
    thresholds: list[Number] | None = None
    """Where the emulator's and simulator's outlines are compared. By default the hazard's thresholds, or `wet`."""


class PredictionOptions(Settings):
    level: Probability = 0.95
    """The level of `lower` and `upper`."""
    variables: Annotated[list[PredictedVariable], Field(min_length=1)] = [
        "mean",
        "variance",
        "median",
        "lower",
        "upper",
    ]
    """What to store; also `latent_mean` and `latent_variance`."""
    quantiles: list[Probability] = []
    """Further quantiles, stored as `quantiles(quantile, sample, …)`."""
    thresholds: Annotated[list[Number], Field(max_length=100)] = []
    """Values whose chance of being exceeded by a new run is stored, as `probability(threshold, sample, …)`."""
    noise: bool = True
    """Predict a new run, with the nugget. `false` gives the noise-free surface."""

    @field_validator("thresholds")
    @classmethod
    def _each_once(cls, values: list[float]) -> list[float]:
        return list(dict.fromkeys(values))

    @property
    def names(self) -> list[str]:
        """The variables and the quantiles, as `Cells.predict` takes them."""
        return list(dict.fromkeys([*self.variables, *(f"{QUANTILE}{chance!r}" for chance in self.quantiles)]))
