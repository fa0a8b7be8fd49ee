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
from ..gp.training import Trained
from ..gp.transforms import Transform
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
    description = {
        # Every key is stored, so that a later change of a default cannot change this model.
        "settings": structure.settings.model_dump(mode="json"),
        "inputs": [entry.model_dump(mode="json") for entry in structure.inputs.values()],
        "seed": structure.seed,
        "ranges": model.parameters.ranges.tolist(),
        "nugget": model.parameters.nugget,
        "jitter": model.solver.jitter,
        "transform": asdict(model.transform),
    }
    return dataset.assign_attrs(model=description, summary=trained.summary)


def load_model(store: FieldStore) -> Model:
    if store.attributes[KIND_KEY] != "model":
        raise InputError(f"{store.path} holds {store.attributes[KIND_KEY]}, not a model. Give the path of model.zarr.")
    description: dict[str, Any] = store.attributes["model"]
    names = store.array("input")[:].tolist()
    inputs = {name: InputSettings(**entry) for name, entry in zip(names, description["inputs"], strict=True)}
    structure = Structure(
        store.array("inputs")[:], inputs, ModelSettings(**description["settings"]), description["seed"]
    )
    parameters = Parameters(np.array(description["ranges"]), description["nugget"])
    stored = store.array("inverse_factor")[:], description["jitter"]
    solver = DenseSolver(structure.x, structure.correlation, structure.trend, parameters, stored)
    intervals: Intervals = StudentIntervals(solver.freedom)
    if store.attributes["summary"]["intervals"] == "calibrated":
        table = store.array("calibration")
        intervals = CalibratedIntervals(table[:], table.attrs["typical"])
    return Model(structure, parameters, Transform(**description["transform"]), solver, intervals)
