"""The study file. [inputs] and [model], [hazard], [cluster] and the analyses are declared beside their code."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ..analysis.settings import CalibrateSettings, CompareSettings, DesignSettings, SensitivitySettings, SuggestSettings
from ..cluster.settings import ClusterSettings
from ..gp.model import QUANTILE
from ..gp.settings import InputSettings, ModelSettings
from ..hazard.settings import HazardSettings
from ..settings import Count, Number, Probability, Settings, parse

PredictedVariable = Literal["mean", "variance", "median", "lower", "upper", "latent_mean", "latent_variance"]


class TableOptions(Settings):
    id: str | None = None
    """The column of run ids: by default `run` if there is one, else the row order."""
    decimal: Literal[".", ","] | None = None
    """The tables' decimal mark, where it cannot be told from the numbers."""
    encoding: str | None = None
    """The tables' encoding, if it is a code page other than Windows-1252."""
    sheet: str | None = None
    """The design's sheet, in a workbook with several."""


class SourceSettings(TableOptions):
    design: str | None = None
    """A table with a row for each run: its id and its inputs."""
    files: str | None = None
    """A file for each run, named by its row: `"runs/h.{run:06d}"`. `{row}` counts from 1, `{index}` from 0."""
    stack: str | None = None
    """One file with all the runs, in place of `files`."""
    variable: str | None = None
    """The variable, band or column to read, where a file holds several."""
    columns: list[str] = []
    """The output columns of a table; by default all but the id."""
    run_dimension: str | int | None = None
    """The stack's dimension of runs, by name or position: by default one called `run` or the like, else the first."""
    reduce: dict[str, Literal["max", "min", "mean", "sum", "last"]] = {}
    """Dimensions to reduce while reading: `{ time = "max" }`."""
    limit: Count | None = None
    """Use only this many rows, from the top."""
    crs: str | None = None
    """The coordinate system, where the files carry none."""
    units: str | None = None
    """The output's units, where the files carry none."""
    mask: str | None = None
    """A map whose non-zero cells are modelled. The others come out as NaN."""
    missing: Literal["error", "skip"] = "error"
    """What to do with a run whose file is missing or damaged, or whose row has a gap."""
    nodata: Literal["error", "zero", "mask"] = "error"
    """A cell that is no-data in only some runs is an error, or is left out. `zero` reads all no-data as 0."""
    nodata_value: Literal["none"] | Number | None = None
    """A no-data value that the files do not declare, or `"none"` if a value such as -9999 is real."""
    resample: Literal["nearest", "bilinear", "average", "max"] | None = None
    """Resample runs, and the mask, that lie on another grid than the first run. Without it they are refused."""

    @model_validator(mode="after")
    def _one_source(self) -> "SourceSettings":
        if (self.design is not None) != ((self.files is None) != (self.stack is None)) or (self.files and self.stack):
            raise ValueError("give a design, and with it either files (one for each run) or stack (one for all)")
        return self


class RunsSettings(SourceSettings):
    design: str
    """A table with a row for each run: its id and its inputs."""


class ValidationSettings(SourceSettings):
    wet: Number | None = None
    """Cells whose true value is above this are also scored on their own. By default, above 0."""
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
    noise: bool = True
    """Predict a new run, with the nugget. `false` gives the noise-free surface."""

    @property
    def names(self) -> list[str]:
        """The variables and the quantiles, as `Cells.predict` takes them."""
        return list(dict.fromkeys([*self.variables, *(f"{QUANTILE}{chance!r}" for chance in self.quantiles)]))


class PredictSettings(PredictionOptions, TableOptions):
    design: str
    """A table of the inputs at which to predict."""
    window: dict[str, tuple[Number, Number]] = {}
    """Predict only between these coordinates: `{ x = [644000, 646000] }`. Positions from 0 where there are none."""


class ReportSettings(Settings):
    terrain: str | None = None
    """A map of elevations, drawn as a hillshade under the results."""
    notice: str | None = None
    """A statement for the top of the page."""


class Study(Settings):
    name: Annotated[str, Field(min_length=1)]
    """The study's title; by default the file's name."""
    workdir: str
    """The folder or fsspec URL of the results; by default `<name>.out`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Fixes every random choice."""
    runs: RunsSettings
    inputs: dict[str, InputSettings] = {}
    model: ModelSettings = ModelSettings()
    validation: ValidationSettings = ValidationSettings()
    predict: PredictSettings | None = None
    hazard: HazardSettings | None = None
    design: DesignSettings = DesignSettings()
    suggest: SuggestSettings | None = None
    sensitivity: SensitivitySettings | None = None
    calibrate: CalibrateSettings | None = None
    compare: CompareSettings | None = None
    report: ReportSettings = ReportSettings()
    cluster: ClusterSettings = ClusterSettings()

    @model_validator(mode="after")
    def _calibration_is_there(self) -> "Study":
        if self.hazard and self.hazard.uses_calibration and self.calibrate is None:
            raise ValueError('distribution = "calibration" needs a [calibrate] table; add one')
        return self

    def with_table(self, table: str, **keys: Any) -> "Study":
        content = self.model_dump(exclude_unset=True)
        return parse(Study, content | {table: (content.get(table) or {}) | keys}, table)

    @property
    def heldout(self) -> SourceSettings | None:
        """The held-out runs, read like the training runs unless [validation] says otherwise."""
        own = self.validation
        if own.design is None:
            return None
        shared = {"decimal", "encoding", "units", "missing", "nodata", "nodata_value", "resample", "mask"}
        if (own.stack is None) == (self.runs.stack is None):
            shared |= {"variable", "columns", "run_dimension", "reduce", "id"}
        stated = own.model_fields_set & set(SourceSettings.model_fields)
        return SourceSettings(**self.runs.model_dump(include=shared) | own.model_dump(include=stated))
