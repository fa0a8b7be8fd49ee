"""Each worker reads its own tile of the runs and writes that tile's predictions."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...gp.arrays import Array, blocks
from ...gp.model import Cells, Model
from ...store.fields import FieldStore, create_store
from ...store.signature import signature
from ...store.workdir import Draft
from ..design import Design, read_design, sample_table
from ..fingerprints import digest
from ..model_store import load_model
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
    return {
        "design": digest([design.ids, design.x]),
        "predict settings": settings.model_dump(include={"level", "variables", "noise"}),
    }


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, design, store = session.study.predict, new_design(session), session.store("model.zarr")
    assert settings is not None
    table, warnings = sample_table(design.ids, design.names, design.x, session.design_range())
    path, fields = (
        draft.out("predictions.zarr"),
        dict.fromkeys(settings.variables, store.array("output").dtype),
    )
    table = table.assign_attrs(level=settings.level, transform=session.summary("fit")["model"]["transform"])
    draft.start(
        str(store.tiling),
        lambda: create_store(path, "predictions", store.geometry, store.tiling, fields, table),
    )
    shared = session.pool.broadcast(load_model, store), store, FieldStore(path), settings
    signatures: dict[str, Any] = dict.fromkeys(fields, 0)
    for _, found in session.parts(draft, "tiles", "predicting", predict_tile, range(len(store.tiling)), *shared):
        signatures = {name: signatures[name] + np.array(found[name]) for name in fields}
    return {"headline": f"{len(design.ids)} fields", "warnings": warnings, "signatures": signatures}


def predict_tile(
    tile: int, model: Model, store: FieldStore, target: FieldStore, settings: PredictSettings
) -> dict[str, Array]:
    cells, x = Cells(model, store.modelled_runs(tile)), target.array("inputs")[:]
    first = target.array(settings.variables[0])
    step = first.chunks[0] * max(1, _VALUES_AT_ONCE // (first.chunks[0] * store.tiling.tile_cells))
    signatures: dict[str, Any] = dict.fromkeys(settings.variables, 0)
    for rows in blocks(len(x), step):
        for name, values in cells.predict(
            x[rows], list(signatures), settings.level, settings.noise, first.dtype
        ).items():
            target.write(name, tile, values, rows)
            signatures[name] = signatures[name] + signature(values, store.tiling.cell_range(tile).start, rows.start)
    return signatures
