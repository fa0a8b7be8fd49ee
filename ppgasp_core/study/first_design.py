"""`ppgasp design`: the table of runs that a study starts from."""

from .. import files
from ..analysis.settings import DesignSettings
from ..emulator.first_design import design_table
from ..errors import InputError
from ..formats.table_writer import write_table
from ..settings import parse
from .schema import Study


def write_design(study: Study, runs: int | None = None, method: str | None = None) -> str:
    """Write the table that [runs] names, which must not exist yet."""
    path = study.required_runs.design
    if files.exists(path):
        raise InputError(
            f"{path} exists already, and runs may belong to it. Move it away, or use `ppgasp suggest` for more runs."
        )
    asked = {key: value for key, value in (("runs", runs), ("method", method)) if value is not None}
    settings = parse(DesignSettings, study.design.model_dump() | asked, "design")
    table = design_table(study.inputs, settings, study.seed, study.required_runs.id or "run")
    write_table(path, table)
    return f"Wrote {len(table)} runs ({settings.method}) to {path}"
