"""Fit an emulator to arrays; predict, validate, map a hazard, save and load."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...formats.align import Mismatch, align
from ...formats.field import Field
from ...geometry import Geometry
from ...gp.arrays import blocks
from ...gp.fitting.cell_sample import CellSample
from ...gp.fitting.whole_model import Trained
from ...gp.prediction.draws import Drawer
from ...gp.prediction.model import USUAL_VARIABLES, Cells
from ...gp.structure import Structure
from ...gp.trends.basic import Trend
from ...grid_mapping import field_attributes, placed_coordinates
from ...paths import absolute
from ...progress import Progress
from ...results.base import Json
from ...results.validation import Scores
from ...runs.screening import same_inputs
from ...settings import parse
from ...store.fields import FieldStore
from ..chances import ChanceRule, chance_rule
from ..events import about, build_events
from ..fitting import fit_model
from ..maps.hazard import map_hazard
from ..maps.preparation import Emulated, check_same_cells
from ..overview import overview_of
from ..prediction import predict, sample_table
from ..saving import load_model, save_arrays, stored_runs, stored_summary
from ..settings import PredictionOptions, ValidationOptions
from ..tiles.in_arrays import InArrays, as_dataset
from ..tiles.in_stores import read_tile
from ..tiles.run_array import RunArray
from ..tiles.workplace import Fitted, HeldOut
from ..validation import validate
from .arguments import array_names, described_inputs, input_settings, model_settings, whole_number
from .arrays_in import Inputs, as_inputs, as_outputs, matched
from .hazard_arguments import hazard_settings, with_exposure, with_places
from .screened import Screen

_LAZY_RESULT_VALUES = 1 << 21


def fit(
    x: Any,
    y: Any,
    *,
    inputs: Mapping[Any, Any] | None = None,
    mask: Any = None,
    nodata: str = "error",
    missing: str = "error",
    outliers: str = "check",
    seed: int = 0,
    **model: Any,
) -> "Emulator":
    """Fit an emulator to runs with inputs `x` (runs × inputs) and outputs `y` (runs × any shape).

    Further arguments are the keys of a study's [model]. `inputs` is its [inputs], such as
    `{"direction": {"period": 360}}`. The columns of a plain array are called x0, x1, … or by their position.
    `trend` may also be a function from an array of inputs to the basis. `mask`, `nodata`, `missing` and `outliers`
    are those of a study's [runs].
    """
    screen = Screen(nodata, missing, outliers)
    described = described_inputs(inputs or {})
    given, outputs = as_inputs(x, "x", described), as_outputs(y, "y")
    values, run_ids = matched(given, outputs)
    names, seed = given.names or array_names(values.shape[1], inputs), whole_number(seed, "seed")
    own_trend = model["trend"] if callable(model.get("trend")) else None
    entries = {
        name: entry.with_categories(given.categories.get(name))
        for name, entry in input_settings(names, described).items()
    }
    structure = Structure(values, entries, model_settings(names, model), seed, own_trend)
    structure.check_names()
    runs, groups = (
        RunArray.of(outputs.values, outputs.geometry),
        same_inputs(range(len(values)), values, [entry.period for entry in entries.values()]),
    )
    rows, notes = screen.rows(runs.masked(mask), run_ids, groups)
    # Said at once, as they may explain why the runs that are left cannot be fitted.
    for note in notes:
        Progress().warn(note)
    structure, run_ids = replace(structure, x=values[rows]), [run_ids[row] for row in rows]
    structure.check(run_ids)
    runs = runs.of_rows(rows).cleaned(nodata, mask)
    trained = fit_model(InArrays(runs), structure, False, partial(_with_array_notes, nodata, notes))
    for note in trained.summary.notes[len(notes) :]:
        Progress().warn(note)
    return Emulator(trained, runs, run_ids)


def _with_array_notes(nodata: str, notes: list[str], trained: Trained, _: CellSample) -> Trained:
    update = {"notes": notes + trained.summary.notes, "nodata": nodata}
    return Trained(trained.model, trained.summary.model_copy(update=update))


def load(path: str | os.PathLike[str], trend: Trend | None = None) -> "Emulator":
    """Open a saved emulator, or a study's model.zarr. A large one stays on disk and predicts lazily.

    An emulator fitted with a trend function needs that function again.
    """
    store = FieldStore(absolute(path))
    return Emulator(Trained(load_model(store, trend), stored_summary(store)), stored_runs(store), store.run_ids)


@dataclass(frozen=True)
class Validation:
    scores: Json
    """As in validation.json."""
    data: xr.Dataset
    """As in validation.zarr."""

    def plot(self) -> dict[str, Any]:
        """The report's diagnostic figures, by name."""
        from ...report.quality import quality_figures

        return quality_figures(Scores.model_validate(self.scores), overview_of(self.data, "rmse"), self.data)

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value:.4g}" for key, value in self.scores.items() if isinstance(value, float))
        return f"Validation({shown})"


class Emulator:
    """A fitted parallel partial Gaussian process. Make one with `fit` or `load`."""

    def __init__(self, trained: Trained, runs: RunArray, run_ids: list[str]) -> None:
        self._trained, self._model, self._runs, self._run_ids = trained, trained.model, runs, run_ids
        self._prepared: dict[int, Cells] | None = {} if runs.small else None
        structure = trained.model.structure
        self._fitted = Fitted(trained.model, trained.summary, structure.inputs, structure.x, run_ids, structure.seed)

    @cached_property
    def summary(self) -> Json:
        """As in model.json."""
        return self._trained.summary.to_json()

    @property
    def ranges(self) -> dict[str, float]:
        """By input name, in the inputs' units."""
        return dict(self._trained.summary.ranges)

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

    def _inputs(self, x: Any, label: str) -> Inputs:
        names = self._model.structure.names
        return as_inputs(x, label, self._fitted.inputs, names, by_name=names != array_names(len(names), None))

    def _place(self) -> InArrays:
        return InArrays(self._runs, self._prepared)

    @cached_property
    def _chance_rule(self) -> ChanceRule:
        return chance_rule(self._place(), self._fitted)

    def _each_tile(self) -> Iterator[tuple[Cells, int]]:
        """Its cells, and the number of the first."""
        for tile in range(len(self._runs.tiling)):
            cells = (self._prepared or {}).get(tile) or self._model.cells(read_tile(self._runs, tile))
            yield cells, self._runs.tiling.cell_range(tile).start

    def predict(
        self,
        x: Any,
        *,
        level: float = 0.95,
        variables: Sequence[str] = USUAL_VARIABLES,
        quantiles: Sequence[float] = (),
        thresholds: Sequence[float] = (),
        noise: bool = True,
    ) -> xr.Dataset:
        """The fields at new inputs, as in predictions.zarr; lazy if the runs are.

        `noise=False` predicts the noise-free surface in place of a new run. `thresholds` give `probability`: the
        chance that a new run exceeds each, as `hazard` counts it.
        """
        variables = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables or USUAL_VARIABLES))
        lists = {"quantiles": np.ravel(quantiles).tolist(), "thresholds": np.ravel(thresholds).tolist()}
        options = parse(PredictionOptions, {"level": level, "variables": variables, "noise": noise} | lists, "predict")
        new, runs, parts = self._inputs(x, "x"), self._runs, []
        rule = self._chance_rule if options.thresholds else None
        step = _LAZY_RESULT_VALUES // runs.tiling.tile_cells if runs.lazy else len(new.values)
        for rows in blocks(len(new.values), step):
            found = predict(place := self._place(), self._fitted, new.values[rows], new.labels[rows], options, rule)
            for warning in found.doubts:
                place.progress.warn(warning)
            parts.append(place.result.drop_dims("input"))
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, "sample", data_vars="minimal", coords="minimal", compat="override", join="override")

    def hazard(self, *, seed: int | None = None, **keys: Any) -> xr.Dataset:
        """Hazard maps, as in hazard.zarr; lazy if the runs are. The arguments are the keys of a study's [hazard].

        A table may be a DataFrame, a distribution a frozen one of scipy.stats, and a source's `load` an emulator.
        `seed` is by default that of the fit. The attribute `summary` is the text of hazard.json.
        """
        seed = self._fitted.seed if seed is None else whole_number(seed, "seed")
        (settings, objects), saved = hazard_settings(keys, self._fitted.inputs), {}
        for source in settings.sources:
            if source.load and source.load not in saved:
                with about(source):
                    other = objects.get(source.load) or load(source.load)
                    check_same_cells(other._runs.geometry, self._runs.geometry)
                saved[source.load] = Emulated(other._fitted, other._runs)
        loaded = {name: each.fitted.inputs for name, each in saved.items()}
        events = build_events(settings, self._fitted.inputs, seed, objects=objects, loaded=loaded)
        mapped = map_hazard(place := self._place(), self._fitted, events, saved=saved)
        for warning in mapped.warnings:
            place.progress.warn(warning)
        maps = with_exposure(with_places(place.result, mapped.summary), mapped.summary, mapped.tables)
        return maps.assign_attrs(summary=json.dumps(mapped.summary.to_json()))

    def sample(
        self, x: Any, draws: int = 1, *, noise: bool = True, coherent: bool = True, seed: int = 0
    ) -> xr.DataArray:
        """Joint draws of the fields at all the new inputs: (draw, sample, …).

        Coherent draws vary from cell to cell as the runs' own residuals do; otherwise the cells are independent.
        """
        new, fitted = self._inputs(x, "x"), self._fitted
        drawer = Drawer(new.values, whole_number(draws, "draws", 1), noise, coherent, whole_number(seed, "seed"))
        fields = {"draws": np.concatenate([drawer.draw(*tile) for tile in self._each_tile()], axis=-1)}
        table = sample_table(new.labels, new.values, fitted)[0].drop_dims("input")
        return as_dataset("predictions", fields, table, self._runs.user_geometry)["draws"]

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
        return Emulator(self._trained, RunArray.of(chosen.values, chosen.geometry), self._run_ids)

    @property
    def inert_inputs(self) -> list[str]:
        """Inputs whose normalised inverse range, `summary["relevance"]`, is below 0.1."""
        return list(self._trained.summary.inert_inputs)

    def cell_parameters(self) -> xr.Dataset:
        """Each cell's `coefficients` of the trend and its `variance`, on the transformed scale.

        Linear terms are measured from the mean of their input. Cells that never vary have NaN.
        """
        geometry, values = self._runs.user_geometry, np.hstack([cells.parameters() for cells, _ in self._each_tile()])
        values, attributes = values.reshape(len(values), *geometry.shape), field_attributes(geometry)
        arrays = {
            "coefficients": (("term", *geometry.dims), values[:-1], attributes),
            "variance": (geometry.dims, values[-1], attributes),
        }
        return xr.Dataset(arrays, placed_coordinates(geometry))

    def plot(self) -> Any:
        """A figure of the runs against their leave-one-out predictions, and of the intervals' coverage."""
        return self.validate().plot()["agreement"]

    def _repr_html_(self) -> str:
        from ...report.notebook import summary_html

        return summary_html(self._trained.summary)

    def validate(
        self,
        x: Any = None,
        y: Any = None,
        *,
        level: float = 0.95,
        wet: float | None = None,
        thresholds: Sequence[float] | None = None,
        missing: str = "error",
        outliers: str = "check",
    ) -> Validation:
        """Scores and diagnostics on held-out runs or, without any, by leave-one-out.

        `missing` and `outliers` are for the held-out runs, as in `fit`.
        """
        options = parse(ValidationOptions, {"level": level, "wet": wet, "thresholds": thresholds}, "validate")
        if (x is None) != (y is None):
            raise InputError("validate: give both x and y of the held-out runs, or neither for leave-one-out.")
        place, heldout = self._place(), None
        screen = Screen(self._trained.summary.nodata, missing, outliers)
        if x is not None:
            outputs = as_outputs(y, "y")
            values, ids = matched(self._inputs(x, "x"), outputs)
            runs = self._on_own_cells(outputs.values, outputs.geometry)
            rows, notes = screen.rows(runs, ids, [], self._runs)
            for note in notes:
                place.progress.warn(note)
            heldout = HeldOut(runs.of_rows(rows).cleaned(screen.nodata, None), values[rows], [ids[row] for row in rows])
        scores = validate(place, self._fitted, options, heldout).scores
        for warning in scores.warnings:
            place.progress.warn(warning)
        return Validation(scores.to_json(), place.result)

    def _on_own_cells(self, values: Any, geometry: Geometry) -> RunArray:
        def stacked(cells: Geometry) -> Geometry:
            return replace(cells, dims=("run", *cells.dims), shape=(len(values), *cells.shape))

        field = Field(stacked(geometry), values.dtype, values.__getitem__, named=bool(geometry.coords))
        try:
            return RunArray.of(align(field, stacked(self._runs.user_geometry)).values(), self._runs.user_geometry)
        except Mismatch as error:
            raise InputError(f"y: {error}.") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model.zarr. Only an earlier saved model is ever replaced."""
        save_arrays(absolute(path), self._trained, self._runs, self._run_ids)
