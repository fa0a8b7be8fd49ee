"""The report's sections for the optional stages whose results are current."""

from typing import TYPE_CHECKING

from ...analysis.box import Box
from ...formats.readers import read_table
from ...gp.design_range import DesignRange
from ...results.analyses import CalibrationSummary, ComparisonSummary, SensitivitySummary, SuggestionSummary
from ..session import Session
from ..small_maps import small_maps
from ..stage import current
from .calibrate import CALIBRATE
from .compare import COMPARE
from .sensitivity import SENSITIVITY
from .suggest import SUGGEST

if TYPE_CHECKING:
    from ...report.page import Section

ANALYSES = CALIBRATE, SENSITIVITY, SUGGEST, COMPARE


def sections(session: Session) -> list["Section"]:
    from ...report import analyses

    fingerprints = {name: record["fingerprint"] for name, record in session.records.items()}
    results = {stage: record["summary"]["result"] for stage, record in current(ANALYSES, session, fingerprints).items()}
    x = session.training_runs().array("inputs")[:]
    runs = dict(zip(session.inputs, x.T, strict=True))
    found = []
    if "sensitivity" in results:
        maps = small_maps(session, session.store("sensitivity.zarr"), ["first_order", "total"])
        found.append(analyses.sensitivity_section(SensitivitySummary.model_validate(results["sensitivity"]), maps))
    if "calibrate" in results:
        draws = dict(zip(runs, read_table(session.calibration_table).numbers(list(runs)).T, strict=True))
        found.append(
            analyses.calibration_section(
                CalibrationSummary.model_validate(results["calibrate"]),
                draws,
                small_maps(session, session.store("calibration.zarr"), ["field"]),
            )
        )
    if any(entry.low is not None for entry in session.inputs.values()):
        box = Box.of(session.inputs, DesignRange.of(x, tuple(entry.period for entry in session.inputs.values())))
        found.append(
            analyses.design_section(
                runs, dict(zip(box.names, zip(box.low.tolist(), box.high.tolist(), strict=True), strict=True))
            )
        )
    if "suggest" in results:
        found.append(analyses.suggestion_section(SuggestionSummary.model_validate(results["suggest"]), runs))
    return found + (
        analyses.comparison_sections(ComparisonSummary.model_validate(results["compare"]))
        if "compare" in results
        else []
    )
