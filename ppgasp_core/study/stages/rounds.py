"""One round of `ppgasp simulate`: the map's estimated error, and the runs that would cut it most."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ... import files
from ...emulator.first_design import with_ranges
from ...emulator.maps.preparation import estimated_errors
from ...emulator.suggestion import next_runs
from ...errors import InputError
from ...hazard.settings import HazardSettings
from ...results.rounds import Round, Rounds
from ...runs.fingerprints import digest
from ..first_design import known_hazard
from ..schema import Study
from ..session import Session
from .hazard import EVENT_KEYS, by_content, study_events
from .suggest import candidate_runs

_STEP = "rounds"


def aimed_at(study: Study) -> HazardSettings:
    if (hazard := known_hazard(study)) is None:
        raise InputError(
            "simulator: until and most_runs add runs for a map. Add a [hazard] of the study's own emulator, with no "
            "calibrated input, or remove them."
        )
    return hazard


def _path(study: Study) -> str:
    return files.join(study.required_simulator.folder, "rounds.json")


def _key(session: Session) -> str:
    return digest(by_content(session, aimed_at(session.study), EVENT_KEYS | {"thresholds", "counting"}))[:16]


def earlier_rounds(session: Session) -> list[Round]:
    """Those that were for the hazard as it is now."""
    study = session.study
    stored = files.read_json(_path(study)) if study.simulator and known_hazard(study) else None
    return Rounds.model_validate(stored).rounds if stored and stored["hazard"] == _key(session) else []


def judge(session: Session) -> list[Round]:
    """All rounds so far. The last is that of the session's fit."""
    place, fitted = session.place(session.workdir.draft(_STEP, _STEP)), session.fitted()
    errors = estimated_errors(place, fitted, study_events(session, aimed_at(session.study)))
    estimate = max((each.error for each in errors if each.error is not None), default=None)
    rounds = [each for each in earlier_rounds(session) if each.runs < len(fitted.x)]
    rounds.append(Round.after(rounds, len(fitted.x), estimate))
    files.write_json(_path(session.study), Rounds(hazard=_key(session), rounds=rounds).to_json())
    return rounds


def choose_batch(session: Session, count: int) -> pd.DataFrame:
    study, fitted = session.study, session.fitted()
    events, design = study_events(session, aimed_at(study)), session.design(study.required_runs)
    # Another run beside one that failed would most likely fail too.
    failed = design.x[~np.isin(design.ids, fitted.run_ids) & np.isfinite(design.x).all(axis=1)]
    fitted, candidates = replace(fitted, inputs=with_ranges(fitted.inputs, events)), candidate_runs(session)
    place, seed = session.place(session.workdir.draft(_STEP, _STEP)), study.seed + len(design.ids)
    return next_runs(place, fitted, count, events, candidates.x if candidates else None, failed, seed)
