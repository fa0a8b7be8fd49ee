"""The keys of [hazard]."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, field_validator, model_validator

from ..settings import NonNegative, Number, Positive, Probability, Settings

Angle = Annotated[float, Field(ge=0, le=90)]
MOST_SAMPLES = 100_000_000
USUAL_SAMPLES = 8192


class _Bounded(Settings):
    @model_validator(mode="after")
    def _low_below_high(self) -> "_Bounded":
        low, high = getattr(self, "low", None), getattr(self, "high", None)
        if low is not None and high is not None and low >= high:
            raise ValueError(f"low ({low:g}) must be below high ({high:g})")
        return self


class _FromTable(Settings):
    decimal: Literal[".", ","] | None = None
    """The table's decimal mark, where it cannot be told from the numbers."""


class FixedSettings(Settings):
    distribution: Literal["fixed"]
    value: Number | str
    """The input's value in every event. A bare number or category in place of the table means the same."""


class CategoricalSettings(Settings):
    distribution: Literal["categorical"]
    probabilities: dict[str, NonNegative]
    """Of each category, adding up to 1. Written alone, `{ a = 0.7, b = 0.3 }` means the same."""

    @field_validator("probabilities", mode="before")
    @classmethod
    def _numbers_are_names(cls, given: Any) -> Any:
        return {str(name): chance for name, chance in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _whole(self) -> "CategoricalSettings":
        if abs((total := sum(self.probabilities.values())) - 1) > 0.011:
            raise ValueError(f"the probabilities add up to {total:g}, not 1; correct them")
        return self


class ParetoSettings(_Bounded):
    distribution: Literal["log10_pareto"]
    shape: Literal["catalogue"] | Positive
    """The shape of the Pareto distribution of 10^input, or learn it from `[hazard.catalogue]`."""
    low: Number
    """The smallest value of the input."""
    high: Number | None = None
    """The largest value of the input."""


class VonMisesSettings(Settings):
    distribution: Literal["von_mises"]
    mean: Number
    """The likeliest direction, in the input's units. The input must have a period."""
    concentration: NonNegative
    """κ: 0 is uniform, and a large one has a standard deviation of 1/√κ radians."""


class FrictionSettings(_FromTable):
    distribution: Literal["friction_law"]
    given: str
    """The input that holds log10 of the volume."""
    intercept: Number | None = None
    """With `slope` and `sd`: log10 tan δ = intercept + slope × given + N(0, sd²), δ in degrees."""
    slope: Number | None = None
    """See `intercept`."""
    sd: NonNegative | None = None
    """See `intercept`."""
    file: str | None = None
    """A table of observed flows to learn the law from, in place of those three."""
    volume_column: str = "volume"
    """The table's column of volumes, not their logarithms."""
    friction_column: str = "friction"
    """The table's column of friction angles in degrees."""
    volcano_column: str = "volcano"
    """The table's column of volcano names."""
    volcano: str | None = None
    """The volcano of this study, if the table has several."""
    pooling: Literal["none", "slopes", "slopes_and_intercepts"] = "none"
    """What the volcanoes share in a hierarchical model."""
    clip: tuple[Angle, Angle] | None = None
    """Angles beyond these limits are moved to them."""
    floor: Angle | None = None
    """Angles below this are raised to it."""

    @model_validator(mode="after")
    def _one_source(self) -> "FrictionSettings":
        stated = [value is not None for value in (self.intercept, self.slope, self.sd)]
        if any(stated) if self.file else not all(stated):
            raise ValueError("give either intercept, slope and sd, or a file to learn them from")
        if self.pooling != "none" and not (self.file and self.volcano):
            raise ValueError("pooling needs a file and the name of this study's volcano")
        if self.clip and max(self.clip[0], self.floor or 0) > self.clip[1]:
            raise ValueError("clip is [lowest, highest], and floor cannot be above it")
        return self


class TableSettings(_FromTable):
    distribution: Literal["table"]
    file: str
    """A table of samples. Inputs that name the same file are drawn together, a row at a time."""
    column: str | None = None
    """This input's column; by default its own name."""
    weights: str | None = None
    """A column of weights."""


class CalibratedSettings(Settings):
    distribution: Literal["calibration"]
    """The posterior draws of `[calibrate]`. Inputs that take them are drawn together."""


class ScipySettings(_Bounded):
    model_config = ConfigDict(extra="allow")

    distribution: str
    """`uniform`, or any name in scipy.stats, with its shape parameters, `loc` and `scale` as further keys."""
    low: Number | None = None
    """Truncate below this."""
    high: Number | None = None
    """Truncate above this."""
    tail: Literal["upper", "lower", "both", "none"] | None = None
    """The tail to sample more densely. By default `upper` for power laws, and `both` where the default samples grow."""


OWN_DISTRIBUTIONS = ("fixed", "categorical", "log10_pareto", "von_mises", "friction_law", "table", "calibration")


def _kind(given: Any) -> str:
    name = given.get("distribution") if isinstance(given, dict) else getattr(given, "distribution", None)
    return f"<{name}>" if name in OWN_DISTRIBUTIONS else "<scipy>"


DistributionSettings = Annotated[
    Annotated[FixedSettings, Tag("<fixed>")]
    | Annotated[CategoricalSettings, Tag("<categorical>")]
    | Annotated[ParetoSettings, Tag("<log10_pareto>")]
    | Annotated[VonMisesSettings, Tag("<von_mises>")]
    | Annotated[FrictionSettings, Tag("<friction_law>")]
    | Annotated[TableSettings, Tag("<table>")]
    | Annotated[CalibratedSettings, Tag("<calibration>")]
    | Annotated[ScipySettings, Tag("<scipy>")],
    Discriminator(_kind),
]


class CatalogueSettings(_FromTable):
    file: str
    """A table with a row for each observed event."""
    years: Positive
    """How long the catalogue is complete for."""
    volume_column: str = "volume"
    """The column of volumes, not their logarithms."""
    input: str | None = None
    """The input that is the volume or its log10; by default it is sought. Only events above its lowest value count."""


class PlaceSettings(Settings):
    x: Number | None = None
    """Easting, in the runs' coordinates."""
    y: Number | None = None
    """Northing, in the runs' coordinates."""
    lon: Annotated[float, Field(ge=-180, le=360)] | None = None
    """Longitude, in place of `x`."""
    lat: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Latitude, in place of `y`."""
    at: dict[str, str | float] = {}
    """A label for each other dimension, such as `{ time = 60 }`; a position from 0 where it has no labels."""

    @model_validator(mode="after")
    def _one_pair(self) -> "PlaceSettings":
        given = {name for name in ("x", "y", "lon", "lat") if getattr(self, name) is not None}
        if given not in ({"x", "y"}, {"lon", "lat"}, set()):
            raise ValueError("give x and y, or lon and lat")
        return self


class ExposureSettings(_FromTable):
    file: str
    """Places as a table of points, GeoJSON, GeoPackage or shapefile; or a raster of amounts, such as people."""
    name: str | None = None
    """The column of the places' names. By default one called name or id, or else their numbers."""
    weight: str | None = None
    """The column of what is exposed, such as people or value. By default each place counts 1."""
    layer: str | None = None
    """Which one, if the file has several."""
    crs: str | None = None
    """The file's coordinate system, if it states none. A table's x and y are by default in that of the runs."""


def _in_full(entry: Any) -> Any:
    if isinstance(entry, int | float | str):
        return {"distribution": "fixed", "value": entry}
    chances = isinstance(entry, dict) and entry and all(isinstance(each, int | float) for each in entry.values())
    # With these keys, the name of a distribution was more likely forgotten.
    if chances and not entry.keys() <= {"low", "high", "loc", "scale", "value", "mean", "shape"}:
        return {"distribution": "categorical", "probabilities": entry}
    return entry


Inputs = Annotated[
    dict[str, DistributionSettings],
    BeforeValidator(lambda given: {k: _in_full(v) for k, v in given.items()} if isinstance(given, dict) else given),
]


class EventSourceSettings(Settings):
    name: Annotated[str, Field(min_length=1)]
    """What the maps and tables call it."""
    rate: Literal["catalogue"] | Positive
    """Its events a year, or learn that from its `catalogue`."""
    inputs: Inputs
    """A distribution for every input of its emulator, as in `[hazard.inputs]`."""
    catalogue: CatalogueSettings | None = None
    """Its observed events."""
    load: str | None = None
    """Its own saved emulator, on the same cells. By default it uses the study's."""

    @model_validator(mode="after")
    def _catalogue_is_there(self) -> "EventSourceSettings":
        _check_catalogue(self, "its catalogue")
        return self

    def named(self, text: str) -> str:
        """A message about [hazard], as one about this source."""
        if not self.name:
            return text
        key = f"hazard.sources.{self.name}"
        own, count = re.subn(r"\bhazard(?=\.(inputs|rate|catalogue))", lambda _: key, text)
        return own if count else f"{key}: {text}"


def _check_catalogue(source: "EventSourceSettings | HazardSettings", name: str) -> None:
    asked = [source.rate, *(getattr(entry, "shape", None) for entry in source.inputs.values())]
    if ("catalogue" in asked) != (source.catalogue is not None):
        raise ValueError(f'{name} goes together with rate = "catalogue" or shape = "catalogue"')


class HazardSettings(Settings):
    rate: Literal["catalogue"] | Positive | None = None
    """Events a year of the kind that the distributions describe, or learn it from `[hazard.catalogue]`."""
    years: Annotated[list[Positive], Field(min_length=1, max_length=100)]
    """The lengths of the periods for which chances are mapped."""
    thresholds: Annotated[list[Number], Field(min_length=1, max_length=100)]
    """Output values whose exceedance is mapped."""
    levels: Annotated[list[Probability], Field(max_length=100)] = []
    """Quantiles of the largest value in each period."""
    return_periods: Annotated[list[Positive], Field(max_length=100)] = []
    """In years. Each gives a map of the value that is exceeded once in that time, on average."""
    counting: Literal["calibrated", "median"] = "calibrated"
    """Each event counts its chance of exceeding, or 0 or 1 by the emulator's median, as in Gu and Berger."""
    inputs: Inputs = {}
    """A distribution for every input."""
    sources: Annotated[list[EventSourceSettings], Field(max_length=100)] = []
    """Several kinds of event, in place of `rate`, `inputs` and `catalogue`."""
    samples: Annotated[int, Field(ge=16, le=MOST_SAMPLES)] = USUAL_SAMPLES
    """Events to simulate for each source, in 8 replicates. The default grows, to 131,072, where rarer ones count."""
    sampling: Literal["sobol", "plain"] = "sobol"
    """Weighted scrambled Sobol points, or plain random draws."""
    uncertainty: bool = True
    """Also make the low and high cases: each map's bounds."""
    interval: Probability = 0.95
    """The share of the cells in which those are to enclose the simulator's own map."""
    outside: Literal["extrapolate", "clip", "refuse"] = "extrapolate"
    """What happens to events beyond the range of the runs."""
    outside_tolerance: Annotated[float, Field(ge=0, lt=1)] = 0
    """The probability outside the design that `refuse` lets pass."""
    contours: list[Probability] = [0.05, 0.1, 0.5, 0.9]
    """The probabilities that are outlined."""
    resolution: Positive | None = None
    """The GeoTIFFs' pixel size, in the runs' coordinates. By default a grid's own, or one that shows each cell."""
    catalogue: CatalogueSettings | None = None
    """Observed events."""
    sites: dict[str, PlaceSettings] = {}
    """Named places that get a hazard curve."""
    regions: dict[str, str] = {}
    """Named areas, each a file of polygons or a mask, that get the probability of being hit anywhere."""
    exposure: dict[str, ExposureSettings] = {}
    """Named files of places. A path in place of the table means the same."""

    @property
    def all_sources(self) -> list[EventSourceSettings]:
        """Without `sources`, one that has no name."""
        own: dict[str, Any] = {"rate": self.rate, "inputs": self.inputs, "catalogue": self.catalogue}
        return self.sources or [EventSourceSettings.model_construct(name="", **own)]

    @property
    def of_own_emulator(self) -> "HazardSettings | None":
        """Without the sources that load another."""
        own = [source for source in self.sources if source.load is None]
        return self.model_copy(update={"sources": own}) if own or not self.sources else None

    @property
    def loads(self) -> list[str]:
        return list(dict.fromkeys(source.load for source in self.sources if source.load is not None))

    @property
    def uses_calibration(self) -> bool:
        return any(isinstance(each, CalibratedSettings) for own in self.all_sources for each in own.inputs.values())

    @field_validator("years", "thresholds", "levels", "return_periods", "contours", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, int | float) else given

    @field_validator("years", "thresholds", "levels", "return_periods", "contours")
    @classmethod
    def _distinct(cls, values: list[float]) -> list[float]:
        if len(set(values)) < len(values):
            raise ValueError("a value is listed twice; remove one")
        return values

    @field_validator("exposure", mode="before")
    @classmethod
    def _path_alone(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: {"file": entry} if isinstance(entry, str) else entry for name, entry in given.items()}

    @model_validator(mode="after")
    def _one_source_or_several(self) -> "HazardSettings":
        for key in ("rate", "inputs", "catalogue"):
            if self.sources and getattr(self, key):
                raise ValueError(f"each of the sources has its own {key}; remove hazard.{key}")
        if not self.sources and (absent := [key for key in ("rate", "inputs") if not getattr(self, key)]):
            keys = " and ".join(f"hazard.{key}" for key in absent)
            raise ValueError(f"{keys}: required, unless there are [[hazard.sources]]; add what is missing")
        names = [source.name for source in self.sources]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two sources are called {twice[0]!r}; rename one")
        _check_catalogue(self, "[hazard.catalogue]")
        return self
