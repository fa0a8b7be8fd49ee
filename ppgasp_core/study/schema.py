"""The study file. [inputs] and [model], [hazard], [cluster] and the analyses are declared beside their code."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from ..analysis.settings import CalibrateSettings, CompareSettings, DesignSettings, SensitivitySettings, SuggestSettings
from ..cluster.settings import ClusterSettings
from ..emulator.settings import PredictionOptions, ValidationOptions
from ..gp.settings import InputSettings, ModelSettings
from ..hazard.settings import HazardSettings
from ..runs.settings import RunsSettings, SourceSettings, TableOptions
from ..settings import Number, Settings, parse


class ValidationSettings(ValidationOptions, SourceSettings):
    """The scores' settings, and where the held-out runs are."""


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
