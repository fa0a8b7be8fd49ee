"""Writes the next batch of runs to suggested.csv, and the learning curve to suggest.json."""

from typing import Any

import numpy as np
import pandas as pd

from ... import files
from ...analysis.box import Box
from ...analysis.settings import SuggestSettings
from ...emulator.planning import SAMPLED_CELLS, Suggestion, suggest_runs
from ...emulator.saving import load_model
from ...errors import InputError
from ...formats.numbers import parse_number
from ...gp.fitting.cell_sample import CellSample
from ...runs.design import Design, id_key, read_design
from ...runs.fingerprints import digest
from ...runs.settings import TableOptions
from ...store.workdir import Draft
from ..session import Session
from . import hazard
from .fit import sample_cells


def _settings(session: Session) -> SuggestSettings:
    return session.study.suggest or SuggestSettings()


def ingredients(session: Session) -> dict[str, Any]:
    settings = _settings(session)
    own = {"suggest settings": [settings.runs, session.digests.of([settings.candidates]), session.inputs]}
    return (
        own
        | {"design": digest(session.design(session.study.runs).table.rows)}
        | (hazard.ingredients(session) if session.study.hazard else {})
    )


def _suggest(model: Any, sample: CellSample, *rest: Any) -> Suggestion:
    return suggest_runs(model, sample.values, *rest)


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, study, store, pool = _settings(session), session.study, session.store("model.zarr"), session.pool
    candidates = read_design(settings.candidates, TableOptions(), list(session.inputs)) if settings.candidates else None
    if candidates and (gaps := candidates.gaps()):
        raise InputError(next(iter(gaps.values())))
    asked = (
        settings.runs,
        study.hazard,
        candidates.x if candidates else None,
        study.seed,
        session.calibration_table,
        Box.of(session.inputs, session.design_range()),
    )
    with session.progress.bar("choosing runs", None):
        (found,) = pool.gather(
            [
                pool.submit(
                    _suggest,
                    pool.submit(load_model, store),
                    sample_cells(pool, store, SAMPLED_CELLS, study.seed),
                    *asked,
                )
            ]
        )
    form = (candidates or session.design(study.runs)).table
    if candidates:
        table = pd.DataFrame([candidates.table.rows[row] for row in found.runs.index], columns=candidates.table.names)
    else:
        table = _like(session.design(study.runs), found.runs, study.runs.id or "run", study.seed)
    files.write_bytes(
        draft.out("suggested.csv"),
        table.to_csv(index=False, sep=form.delimiter, decimal=form.decimal, float_format="%.12g").encode(),
    )
    aim = "hazard map" if study.hazard else "emulator"
    result = {
        "aim": aim,
        "uncertainty_left": found.uncertainty_left,
        "runs": found.runs.to_dict("list"),
        "learning_curve": found.learning_curve.reset_index().to_dict("list"),
    }
    files.write_json(draft.out("suggest.json"), result)
    headline = f"{len(table)} runs, expected to cut the {aim}'s uncertainty by {1 - found.uncertainty_left:.0%}"
    return {
        "headline": headline,
        "result": result,
        "text": f"Learning curve\n{found.learning_curve.reset_index().to_string(index=False, float_format='%.3g')}",
    }


def _like(design: Design, runs: pd.DataFrame, id_column: str, seed: int) -> pd.DataFrame:
    """In the design's own columns, so that the rows can be appended. Other columns get earlier values."""
    table, random = design.table, np.random.default_rng([seed, 19])
    own = {table.index(name): runs[name].to_numpy() for name in runs}
    if (ids := table.find(id_column)) is not None:
        keys = [id_key(row[ids]) for row in table.rows]
        first = max((int(key) for key in keys if key.isdigit()), default=len(keys)) + 1
        own[ids] = first + np.arange(len(runs))
    for column in set(range(len(table.names))) - set(own):
        values = [value for row in table.rows if (value := parse_number(row[column], table.decimal)) is not None]
        own[column] = random.choice(values, len(runs)) if values else np.full(len(runs), "")
    return pd.DataFrame({name: own[column] for column, name in enumerate(table.names)})
