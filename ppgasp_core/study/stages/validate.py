"""Scores the emulator on the held-out runs or, without any, by leave-one-out."""

from typing import Any

import numpy as np
import xarray as xr

from ... import files
from ...analysis.scores import Sums, add_sums, histograms
from ...emulator.maps.events import build_events
from ...emulator.saving import load_model
from ...emulator.scoring import Standard, example_rows, score_cells, yardstick_for
from ...errors import InputError
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.prediction.model import Model
from ...hazard.map_check import error_text
from ...hazard.settings import HazardSettings
from ...runs.design import id_array
from ...store.fields import FieldStore, add_variables, create_store
from ...store.signature import signature
from ...store.workdir import Draft
from ..session import Session
from .fit import sample_cells
from .hazard import by_content

_MAPS = ("rmse", "coverage", "example_true", "example_predicted")


def _thresholds(session: Session) -> list[float] | None:
    study = session.study
    return study.validation.thresholds or (study.hazard.thresholds if study.hazard else None)


def _counts_medians(session: Session) -> bool:
    return session.study.hazard is not None and session.study.hazard.counting == "median"


def _hazard(session: Session) -> HazardSettings | None:
    """The hazard whose events the maps are scored for. Calibrated inputs are not known yet."""
    hazard = session.study.hazard
    return None if hazard is None or hazard.uses_calibration else hazard


def ingredients(session: Session) -> dict[str, Any]:
    settings, hazard = session.study.validation, _hazard(session)
    events = {"rate", "years", "inputs", "samples", "sampling", "catalogue"}
    return {
        "validation settings": {
            "wet": settings.wet,
            "level": settings.level,
            "thresholds": _thresholds(session),
        },
        "hazard settings": [hazard and by_content(session, hazard, events), _counts_medians(session)],
    }


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, store = session.study.validation, session.store("model.zarr")
    heldout = session.store("heldout.zarr") if session.study.heldout else None
    runs = session.summary("heldout" if heldout else "ingest")
    ids = list(runs["stored"])
    yardstick = yardstick_for(
        session.summary("fit")["model"], runs["span"], settings.level, settings.wet, _thresholds(session)
    )
    examples = example_rows(np.array([entry["facts"]["total"] for entry in runs["stored"].values()]))
    path, small = draft.out("validation.zarr"), xr.Dataset(coords={"example": id_array(ids)[examples]})
    fields = dict.fromkeys(_MAPS, store.array("output").dtype)
    draft.start(
        str(store.tiling),
        lambda: create_store(path, "validation", store.geometry, store.tiling, fields, small),
    )
    pool, hazard, seed = session.pool, _hazard(session), session.study.seed
    model = pool.broadcast(load_model, store)
    sample = None if _counts_medians(session) else sample_cells(pool, store, SCORED_CELLS, seed)
    events = hazard and build_events(hazard, session.inputs, seed)
    x = heldout.array("inputs")[:] if heldout else None
    (standard,) = pool.gather([pool.submit(Standard.of, model, sample, yardstick, x, hazard, events)])
    shared = model, store, heldout, FieldStore(path), standard, examples
    sums: Sums = {}
    for _, found in session.parts(draft, "tiles", "scoring", validate_tile, range(len(store.tiling)), *shared):
        add_sums(sums, found)
    result = standard.result(sums, ids, heldout is not None)
    if result["rmse"] is None:
        raise InputError(
            "validation: the held-out runs have no value in any modelled cell. Check their mask and no-data."
        )
    if heldout:
        result["warnings"] += _overlap_warnings(store, heldout)
    add_variables(path, xr.Dataset(histograms(sums, yardstick)))
    files.write_json(draft.out("validation.json"), result)
    wet = "" if result["coverage_wet"] is None else f", {result['coverage_wet']:.1%} where wet"
    return {
        "headline": (
            f"{result['method']} RMSE {result['rmse']:.4g}; {result['level']:.0%} intervals hold "
            f"{result['coverage']:.1%}{wet}" + f"; {error_text(result['maps'])}" * bool(result["maps"])
        ),
        "warnings": result["warnings"],
        "scores": result,
        "signatures": {"rmse": sums["signature"]},
    }


def _overlap_warnings(store: FieldStore, heldout: FieldStore) -> list[str]:
    trained = set(map(tuple, store.array("inputs")[:]))
    count = sum(tuple(row) in trained for row in heldout.array("inputs")[:])
    return [f"{count} held-out runs have the inputs of a training run, which flatters the scores."] * bool(count)


def validate_tile(
    tile: int,
    model: Model,
    store: FieldStore,
    heldout: FieldStore | None,
    target: FieldStore,
    standard: Standard,
    examples: list[int],
) -> Sums:
    y = store.modelled_runs(tile)
    if heldout is None:
        sums, maps = score_cells(model.cells(y), None, y.__getitem__, standard, examples)
    else:
        x, window = heldout.array("inputs")[:], store.tiling.window(tile)
        sums, maps = score_cells(
            model.cells(y), x, lambda rows: heldout.modelled_window(window, rows), standard, examples
        )
    for name, values in maps.items():
        target.write(name, tile, values)
    return sums | {"signature": signature(maps["rmse"], store.tiling.cell_range(tile).start)}
