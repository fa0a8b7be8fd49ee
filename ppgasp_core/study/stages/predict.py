"""Each worker reads its own tile of the runs and writes that tile's predictions."""

from typing import Any

import numpy as np

from ...emulator.saving import load_model
from ...emulator.settings import PredictionOptions
from ...errors import InputError, nearest
from ...geometry import Geometry, Tiling, Window, whole
from ...gp.arrays import Array, blocks
from ...gp.prediction.model import QUANTILE, Model
from ...runs.design import Design, read_design, sample_table
from ...runs.fingerprints import digest
from ...store.fields import FieldStore, create_store
from ...store.signature import signature
from ...store.workdir import Draft
from ..schema import PredictSettings
from ..session import Session

_VALUES_AT_ONCE = 1 << 20


def new_design(session: Session) -> Design:
    settings = session.study.predict
    assert settings is not None
    design = read_design(settings.design, settings, list(session.inputs))
    if gaps := design.gaps():
        raise InputError("\n".join(list(gaps.values())[:20]))
    return design


def ingredients(session: Session) -> dict[str, Any]:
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


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, design, store = session.study.predict, new_design(session), session.store("model.zarr")
    assert settings is not None
    window = window_of(settings, store.geometry)
    geometry = store.geometry.within(window)
    tiling = Tiling.with_cells(geometry.shape, store.tiling.tile_cells) if settings.window else store.tiling
    table, warnings = sample_table(design.ids, design.names, design.x, session.design_range())
    table = table.assign_attrs(level=settings.level, transform=session.summary("fit")["model"]["transform"])
    fields: dict[str, Any] = dict.fromkeys(settings.variables, store.array("output").dtype)
    if settings.quantiles:
        fields["quantiles"], table.coords["quantile"] = store.array("output").dtype, settings.quantiles
    path = draft.out("predictions.zarr")
    draft.start(str(tiling), lambda: create_store(path, "predictions", geometry, tiling, fields, table))
    shared = session.pool.broadcast(load_model, store), store, window, FieldStore(path), settings
    signatures: dict[str, Any] = dict.fromkeys(settings.names, 0)
    for _, found in session.parts(draft, "tiles", "predicting", predict_tile, range(len(tiling)), *shared):
        signatures = {name: total + np.array(found[name]) for name, total in signatures.items()}
    return {"headline": f"{len(design.ids)} fields", "warnings": warnings, "signatures": signatures}


def predict_tile(
    tile: int, model: Model, store: FieldStore, window: Window, target: FieldStore, settings: PredictSettings
) -> dict[str, Array]:
    parts = zip(window, target.tiling.window(tile), strict=True)
    source = tuple(slice(outer.start + inner.start, outer.start + inner.stop) for outer, inner in parts)
    cells, x = model.cells(store.modelled_window(source, slice(None))), target.array("inputs")[:]
    first = target.array(settings.variables[0])
    step = first.chunks[0] * max(1, _VALUES_AT_ONCE // (first.chunks[0] * target.tiling.tile_cells))
    signatures: dict[str, Any] = dict.fromkeys(settings.names, 0)
    for rows in blocks(len(x), step):
        results = cells.predict(x[rows], settings.names, settings.level, settings.noise, first.dtype)
        for variable in settings.variables:
            target.write(variable, tile, results[variable], rows)
        for place, chance in enumerate(settings.quantiles):
            target.write("quantiles", tile, results[f"{QUANTILE}{chance!r}"], place, rows)
        for name, values in results.items():
            signatures[name] = signatures[name] + signature(values, target.tiling.cell_range(tile).start, rows.start)
    return signatures
