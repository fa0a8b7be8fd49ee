"""Writes validation.zarr and validation.json."""

import numpy as np

from ...emulator.events import build_events
from ...emulator.settings import ValidationOptions
from ...emulator.validation import Extent, validate
from ...results.validation import error_text
from ...store.workdir import Draft
from ..first_design import known_hazard
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT
from .hazard import EVENT_KEYS, by_content
from .ingest import HELDOUT


def _options(session: Session) -> ValidationOptions:
    own, hazard = session.study.validation, session.study.hazard
    thresholds = own.thresholds or (hazard.thresholds if hazard else None)
    return ValidationOptions(wet=own.wet, level=own.level, thresholds=thresholds)


def _calibrated(session: Session) -> bool:
    return session.study.hazard is None or session.study.hazard.counting == "calibrated"


def ingredients(session: Session) -> Ingredients:
    hazard = known_hazard(session.study)
    events = hazard and [by_content(session, hazard, EVENT_KEYS), session.study.seed]
    return {"validation settings": _options(session), "hazard settings": [events, _calibrated(session)]}


def _extent(session: Session) -> Extent | None:
    """As it was found when the runs were read."""
    record = session.records.get("heldout" if session.study.heldout else "ingest")
    if record is None:
        return None
    (low, high), stored = record["summary"]["span"], record["summary"]["stored"]
    return Extent(low, high, np.array([entry["facts"]["total"] for entry in stored.values()]))


def build(session: Session, draft: Draft) -> Outcome:
    hazard = known_hazard(session.study)
    events = build_events(hazard, session.inputs, session.study.seed) if hazard else None
    asked = _options(session), session.heldout(), events, _calibrated(session), _extent(session)
    found = validate(session.place(draft), session.fitted(), *asked)
    scores = found.scores
    draft.write_result("validation.json", scores)
    headline = f"{scores.method} RMSE {scores.rmse:.4g}; {scores.level:.0%} intervals hold {scores.coverage:.1%}"
    if scores.coverage_wet is not None:
        headline += f", {scores.coverage_wet:.1%} where wet"
    if scores.maps:
        headline += f"; {error_text(scores.maps)}"
    return Outcome(headline, scores.warnings, {"scores": scores}, found.signatures)


VALIDATE = Stage("validate", ("validation.zarr", "validation.json"), ingredients, build, lambda study: (HELDOUT, FIT))
