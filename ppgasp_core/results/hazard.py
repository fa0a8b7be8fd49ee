"""hazard.json."""

from .base import Result
from .validation import MapScore


class Learned(Result):
    """A parameter's posterior, from a table."""

    mean: float
    sd: float


class InputOutside(Result):
    probability: float
    low: float
    high: float


class Outside(Result):
    """The events beyond the range of the runs."""

    policy: str
    probability: float
    in_gaps: float = 0.0
    doubted: float = 0.0
    """The probability of the events that the high case counts everywhere."""
    inputs: dict[str, InputOutside]
    hazard_share: list[float] = []
    """By threshold. Not known until the maps are computed."""


class Place(Result):
    """The variables of hazard.zarr for a single place."""

    event_probability: list[float]
    event_probability_error: list[float]
    outside_share: list[float]
    probability: list[list[float]]
    probability_error: list[list[float]]
    level: list[list[float]] = []
    level_error: list[list[float]] = []
    event_probability_lower: list[float] = []
    probability_lower: list[list[float]] = []
    event_probability_upper: list[float] = []
    probability_upper: list[list[float]] = []
    variance_explained: float | None = None
    """With `coverage`: by leave-one-out on its own cells. None if they never vary."""
    coverage: float | None = None


class Site(Place):
    cell: dict[str, int]
    position: list[float]
    thresholds: list[float]


class RegionChances(Place):
    cells: int
    modelled_share: float = 1.0


class HazardSummary(Result):
    rate: float
    years: list[float]
    thresholds: list[float]
    samples: int
    sampling: str
    counting: str
    largest_error: float | None
    maps: list[MapScore]
    quality_warnings: list[str]
    learned: dict[str, Learned]
    outside: Outside
    sites: dict[str, Site]
    regions: dict[str, RegionChances]
