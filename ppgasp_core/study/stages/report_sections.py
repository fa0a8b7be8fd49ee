"""The report's sections for the optional stages whose results are current."""

from typing import TYPE_CHECKING

from ...analysis.box import Box
from ...formats.readers import read_table
from ...gp.design_range import DesignRange
from ...gp.settings import dimensions_of
from ...results.analyses import CalibrationSummary, ComparisonSummary, SensitivitySummary, SuggestionSummary
from ..session import Session
from ..small_maps import small_maps
from ..stage import current
from .calibrate import CALIBRATE
from .compare import COMPARE
from .rounds import earlier_rounds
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
    runs = {name: entry.shown(column) for (name, entry), column in zip(session.inputs.items(), x.T, strict=True)}
    numeric = [name for name, entry in session.inputs.items() if not entry.categories]
    found = []
    if rounds := earlier_rounds(session):
        found.append(analyses.rounds_section(rounds, session.study.required_simulator.until))
    if "sensitivity" in results:
        maps = small_maps(session, session.store("sensitivity.zarr"), ["first_order", "total"])
        found.append(analyses.sensitivity_section(SensitivitySummary.model_validate(results["sensitivity"]), maps))
    if "calibrate" in results:
        calibration = CalibrationSummary.model_validate(results["calibrate"])
        drawn = [name for name in numeric if name in calibration.parameters]
        draws = dict(zip(drawn, read_table(session.calibration_table).numbers(drawn).T, strict=True))
        found.append(
            analyses.calibration_section(
                calibration,
                draws,
                small_maps(session, session.store("calibration.zarr"), ["field"]),
            )
        )
    if any(entry.low is not None for entry in session.inputs.values()):
        box = Box.of(session.inputs, DesignRange.of(x, dimensions_of(session.inputs, x)))
        planned = zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
        found.append(
            analyses.design_section(runs, {name: (low, high) for name, low, high in planned if name in numeric})
        )
    if "suggest" in results:
        found.append(analyses.suggestion_section(SuggestionSummary.model_validate(results["suggest"]), runs))
    return found + (
        analyses.comparison_sections(ComparisonSummary.model_validate(results["compare"]))
        if "compare" in results
        else []
    )
