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


class InputShares(Result):
    """One input of one source, in classes. Shares are of all sources together, so they add up to the source's."""

    source: str
    """Empty where the hazard has no named sources."""
    input: str
    labels: list[str]
    edges: list[float]
    """One more than the labels; none for categories. The outer classes also hold what lies beyond them."""
    events: list[float]
    """Each class's share of the events."""
    exceedances: list[list[float]]
    """Thresholds × classes: its share of the exceedances. All 0 where there are none."""


class Breakdown(Result):
    """Where a place's exceedances come from, at the thresholds of the maps. Fixed inputs are left out."""

    sources: dict[str, list[float]]
    """Each named source's share."""
    inputs: list[InputShares]


class Place(Result):
    """The variables of hazard.zarr for a single place, with thresholds along the last axis."""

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
    annual_rate: list[float] = []
    """Exceedances a year."""
    annual_rate_lower: list[float] = []
    annual_rate_upper: list[float] = []
    level_lower: list[list[float]] = []
    level_upper: list[list[float]] = []
    return_level: list[float] = []
    return_level_error: list[float] = []
    return_level_lower: list[float] = []
    return_level_upper: list[float] = []
    source_share: list[list[float]] = []
    breakdown: Breakdown | None = None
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


class ExposedPlace(Result):
    name: str
    weight: float
    position: list[float]
    """East and north, in the runs' coordinates."""
    probability: list[list[float]]
    """Years × thresholds."""
    probability_lower: list[list[float]] = []
    probability_upper: list[list[float]] = []
    breakdown: Breakdown | None = None


class ExposureCurve(Place):
    """For one threshold. In place of thresholds, its last axis has the amounts that one event exposes more than."""

    amounts: list[float]


class Exposure(Result):
    """One entry of [hazard.exposure]. A place is exposed, with all its weight, if any of its cells exceeds."""

    weight: str | None
    """What the amounts are: the name of the column or of the raster. None where places are counted."""
    places: int
    total: float
    unmodelled_places: int
    unmodelled: float
    """The weight of the places that have no modelled cell. It is part of `total`, and of nothing below."""
    expected: list[list[float]]
    """Years × thresholds: the weight that is exposed at least once in the period, on average."""
    expected_lower: list[list[float]] = []
    expected_upper: list[list[float]] = []
    curves: list[ExposureCurve]
    """By threshold."""
    most_exposed: list[ExposedPlace]
    """A few, by weight times chance; none for a raster."""
    breakdown: Breakdown
    """Of the exposed weight."""


class SourceSummary(Result):
    rate: float
    samples: int
    learned: dict[str, Learned]
    outside: Outside
    hazard_share: list[float] = []
    """By threshold, over the whole map. Not known until the maps are computed."""


class HazardSummary(Result):
    rate: float
    """Of all sources together."""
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
    return_periods: list[float] = []
    sources: dict[str, SourceSummary] = {}
    exposure: dict[str, Exposure] = {}
