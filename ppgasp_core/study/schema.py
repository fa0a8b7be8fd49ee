"""The study file. [inputs] and [model], [hazard], [cluster] and the analyses are declared beside their code."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from ..analysis.settings import CalibrateSettings, CompareSettings, DesignSettings, SensitivitySettings, SuggestSettings
from ..cluster.settings import ClusterSettings
from ..emulator.settings import PredictionOptions, ValidationOptions
from ..errors import InputError
from ..gp.settings import InputSettings, ModelSettings
from ..hazard.settings import HazardSettings
from ..runs.settings import RunsSettings, SourceSettings, TableOptions
from ..runs.simulator.settings import SimulatorSettings
from ..settings import Number, Settings, parse


class ValidationSettings(ValidationOptions, SourceSettings):
    """The scores' settings, and where the held-out runs are."""


class PredictSettings(PredictionOptions, TableOptions):
    design: str
    """A table of the inputs at which to predict. A column `run`, `name`, `scenario` or `id` names its rows."""
    window: dict[str, tuple[Number, Number]] = {}
    """Predict only between these coordinates: `{ x = [644000, 646000] }`. Positions from 0 where there are none."""
    geotiffs: bool = False
    """Also write each row's fields as GeoTIFFs in `predictions/`, named after the row."""


class ReportSettings(Settings):
    terrain: str | None = None
    """Elevations to shade under the maps, named as `runs.ground` is, and by default that. `""` draws none."""
    valleys: str | None = None
    """The GeoJSON of `ppgasp terrain valleys`, whose lines are drawn under the hazard maps."""
    notice: str | None = None
    """A statement for the top of the page."""


class StudyModelSettings(ModelSettings):
    load: str | None = None
    """A saved emulator, such as another study's `model.zarr`, in place of `[runs]` and of the other keys here."""

    @model_validator(mode="after")
    def _loaded_as_it_is(self) -> "StudyModelSettings":
        changed = [key for key in self.model_dump(exclude_defaults=True) if key != "load"]
        if self.load and changed:
            raise ValueError(f"a saved emulator is used as it was fitted, so {changed[-1]} would do nothing; remove it")
        return self


class Study(Settings):
    name: Annotated[str, Field(min_length=1)]
    """The study's title; by default the file's name."""
    workdir: str
    """The folder or fsspec URL of the results; by default `<name>.out`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Fixes every random choice. With `model.load` it is by default that of the saved emulator."""
    runs: RunsSettings | None = None
    inputs: dict[str, InputSettings] = {}
    model: StudyModelSettings = StudyModelSettings()
    validation: ValidationSettings = ValidationSettings()
    predict: PredictSettings | None = None
    hazard: HazardSettings | None = None
    design: DesignSettings = DesignSettings()
    simulator: SimulatorSettings | None = None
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
        for source in self.hazard.all_sources if self.hazard else ():
            for name in self.calibrate.observed if self.calibrate else ():
                if getattr(source.inputs.get(name), "distribution", None) == "calibration":
                    fault = "calibrate.observed names it, so it has no posterior; give it a distribution of its own"
                    raise ValueError(source.named(f"hazard.inputs.{name}: {fault}"))
        return self

    @model_validator(mode="after")
    def _runs_or_a_saved_emulator(self) -> "Study":
        if self.runs is None and not self.model.load:
            raise ValueError("runs: this table is required; add it, or name a saved emulator in model.load")
        if self.runs is not None and self.model.load:
            raise ValueError("model.load: a saved emulator holds its own runs; remove [runs], or this key")
        return self

    @model_validator(mode="after")
    def _a_file_for_each_simulation(self) -> "Study":
        if self.simulator and not (self.runs and self.runs.files):
            raise ValueError('simulator: each run needs a file of its own; set runs.files, such as "runs/{run}.nc"')
        return self

    @model_validator(mode="after")
    def _heldout_levels_or_depths(self) -> "Study":
        name, stated = self._other_variable, "ground" in self.validation.model_fields_set
        if name and self.runs and self.runs.has_ground and not stated and "depth" not in name.lower():
            raise ValueError(f'validation.ground: name the ground if {name} is a level, or give "" if it is a depth')
        return self

    @property
    def _other_variable(self) -> str | None:
        """That of the held-out runs, if it is not that of the training runs."""
        own = self.validation.variable
        return own if self.runs and own != self.runs.variable else None

    @property
    def required_runs(self) -> RunsSettings:
        if self.runs is None:
            raise InputError("runs: this study starts from a saved emulator, and has no design. Add a [runs] table.")
        return self.runs

    @property
    def required_simulator(self) -> SimulatorSettings:
        assert self.simulator is not None
        return self.simulator

    @property
    def simulator_cores(self) -> int:
        return self.required_simulator.cores or self.cluster.threads

    @property
    def resamples(self) -> bool:
        return self.runs is not None and self.runs.resample is not None

    @property
    def resolution(self) -> float | None:
        """Of all GeoTIFFs, so that they lie on the pixels of the hazard maps."""
        return self.hazard.resolution if self.hazard else None

    def with_table(self, table: str, **keys: Any) -> "Study":
        content = self.model_dump(exclude_unset=True)
        return parse(Study, content | {table: (content.get(table) or {}) | keys}, table)

    @property
    def heldout(self) -> SourceSettings | None:
        """The held-out runs, read like the training runs unless [validation] says otherwise."""
        own, runs = self.validation, self.runs or SourceSettings()
        if own.design is None:
            return None
        shared = {"decimal", "encoding", "units", "missing", "outliers", "nodata", "nodata_value", "resample", "mask"}
        if not self._other_variable:
            shared.add("ground")
        if (own.stack is None) == (runs.stack is None):
            shared |= {"variable", "columns", "run_dimension", "reduce", "select", "coordinates", "id"}
        stated = own.model_fields_set & set(SourceSettings.model_fields)
        return SourceSettings(**runs.model_dump(include=shared) | own.model_dump(include=stated))
