"""The table of runs that a study starts from."""

import pandas as pd

from .. import files
from ..analysis.settings import DesignSettings
from ..emulator.events import build_events
from ..emulator.first_design import design_table
from ..errors import InputError
from ..formats.table_writer import write_table
from ..hazard.settings import HazardSettings
from ..settings import parse
from .schema import Study


def known_hazard(study: Study) -> HazardSettings | None:
    """That of the study's own emulator, unless its events wait for a calibration."""
    hazard = study.hazard and study.hazard.of_own_emulator
    return None if hazard is None or hazard.uses_calibration else hazard


def first_table(study: Study, **asked: object) -> pd.DataFrame:
    """`asked` has keys of [design], which count where they are not None."""
    given = study.design.model_dump() | {key: value for key, value in asked.items() if value is not None}
    settings, hazard = parse(DesignSettings, given, "design"), known_hazard(study)
    wanted = study.inputs and settings.method == "hazard"
    events = build_events(hazard, study.inputs, study.seed) if hazard and wanted else None
    return design_table(study.inputs, settings, study.seed, study.required_runs.id or "run", events)


def write_design(study: Study, runs: int | None = None, method: str | None = None) -> str:
    """Write the table that [runs] names, which must not exist yet."""
    path = study.required_runs.design
    if files.exists(path):
        raise InputError(
            f"{path} exists already, and runs may belong to it. Move it away, or use `ppgasp suggest` for more runs."
        )
    write_table(path, table := first_table(study, runs=runs, method=method))
    return f"Wrote {len(table)} runs ({method or study.design.method}) to {path}"
