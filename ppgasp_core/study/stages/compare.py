"""Writes compare.json."""

import pandas as pd

from ...analysis.settings import CompareSettings
from ...emulator.comparison import compare
from ...store.workdir import Draft
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT
from .ingest import HELDOUT


def _settings(session: Session) -> CompareSettings:
    return session.study.compare or CompareSettings()


def ingredients(session: Session) -> Ingredients:
    return {"compare settings": _settings(session), "seed": session.study.seed}


def build(session: Session, draft: Draft) -> Outcome:
    settings, asked = _settings(session), (session.heldout(), session.model_settings)
    summary = compare(session.place(draft), session.fitted(), *asked, settings, session.study.seed)
    draft.write_result("compare.json", summary)
    tables = [
        f"{title}\n{pd.DataFrame(table).T.astype(float).to_string(float_format='%.4g', na_rep='')}"
        for title, table in summary.tables.items()
    ]
    left_out = [f"Left out, {name}: {reason}." for name, reason in summary.left_out.items()]
    headline = f"{len(summary.tables['Emulators'])} emulators on up to {settings.cells} cells"
    return Outcome(headline, [], {"result": summary}, text="\n\n".join([summary.about, *tables, *left_out]))


COMPARE = Stage(
    "compare",
    ("compare.json",),
    ingredients,
    build,
    lambda study: (HELDOUT, FIT),
    lambda study: study.compare is not None,
    needs_table=False,
)
