"""The Python interface: fit an emulator to arrays, predict, validate, save and load."""

import os
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import files
from ...analysis.scores import Sums, add_sums, histograms
from ...errors import InputError, nearest
from ...formats.align import Mismatch, align
from ...formats.field import Field
from ...formats.markers import Extremes
from ...geometry import Geometry
from ...gp.arrays import Array
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.fitting.cell_sample import CellSample, merge_samples
from ...gp.fitting.rivals import PerCellModel
from ...gp.fitting.whole_model import Trained, sample_size, train
from ...gp.prediction.draws import Drawer
from ...gp.prediction.model import QUANTILE, USUAL_VARIABLES, Cells
from ...gp.structure import Structure
from ...gp.trends.basic import Trend
from ...paths import absolute
from ...progress import Progress
from ...runs.design import id_array, sample_table
from ...settings import parse
from ...store.fields import FieldStore, create_store, store_attributes
from ...store.layout import STORES
from ...store.workdir import replace as replace_store
from ..lazy_prediction import predict_lazily
from ..run_array import SMALL_VALUES, RunArray, refuse_gaps
from ..saving import load_model, model_dataset
from ..scoring import Standard, example_rows, score_cells, yardstick_for
from ..settings import PredictionOptions, ValidationOptions
from .arguments import array_names, input_settings, model_settings, whole_number
from .arrays_in import as_inputs, as_outputs, matched


def fit(
    x: Any,
    y: Any,
    *,
    inputs: Mapping[Any, Any] | None = None,
    mask: Any = None,
    nodata: str = "error",
    seed: int = 0,
    **model: Any,
) -> "Emulator":
    """Fit an emulator to runs with inputs `x` (runs × inputs) and outputs `y` (runs × any shape).

    Further arguments are the keys of a study's [model]. `inputs` is its [inputs], such as
    `{"direction": {"period": 360}}`. The columns of a plain array are called x0, x1, … or by their position.
    `trend` may also be a function from an array of inputs to the basis.
    """
    if nodata not in ("error", "zero", "mask"):
        raise InputError(f"nodata: there is no choice {nodata!r}. {nearest(nodata, ('error', 'zero', 'mask'))}")
    given, outputs = as_inputs(x, "x"), as_outputs(y, "y")
    values, run_ids = matched(given, outputs)
    names, seed = given.names or array_names(values.shape[1], inputs), whole_number(seed, "seed")
    own_trend = model["trend"] if callable(model.get("trend")) else None
    structure = Structure(values, input_settings(names, inputs or {}), model_settings(names, model), seed, own_trend)
    structure.check(run_ids)
    runs = _run_array(outputs.values, outputs.geometry).cleaned(nodata, mask)
    size = outputs.geometry.cells if structure.settings.cells == "all" else sample_size(structure.settings)
    sample = merge_samples(runs.map(partial(_checked_sample, size, seed, nodata)), size)
    trained = train(structure, sample)
    trained.summary["notes"] += _marker_notes(sample)
    trained.summary["nodata"] = nodata
    if isinstance(trained.model, PerCellModel):
        started = time.perf_counter()
        for tile in range(len(runs.tiling)):
            trained.model.cells(runs.tile(tile))
        trained.summary["seconds"] += time.perf_counter() - started
    for note in trained.summary["notes"]:
        Progress().warn(note)
    return Emulator(trained, runs, run_ids)


def _marker_notes(sample: CellSample) -> list[str]:
    extremes = Extremes()
    extremes.add(np.append(sample.head(2000).values, sample.lowest))
    return [
        f"y holds {value:g}, far from all other values. If it means no-data, replace it with NaN."
        for value in extremes.markers()
    ]


def _run_array(values: Any, geometry: Geometry) -> RunArray:
    return RunArray(values if geometry.dims else values[:, None], geometry)


def _checked_sample(size: int, seed: int, nodata: str, y: Array, first_cell: int) -> CellSample:
    refuse_gaps(y, nodata)
    return CellSample.of(y, first_cell, size, seed)


def load(path: str | os.PathLike[str], trend: Trend | None = None) -> "Emulator":
    """Open a saved emulator, or a study's model.zarr. A large one stays on disk and predicts lazily.

    An emulator fitted with a trend function needs that function again.
    """
    store = FieldStore(absolute(path))
    trained, dataset = Trained(load_model(store, trend), store.attributes["summary"]), store.dataset(lazy=True)
    values = dataset["output"].data
    if store.attributes["masked"]:
        values = np.where(dataset["mask"].data != 0, values, np.nan)
    geometry = store.geometry.without("output") if store.attributes.get("scalar") else store.geometry
    coords = xr.decode_cf(xr.Dataset(coords=geometry.coords), decode_times=store.attributes.get("dates", False)).coords
    geometry = replace(geometry, coords={str(name): coord.variable for name, coord in coords.items()})
    return Emulator(
        trained,
        RunArray(np.asarray(values) if values.size <= SMALL_VALUES else values, geometry),
        store.run_ids,
    )


@dataclass(frozen=True)
class Validation:
    scores: dict[str, Any]
    """As in validation.json."""
    data: xr.Dataset
    """As in validation.zarr."""

    def plot(self) -> dict[str, Any]:
        """The report's diagnostic figures, by name."""
        from ...report.quality import quality_figures
        from ..overview import overview_of

        return quality_figures(self.scores, overview_of(self.data, "rmse"), self.data, None)

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value:.4g}" for key, value in self.scores.items() if isinstance(value, float))
        return f"Validation({shown})"


class Emulator:
    """A fitted parallel partial Gaussian process. Make one with `fit` or `load`."""

    def __init__(self, trained: Trained, runs: RunArray, run_ids: list[str]) -> None:
        self._trained, self._model, self._runs, self._run_ids = trained, trained.model, runs, run_ids
        self._prepared: dict[int, Cells] = {}

    @property
    def summary(self) -> dict[str, Any]:
        """As in model.json."""
        return self._trained.summary

    @property
    def ranges(self) -> dict[str, float]:
        """By input name, in the inputs' units."""
        return dict(self.summary["ranges"])

    @property
    def nugget(self) -> float:
        return self._model.parameters.nugget

    @property
    def transform(self) -> str:
        return self._model.transform.name

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name}={value:.4g}" for name, value in self.ranges.items())
        size = f"{len(self._run_ids)} runs, {self._runs.geometry.cells:,} cells"
        return f"Emulator({size}; ranges {ranges}; nugget {self.nugget:.3g}; transform {self.transform})"

    def _inputs(self, x: Any, label: str) -> Any:
        names = self._model.structure.names
        return as_inputs(x, label, names, by_name=names != array_names(len(names), None))

    def _sample(self, size: int, seed: int) -> CellSample:
        return merge_samples(self._runs.map(partial(_checked_sample, size, seed, "mask")), size)

    def _cells(self, tile: int) -> Cells:
        cells = self._prepared.get(tile) or self._model.cells(self._runs.tile(tile))
        if self._runs.values.size <= SMALL_VALUES:
            self._prepared[tile] = cells
        return cells

    def predict(
        self,
        x: Any,
        *,
        level: float = 0.95,
        variables: Sequence[str] = USUAL_VARIABLES,
        quantiles: Sequence[float] = (),
        noise: bool = True,
    ) -> xr.Dataset:
        """The fields at new inputs, as in predictions.zarr; lazy if the runs are.

        `noise=False` predicts the noise-free surface in place of a new run.
        """
        variables = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables or USUAL_VARIABLES))
        options = parse(
            PredictionOptions,
            {"level": level, "variables": variables, "quantiles": np.ravel(quantiles).tolist(), "noise": noise},
            "predict",
        )
        new, runs = self._inputs(x, "x"), self._runs
        if runs.lazy:
            results = predict_lazily(self._model, runs, new.values, options)
        else:
            tiles = [
                self._cells(tile).predict(new.values, options.names, options.level, options.noise)
                for tile in range(len(runs.tiling))
            ]
            results = (
                tiles[0]
                if len(tiles) == 1
                else {name: np.hstack([tile[name] for tile in tiles]) for name in options.names}
            )
        small = self._samples(new).assign_attrs(level=options.level)
        if options.quantiles:
            small.coords["quantile"] = options.quantiles
            stacked = np.stack([results[f"{QUANTILE}{chance!r}"] for chance in options.quantiles])
            results = {name: results[name] for name in variables} | {"quantiles": stacked}
        return self._dataset("predictions", results, small)

    def _samples(self, new: Any) -> xr.Dataset:
        ids = new.ids or [str(row) for row in range(len(new.values))]
        return sample_table(ids, self._model.structure.names, new.values, self._model.design_range)[0].drop_dims(
            "input"
        )

    def sample(
        self, x: Any, draws: int = 1, *, noise: bool = True, coherent: bool = True, seed: int = 0
    ) -> xr.DataArray:
        """Joint draws of the fields at all the new inputs: (draw, sample, …).

        Coherent draws vary from cell to cell as the runs' own residuals do; otherwise the cells are independent.
        """
        new, tiling = self._inputs(x, "x"), self._runs.tiling
        drawer = Drawer(new.values, whole_number(draws, "draws", 1), noise, coherent, whole_number(seed, "seed"))
        tiles = [drawer.draw(self._cells(tile), tiling.cell_range(tile).start) for tile in range(len(tiling))]
        return self._dataset("predictions", {"draws": np.concatenate(tiles, axis=-1)}, self._samples(new))["draws"]

    def sel(self, indexers: Mapping[str, Any] | None = None, **named: Any) -> "Emulator":
        """The emulator of some cells, chosen by coordinates as in xarray. It computes nothing for the others."""
        return self._of_cells(self._runs.labelled().sel(indexers, **named))

    def isel(self, indexers: Mapping[str, Any] | None = None, **named: Any) -> "Emulator":
        """The same, by position."""
        return self._of_cells(self._runs.labelled().isel(indexers, **named))

    def _of_cells(self, runs: xr.DataArray) -> "Emulator":
        if runs.sizes.get("run") != len(self._run_ids) or runs.size == 0:
            raise InputError("Select at least one cell, and no runs. A slice must run in the order of its coordinate.")
        chosen = as_outputs(runs, "the selection")
        return Emulator(self._trained, _run_array(chosen.values, chosen.geometry), self._run_ids)

    @property
    def inert_inputs(self) -> list[str]:
        """Inputs whose normalised inverse range, `summary["relevance"]`, is below 0.1."""
        return list(self.summary["inert_inputs"])

    def cell_parameters(self) -> xr.Dataset:
        """Each cell's `coefficients` of the trend and its `variance`, on the transformed scale.

        Linear terms are measured from the mean of their input. Cells that never vary have NaN.
        """
        parts = [self._cells(tile).parameters() for tile in range(len(self._runs.tiling))]
        geometry, values = self._runs.geometry, np.hstack(parts)
        values = values.reshape(len(values), *geometry.shape)
        arrays = {"coefficients": (("term", *geometry.dims), values[:-1]), "variance": (geometry.dims, values[-1])}
        return xr.Dataset(arrays, geometry.coords)

    def plot(self) -> Any:
        """A figure of the runs against their leave-one-out predictions, and of the intervals' coverage."""
        return self.validate().plot()["agreement"]

    def _repr_html_(self) -> str:
        from ...report.notebook import summary_html

        return summary_html(self.summary)

    def _dataset(self, kind: str, results: dict[str, Any], small: xr.Dataset) -> xr.Dataset:
        geometry, arrays = self._runs.geometry, {}
        for name, values in results.items():
            declared = STORES[kind][name]
            shape = (*values.shape[: len(declared.leading)], *geometry.shape)
            arrays[name] = (
                (*declared.leading, *geometry.dims),
                values.reshape(shape),
                declared.attributes(geometry.units),
            )
        return (
            small.assign(arrays)
            .assign_coords(geometry.coords)
            .assign_attrs({"crs": geometry.crs} if geometry.crs else {})
        )

    def validate(
        self,
        x: Any = None,
        y: Any = None,
        *,
        level: float = 0.95,
        wet: float | None = None,
        thresholds: Sequence[float] | None = None,
    ) -> Validation:
        """Scores and diagnostics on held-out runs or, without any, by leave-one-out."""
        options = parse(ValidationOptions, {"level": level, "wet": wet, "thresholds": thresholds}, "validate")
        if (x is None) != (y is None):
            raise InputError("validate: give both x and y of the held-out runs, or neither for leave-one-out.")
        truth, values, ids, nodata = self._runs, None, self._run_ids, self.summary.get("nodata", "error")
        if x is not None:
            outputs = as_outputs(y, "y")
            values, ids = matched(self._inputs(x, "x"), outputs)
            truth = self._on_own_cells(outputs.values, outputs.geometry).cleaned(nodata, None)
        span = float(np.nanmin(truth.values)), float(np.nanmax(truth.values))
        yardstick = yardstick_for(self.summary, span, options.level, options.wet, options.thresholds)
        examples = example_rows(np.asarray(np.nansum(truth.values, axis=tuple(range(1, truth.values.ndim)))))
        standard = Standard.of(self._model, self._sample(SCORED_CELLS, self._model.structure.seed), yardstick, values)
        sums: Sums = {}
        tiles = []
        for tile in range(len(self._runs.tiling)):
            own = np.asarray(truth.values[(slice(None), *self._runs.tiling.window(tile))]).reshape(len(ids), -1)
            refuse_gaps(own[:, ~np.isnan(self._cells(tile).fixed)], nodata)
            found, maps = score_cells(self._cells(tile), values, own.__getitem__, standard, examples)
            add_sums(sums, found)
            tiles.append(maps)
        maps = {name: np.concatenate([tile[name] for tile in tiles], axis=-1) for name in tiles[0]}
        small = xr.Dataset(histograms(sums, yardstick), {"example": id_array(ids)[examples]})
        result = standard.result(sums, ids, x is not None)
        for warning in result["warnings"]:
            Progress().warn(warning)
        return Validation(result, self._dataset("validation", maps, small))

    def _on_own_cells(self, values: Any, geometry: Geometry) -> RunArray:
        def stacked(cells: Geometry) -> Geometry:
            return replace(cells, dims=("run", *cells.dims), shape=(len(values), *cells.shape))

        field = Field(stacked(geometry), values.dtype, values.__getitem__, named=bool(geometry.coords))
        try:
            return _run_array(align(field, stacked(self._runs.geometry)).values(), self._runs.geometry)
        except Mismatch as error:
            raise InputError(f"y: {error}.") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model.zarr. Only an earlier saved model is ever replaced."""
        target, runs = absolute(path), self._runs
        empty = files.is_folder(target) and not files.children(target)
        if files.exists(target) and not empty and (store_attributes(target) or {}).get("ppgasp_store") != "model":
            raise InputError(f"{target} is in the way, and it is not a saved emulator. Choose another path.")
        geometry = runs.geometry if runs.geometry.dims else Geometry(("output",), (1,), units=runs.geometry.units)
        dates = any(coord.dtype.kind in "mM" for coord in geometry.coords.values())
        small = model_dataset(self._trained, self._run_ids).assign_attrs(
            masked=False, scalar=not runs.geometry.dims, dates=dates
        )
        draft, aside = (f"{target}.{uuid.uuid4().hex[:8]}.{end}" for end in ("partial", "old"))
        try:
            create_store(draft, "model", geometry, runs.tiling, {"output": runs.values.dtype}, small)
            store = FieldStore(draft)
            for tile in range(len(runs.tiling)):
                store.write("output", tile, runs.tile(tile))
            replace_store(draft, target, aside)
            files.remove(aside)
        finally:
            files.remove(draft)
