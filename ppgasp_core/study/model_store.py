"""A model as plain arrays and JSON in model.zarr, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..gp.correlation import Parameters
from ..gp.intervals import CalibratedIntervals, Intervals, StudentIntervals
from ..gp.model import Model
from ..gp.settings import InputSettings, ModelSettings
from ..gp.solver import DenseSolver
from ..gp.structure import Structure
from ..gp.training import Trained, with_members
from ..gp.transforms import Transform
from ..gp.trends import Trend
from ..store.fields import FieldStore
from ..store.layout import KIND_KEY
from .design import run_table


def model_dataset(trained: Trained, run_ids: list[str]) -> xr.Dataset:
    """Everything in model.zarr but the runs' output."""
    model, structure = trained.model, trained.model.structure
    dataset = run_table(run_ids, structure.names, structure.x)
    if isinstance(model.solver, DenseSolver):
        meaning = {"long_name": "inverse of the lower Cholesky factor of the runs' correlation"}
        dataset["inverse_factor"] = (
            ("factor_row", "factor_column"),
            np.ascontiguousarray(model.solver.whiten),
            meaning,
        )
    if isinstance(model.intervals, CalibratedIntervals):
        dataset["calibration"] = (
            ("error_class", "normal_score"),
            model.intervals.table,
            {"typical": model.intervals.typical},
        )
    if structure.own_trend is not None:
        dataset["trend_basis"] = (("run", "trend_term"), structure.trend(structure.x))
    description = {
        "own_trend": structure.own_trend is not None,
        # Every key is stored, so that a later change of a default cannot change this model.
        "settings": structure.settings.model_dump(mode="json"),
        "inputs": [entry.model_dump(mode="json") for entry in structure.inputs.values()],
        "seed": structure.seed,
        "ranges": model.parameters.ranges.tolist(),
        "nugget": model.parameters.nugget,
        "draws": [[*member.parameters.ranges.tolist(), member.parameters.nugget] for member in model.members],
        "jitter": model.solver.jitter,
        "transform": asdict(model.transform),
    }
    return dataset.assign_attrs(model=description, summary=trained.summary)


def load_model(store: FieldStore, trend: Trend | None = None) -> Model:
    if store.attributes[KIND_KEY] != "model":
        raise InputError(f"{store.path} holds {store.attributes[KIND_KEY]}, not a model. Give the path of model.zarr.")
    description: dict[str, Any] = store.attributes["model"]
    names = store.array("input")[:].tolist()
    inputs = {name: InputSettings(**entry) for name, entry in zip(names, description["inputs"], strict=True)}
    structure = Structure(
        store.array("inputs")[:], inputs, ModelSettings(**description["settings"]), description["seed"], trend
    )
    _check_trend(store, structure, description["own_trend"])
    parameters = Parameters(np.array(description["ranges"]), description["nugget"])
    stored = store.array("inverse_factor")[:], description["jitter"]
    solver = DenseSolver(structure.x, structure.correlation, structure.trend, parameters, stored)
    intervals: Intervals = StudentIntervals(solver.freedom)
    if store.attributes["summary"]["intervals"] == "calibrated":
        table = store.array("calibration")
        intervals = CalibratedIntervals(table[:], table.attrs["typical"])
    model = Model(structure, parameters, Transform(**description["transform"]), solver, intervals)
    return with_members(model, [Parameters(np.array(draw[:-1]), draw[-1]) for draw in description["draws"]])


def _check_trend(store: FieldStore, structure: Structure, fitted_with_own: bool) -> None:
    """A function cannot be stored without running code, so its values at the runs are stored to know it by."""
    if fitted_with_own != (structure.own_trend is not None):
        cure = "Pass that function again: load(path, trend=…)" if fitted_with_own else "Leave trend out"
        raise InputError(f"{store.path} was fitted {'with' if fitted_with_own else 'without'} a trend function. {cure}.")
    if fitted_with_own:
        stored, basis = store.array("trend_basis")[:], structure.trend(structure.x)
        if stored.shape != basis.shape or not np.allclose(stored, basis, rtol=1e-9, atol=0):
            raise InputError(f"trend: this is not the function with which {store.path} was fitted. Pass that one.")
