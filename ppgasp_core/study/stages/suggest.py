"""Writes the next batch of runs to suggested.csv, and the learning curve to suggest.json."""

import pandas as pd

from ...analysis.settings import SuggestSettings
from ...emulator.suggestion import suggest_runs
from ...errors import InputError
from ...formats.table import Table
from ...formats.table_writer import write_table
from ...results.analyses import SuggestionSummary
from ...runs.design import Design, read_design
from ...runs.fingerprints import digest
from ...runs.new_rows import rows_like
from ...runs.settings import TableOptions
from ...store.workdir import Draft
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from . import hazard


def _settings(session: Session) -> SuggestSettings:
    return session.study.suggest or SuggestSettings()


def _design_table(session: Session) -> Table:
    """A saved emulator has no table of its own, but knows its runs' ids."""
    if session.saved_model is None:
        return session.design(session.study.required_runs).table
    rows = [[run, *[""] * len(session.inputs)] for run in session.saved_model.run_ids]
    return Table(session.saved_model.path, ["run", *session.inputs], rows, list(range(len(rows))))


def ingredients(session: Session) -> Ingredients:
    settings = _settings(session)
    return {
        "suggest settings": [settings.runs, session.digests.of([settings.candidates]), session.inputs],
        "design": digest(_design_table(session).rows),
        "seed": session.study.seed,
        **(hazard.ingredients(session) if session.study.hazard else {}),
    }


def candidate_runs(session: Session) -> Design | None:
    path = _settings(session).candidates
    candidates = read_design(path, TableOptions(), session.inputs) if path else None
    if candidates and (gaps := candidates.gaps()):
        raise InputError(next(iter(gaps.values())))
    return candidates


def build(session: Session, draft: Draft) -> Outcome:
    settings, study = _settings(session), session.study
    candidates = candidate_runs(session)
    own = study.hazard and study.hazard.of_own_emulator
    asked = settings.runs, hazard.study_events(session, own) if own else None, candidates.x if candidates else None
    found = suggest_runs(session.place(draft), session.fitted(), *asked, study.seed)
    form = candidates.table if candidates else _design_table(session)
    if candidates:
        table = pd.DataFrame([form.rows[row] for row in found.runs.index], columns=form.names)
    else:
        table = rows_like(form, found.runs, (study.runs and study.runs.id) or "run", study.seed)
    write_table(draft.out("suggested.csv"), table, form.delimiter, form.decimal)
    aim, curve = "hazard map" if own else "emulator", found.learning_curve.reset_index()
    summary = SuggestionSummary(
        aim=aim,
        uncertainty_left=found.uncertainty_left,
        runs=found.runs.to_dict("list"),
        learning_curve=curve.to_dict("list"),
    )
    draft.write_result("suggest.json", summary)
    headline = f"{len(table)} runs, expected to cut the {aim}'s uncertainty by {1 - found.uncertainty_left:.0%}"
    return Outcome(
        headline, [], {"result": summary}, text=f"Learning curve\n{curve.to_string(index=False, float_format='%.3g')}"
    )


SUGGEST = Stage(
    "suggest",
    ("suggested.csv", "suggest.json"),
    ingredients,
    build,
    hazard.before_events,
    lambda study: study.suggest is not None,
    needs_table=False,
)
