"""Writes predictions.zarr and, if asked, its GeoTIFFs in predictions/."""

import numpy as np

from ...emulator.chances import chance_rule
from ...emulator.prediction import predict
from ...emulator.settings import PredictionOptions
from ...emulator.tiles.in_stores import StoreWindow
from ...errors import InputError, nearest
from ...formats.table import plain_name
from ...geometry import Geometry, Window, whole
from ...runs.design import Design
from ...runs.fingerprints import digest
from ...store.fields import FieldStore
from ...store.workdir import Draft
from ..gis import NO_POSITIONS, maps_of, write_geotiffs
from ..schema import PredictSettings
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT

_NAME_COLUMNS = ("name", "scenario", "id")


def new_design(session: Session) -> Design:
    settings = session.study.predict
    assert settings is not None
    design = session.design(settings)
    spare = [name for name in design.table.names if plain_name(name) not in map(plain_name, design.names)]
    if not design.has_ids and (column := next((name for name in spare if plain_name(name) in _NAME_COLUMNS), None)):
        try:
            design = session.design(settings.model_copy(update={"id": column}))
        except InputError as error:
            session.warn(f"The predictions are numbered from 0, as column {column!r} cannot name them. {error}")
    if gaps := design.gaps():
        raise InputError("\n".join(list(gaps.values())[:20]))
    return design


def ingredients(session: Session) -> Ingredients:
    design, settings = new_design(session), session.study.predict
    assert settings is not None
    asked = settings.model_dump(include={*PredictionOptions.model_fields, "window"} - {"thresholds"})
    # Only where they are used, so that earlier results stay current.
    asked |= {"thresholds": settings.thresholds} if settings.thresholds else {}
    asked |= {"geotiffs": session.study.resolution} if settings.geotiffs else {}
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
    fitted = session.fitted()
    # On the whole field, so that a window's chances are those of the hazard.
    rule = chance_rule(session.place(draft), fitted) if settings.thresholds else None
    found = predict(place, fitted, design.x, design.ids, settings, rule)
    warnings, result = found.warnings + found.doubts, FieldStore(draft.out("predictions.zarr"))
    if settings.geotiffs and result.geometry.position_names is None:
        warnings.append(NO_POSITIONS)
    elif settings.geotiffs:
        maps = maps_of(result, found.variables)
        write_geotiffs(session, draft, result, maps, "predictions", session.study.resolution)
    return Outcome(f"{len(design.ids)} fields", warnings, signatures=found.signatures)


PREDICT = Stage(
    "predict", ("predictions.zarr",), ingredients, build, lambda study: (FIT,), lambda study: study.predict is not None
)
