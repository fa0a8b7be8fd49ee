"""A model as plain arrays and JSON in model.zarr, and back."""

import uuid
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from .. import files
from ..cluster.pool import Pool
from ..errors import InputError
from ..gp.fitting.cell_sample import CellSample
from ..gp.fitting.rivals import ComponentSolver, PerCellModel, by_components, per_cell
from ..gp.fitting.whole_model import Trained, with_members
from ..gp.kernels.interface import Parameters
from ..gp.prediction.floor import Floor
from ..gp.prediction.intervals import CalibratedIntervals, Intervals, StudentIntervals
from ..gp.prediction.model import Model
from ..gp.prediction.transforms import Transform
from ..gp.settings import InputSettings, ModelSettings
from ..gp.solver_choice import build_solver, dense_solver
from ..gp.solvers.dense import DenseSolver
from ..gp.solvers.interface import Solver
from ..gp.structure import Structure
from ..gp.trends.basic import Trend
from ..results.base import Json
from ..results.model import ModelSummary
from ..runs.design import run_table
from ..store.fields import FieldStore, create_store, store_attributes
from ..store.layout import KIND_KEY
from ..store.placing import is_shard, pointer
from .tiles.in_stores import read_tile
from .tiles.run_array import RunArray
from .tiles.workplace import Fitted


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
            {"typical": model.intervals.typical} | ({"share": model.intervals.share} if model.intervals.share else {}),
        )
    if isinstance(model.solver, ComponentSolver):
        dataset["components"] = (("run", "component"), model.solver.components)
    if isinstance(model, PerCellModel):
        dataset = dataset.merge(_per_cell_dataset(model.known))
    if structure.size is not None:
        dataset["run_size"] = ("run", structure.size.sizes)
    if structure.knots is not None:
        dataset["knots"] = ("knot", structure.knots)
    if structure.own_trend is not None:
        dataset["trend_basis"] = (("run", "trend_term"), structure.given_trend(structure.x))
    description = {
        "own_trend": structure.own_trend is not None,
        # Every key is stored, so that a later change of a default cannot change this model.
        "settings": structure.settings.model_dump(mode="json"),
        "inputs": [entry.model_dump(mode="json") for entry in structure.inputs.values()],
        "seed": structure.seed,
        "ranges": model.parameters.ranges.tolist(),
        "nugget": model.parameters.nugget,
        "shape": model.parameters.shape.tolist(),
        "size": structure.size and _as_row(structure.size.solver.parameters),
        "draws": [_as_row(member.parameters) for member in model.members],
        "components": list(map(_as_row, model.solver.parameters)) if isinstance(model.solver, ComponentSolver) else [],
        "freedom": getattr(model.intervals, "freedom", None),
        "jitter": model.solver.jitter,
        "transform": asdict(model.transform),
    }
    return dataset.assign_attrs(model=description, summary=trained.summary.to_json())


def _as_row(parameters: Parameters) -> list[float]:
    return [*parameters.ranges.tolist(), parameters.nugget]


def _from_row(row: Any) -> Parameters:
    return Parameters(np.array(row[:-1]), float(row[-1]))


def _per_cell_dataset(known: dict[int, Parameters]) -> xr.Dataset:
    """Each cell's ranges and nugget, under a digest of its runs."""
    if not known:
        return xr.Dataset()
    keys, rows = sorted(known), [_as_row(known[key]) for key in sorted(known)]
    return xr.Dataset({"cell_digest": ("own_cell", keys), "cell_parameters": (("own_cell", "parameter"), rows)})


def save_beside(runs: FieldStore, path: str, destination: str, trained: Trained, _: CellSample) -> ModelSummary:
    """model.zarr holds the runs too, so that it is complete wherever it is taken."""
    fields = {name: runs.array(name).dtype for name in ("output", "mask")[: 1 + runs.attributes["masked"]]}
    small = model_dataset(trained, runs.run_ids).assign_attrs(masked=runs.attributes["masked"])
    create_store(
        path, "model", runs.geometry, runs.tiling, fields, small, destination, {name: runs.cut(name) for name in fields}
    )
    for name in fields:
        FieldStore(path).copy_shards(runs, name)
    return trained.summary


def save_arrays(target: str, trained: Trained, runs: RunArray, run_ids: list[str]) -> None:
    """Only an earlier saved model is ever replaced."""
    # An interrupted save to an object store leaves shards.
    empty = files.is_folder(target) and all(map(is_shard, files.tree(target)))
    if files.exists(target) and not empty and (store_attributes(target) or {}).get(KIND_KEY) != "model":
        raise InputError(f"{target} is in the way, and it is not a saved emulator. Choose another path.")
    dates = any(coord.dtype.kind in "mM" for coord in runs.geometry.coords.values())
    small = model_dataset(trained, run_ids).assign_attrs(masked=False, scalar=not runs.user_geometry.dims, dates=dates)
    draft, aside = (f"{target}.{uuid.uuid4().hex[:8]}.{end}" for end in ("partial", "old"))
    try:
        create_store(draft, "model", runs.geometry, runs.tiling, {"output": runs.dtype}, small, target)
        store = FieldStore(draft)
        with store.writer() as writer:
            for tile in range(len(runs.tiling)):
                writer.write("output", tile, read_tile(runs, tile))
        store.move_to(target, aside)
        files.remove(aside)
    finally:
        files.remove(draft)
        files.remove(pointer(draft))


def stored_runs(store: FieldStore) -> RunArray:
    """Many runs stay on disk."""
    import dask.array

    def lazy(name: str) -> Any:
        array = store.array(name)
        chunks = (-1,) * (array.ndim - len(store.tiling.tile)) + store.tiling.tile
        return dask.array.from_array(array, chunks, name=False, fancy=False, meta=np.empty(0, array.dtype))

    values = np.where(lazy("mask") != 0, lazy("output"), np.nan) if store.attributes["masked"] else lazy("output")
    geometry = store.geometry.without("output") if store.attributes.get("scalar") else store.geometry
    coords = xr.decode_cf(xr.Dataset(coords=geometry.coords), decode_times=bool(store.attributes.get("dates"))).coords
    runs = RunArray(values, replace(geometry, coords={str(name): coord.variable for name, coord in coords.items()}))
    return replace(runs, values=np.asarray(values)) if runs.small else runs


def stored_inputs(store: FieldStore) -> dict[str, InputSettings]:
    if store.attributes[KIND_KEY] != "model":
        raise InputError(f"{store.path} holds {store.attributes[KIND_KEY]}, not a model. Give the path of model.zarr.")
    entries = zip(store.array("input")[:].tolist(), store.attributes["model"]["inputs"], strict=True)
    return {name: InputSettings(**entry) for name, entry in entries}


def stored_summary(store: FieldStore) -> ModelSummary:
    return ModelSummary.model_validate(store.attributes["summary"])


def broadcast_model(pool: Pool, store: FieldStore, inputs: dict[str, InputSettings]) -> Fitted:
    """`inputs` are the stored ones, but for their planned ranges."""
    model, description = pool.broadcast(load_model, store), store.attributes["model"]
    return Fitted(model, stored_summary(store), inputs, store.array("inputs")[:], store.run_ids, description["seed"])


def load_model(store: FieldStore, trend: Trend | None = None) -> Model:
    inputs, description = stored_inputs(store), store.attributes["model"]
    has_knots = description["settings"]["solver"] == "predictive_process"
    structure = Structure(
        store.array("inputs")[:],
        inputs,
        ModelSettings(**description["settings"]),
        description["seed"],
        trend,
        store.array("knots")[:] if has_knots else None,
        logs=tuple(store.attributes["summary"].get("log_inputs", ())),
    )
    _check_trend(store, structure, description["own_trend"])
    if description.get("size"):
        structure = structure.with_size(store.array("run_size")[:], _from_row(description["size"]))
    parameters = Parameters(
        np.array(description["ranges"]), description["nugget"], np.array(description.get("shape", []))
    )
    solver = _solver(store, structure, parameters, description)
    intervals: Intervals = StudentIntervals(description["freedom"])
    if store.attributes["summary"]["intervals"] == "calibrated":
        table = store.array("calibration")
        intervals = CalibratedIntervals(table[:], table.attrs["typical"], table.attrs.get("share"))
    transform = Transform(**description["transform"] | {"dry": Floor(**description["transform"].get("dry", {}))})
    model = Model(structure, parameters, transform, solver, intervals, flattery=stored_summary(store).flattery)
    if isinstance(solver, ComponentSolver):
        return by_components(model, solver)
    if structure.settings.emulator == "per_cell":
        stored = store.has("cell_digest")
        keys, rows = (store.array(name)[:].tolist() if stored else [] for name in ("cell_digest", "cell_parameters"))
        return per_cell(model, dict(zip(keys, map(_from_row, rows), strict=True)))
    return with_members(model, list(map(_from_row, description["draws"])))


def _solver(store: FieldStore, structure: Structure, parameters: Parameters, description: Json) -> Solver:
    if description["components"]:
        return ComponentSolver(structure, store.array("components")[:], list(map(_from_row, description["components"])))
    if structure.solver_name != "dense":
        solver = build_solver(structure, parameters)
        # Worked out now, so that it is part of what is broadcast.
        _ = solver.precision
        return solver
    return dense_solver(structure, parameters, (store.array("inverse_factor")[:], description["jitter"]))


def _check_trend(store: FieldStore, structure: Structure, fitted_with_own: bool) -> None:
    """A function cannot be stored without running code, so its values at the runs are stored to know it by."""
    if fitted_with_own != (structure.own_trend is not None):
        cure = "Pass that function again: load(path, trend=…)" if fitted_with_own else "Leave trend out"
        raise InputError(
            f"{store.path} was fitted {'with' if fitted_with_own else 'without'} a trend function. {cure}."
        )
    if fitted_with_own:
        stored, basis = store.array("trend_basis")[:], structure.given_trend(structure.x)
        if stored.shape != basis.shape or not np.allclose(stored, basis, rtol=1e-9, atol=0):
            raise InputError(f"trend: this is not the function with which {store.path} was fitted. Pass that one.")
