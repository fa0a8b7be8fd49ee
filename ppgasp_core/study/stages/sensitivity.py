"""Writes maps of Sobol indices to sensitivity.zarr, and their variance-weighted means to sensitivity.json."""

from typing import Any

import numpy as np
import xarray as xr

from ... import files
from ...analysis.box import Box
from ...analysis.sensitivity import VarianceForms, overall
from ...analysis.settings import SensitivitySettings
from ...emulator.inference import overall_dataset
from ...emulator.saving import load_model
from ...gp.arrays import Array
from ...gp.prediction.model import Model
from ...store.fields import FieldStore, add_variables, create_store
from ...store.layout import STORES
from ...store.signature import signature
from ...store.workdir import Draft
from ..session import Session


def ingredients(session: Session) -> dict[str, Any]:
    return {"sensitivity settings": session.study.sensitivity or SensitivitySettings(), "inputs": session.inputs}


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, store = session.study.sensitivity or SensitivitySettings(), session.store("model.zarr")
    box, path = Box.of(session.inputs, session.design_range()), draft.out("sensitivity.zarr")
    small, fields = (
        xr.Dataset(coords={"input": np.array(box.names, dtype=object)}),
        dict.fromkeys(STORES["sensitivity"], store.array("output").dtype),
    )
    draft.start(
        str(store.tiling), lambda: create_store(path, "sensitivity", store.geometry, store.tiling, fields, small)
    )
    model = session.pool.broadcast(load_model, store)
    forms = session.pool.broadcast(VarianceForms.estimate, model, box, settings.samples, session.study.seed)
    parts = session.parts(
        draft,
        "tiles",
        "apportioning variance",
        sensitivity_tile,
        range(len(store.tiling)),
        model,
        forms,
        store,
        FieldStore(path),
    )
    indices = overall(np.sum([found for _, found in parts], axis=0), box)
    add_variables(path, overall_dataset(indices).drop_vars("input"))
    result = {"transform": session.summary("fit")["model"]["transform"], "inputs": indices}
    files.write_json(draft.out("sensitivity.json"), result)
    return {
        "headline": "total indices: " + ", ".join(f"{name} {entry['total']:.2f}" for name, entry in indices.items()),
        "result": result,
        "signatures": {"indices": signature(np.array([list(entry.values())[:2] for entry in indices.values()]), 0)},
    }


def sensitivity_tile(tile: int, model: Model, forms: VarianceForms, store: FieldStore, target: FieldStore) -> Array:
    maps, sums = forms.of(model.cells(store.modelled_runs(tile)))
    for name, values in maps.items():
        target.write(name, tile, values)
    return sums
