"""Writes predictions.zarr."""

import numpy as np

from ...emulator.prediction import predict
from ...emulator.settings import PredictionOptions
from ...emulator.tiles.in_stores import StoreWindow
from ...errors import InputError, nearest
from ...geometry import Geometry, Window, whole
from ...runs.design import Design
from ...runs.fingerprints import digest
from ...store.workdir import Draft
from ..schema import PredictSettings
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT


def new_design(session: Session) -> Design:
    settings = session.study.predict
    assert settings is not None
    design = session.design(settings)
    if gaps := design.gaps():
        raise InputError("\n".join(list(gaps.values())[:20]))
    return design


def ingredients(session: Session) -> Ingredients:
    design, settings = new_design(session), session.study.predict
    assert settings is not None
    asked = settings.model_dump(include={*PredictionOptions.model_fields, "window"})
    return {"design": digest([design.ids, design.x]), "predict settings": asked}


def window_of(settings: PredictSettings, geometry: Geometry) -> Window:
    window = dict(zip(geometry.dims, whole(geometry.shape), strict=True))
    for dim, limits in settings.window.items():
        if dim not in window:
            raise InputError(f"predict.window: the runs have no dimension {dim!r}. {nearest(dim, window)}")
        axis = np.arange(geometry.sizes[dim]) if geometry.axis(dim) is None else geometry.axis(dim)
        inside = np.flatnonzero((min(limits) <= axis) & (axis <= max(limits)))
        if not len(inside):
            raise InputError(
                f"predict.window: no cell lies in it, as {dim} runs from {axis[0]:.10g} to {axis[-1]:.10g}."
            )
        window[dim] = slice(int(inside[0]), int(inside[-1]) + 1)
    return tuple(window.values())


def build(session: Session, draft: Draft) -> Outcome:
    settings, design, store = session.study.predict, new_design(session), session.store("model.zarr")
    assert settings is not None
    place = session.place(draft, StoreWindow(store, window_of(settings, store.geometry)) if settings.window else store)
    found = predict(place, session.fitted(), design.x, design.ids, settings)
    return Outcome(f"{len(design.ids)} fields", found.warnings + found.floored, signatures=found.signatures)


PREDICT = Stage(
    "predict", ("predictions.zarr",), ingredients, build, lambda study: (FIT,), lambda study: study.predict is not None
)
