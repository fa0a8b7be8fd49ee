"""The report's sections for the optional stages whose results are current."""

from typing import Any

from ..analysis.box import Box
from ..errors import InputError
from ..formats.readers import read_table
from ..runs.fingerprints import digest
from .pipeline import OPTIONAL, ingredients
from .session import Session
from .small_maps import small_maps


def current_analyses(session: Session, upstream: dict[str, str]) -> dict[str, Any]:
    """Also those that were run by their own command, and so have no table in the study file."""
    found = {}
    for stage in OPTIONAL:
        record = session.workdir.record(stage)
        if record and (stage != "calibrate" or session.study.calibrate):
            try:
                if record["fingerprint"] == digest(ingredients(session, stage, upstream)):
                    found[stage] = record
            except InputError:
                continue
    return found


def sections(session: Session) -> list[Any]:
    from ..report import analyses

    fingerprints = {name: record["fingerprint"] for name, record in session.records.items()}
    results = {stage: record["summary"]["result"] for stage, record in current_analyses(session, fingerprints).items()}
    runs = dict(zip(session.inputs, session.store("runs.zarr").array("inputs")[:].T, strict=True))
    found = []
    if "sensitivity" in results:
        maps = small_maps(session, session.store("sensitivity.zarr"), ["first_order", "total"])
        found.append(analyses.sensitivity_section(results["sensitivity"], maps))
    if "calibrate" in results:
        draws = dict(zip(runs, read_table(session.calibration_table).numbers(list(runs)).T, strict=True))
        found.append(
            analyses.calibration_section(
                results["calibrate"], draws, small_maps(session, session.store("calibration.zarr"), ["field"])
            )
        )
    if any(entry.low is not None for entry in session.inputs.values()):
        box = Box.of(session.inputs, session.design_range())
        found.append(
            analyses.design_section(
                runs, dict(zip(box.names, zip(box.low.tolist(), box.high.tolist(), strict=True), strict=True))
            )
        )
    if "suggest" in results:
        found.append(analyses.suggestion_section(results["suggest"], runs))
    return found + (analyses.comparison_sections(results["compare"]) if "compare" in results else [])
