"""Writes sensitivity.zarr and sensitivity.json."""

import numpy as np

from ...analysis.settings import SensitivitySettings
from ...emulator.sensitivity import apportion
from ...store.signature import signature, waves
from ...store.workdir import Draft
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT


def _settings(session: Session) -> SensitivitySettings:
    return session.study.sensitivity or SensitivitySettings()


def ingredients(session: Session) -> Ingredients:
    return {"sensitivity settings": _settings(session), "inputs": session.inputs, "seed": session.study.seed}


def build(session: Session, draft: Draft) -> Outcome:
    summary = apportion(session.place(draft), session.fitted(), _settings(session), session.study.seed)
    draft.write_result("sensitivity.json", summary)
    headline = "total indices: " + ", ".join(f"{name} {entry.total:.2f}" for name, entry in summary.inputs.items())
    indices = np.array([[entry.first_order, entry.total] for entry in summary.inputs.values()])
    return Outcome(headline, [], {"result": summary}, {"indices": signature(indices, waves(np.arange(2)))})


SENSITIVITY = Stage(
    "sensitivity",
    ("sensitivity.zarr", "sensitivity.json"),
    ingredients,
    build,
    lambda study: (FIT,),
    lambda study: study.sensitivity is not None,
    needs_table=False,
)
