"""What an emulator says about its inputs: which of them matter, and which values fit the measurements."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.box import Box
from ..analysis.calibration import Calibration, FieldPredictor, Measurements
from ..analysis.sensitivity import VarianceForms, overall
from ..analysis.settings import CalibrationOptions, SensitivitySettings
from ..chains import diagnose
from ..errors import InputError, listing, nearest
from ..formats.readers import blamed_on, read_table
from ..formats.table import Table
from ..geometry import Geometry, Window, window_shape
from ..gp.arrays import Array
from ..gp.prediction.model import Model
from ..hazard.settings import PlaceSettings
from ..paths import absolute
from ..progress import Progress
from ..settings import parse
from .interface.arguments import whole_number
from .interface.arrays_in import as_frame
from .interface.emulator import Emulator
from .maps.places import locate

_MOST_MEASUREMENTS = 500
_FIELD_DRAWS = 32


def sensitivity(emulator: Emulator, *, samples: int = 8192, seed: int = 0) -> xr.Dataset:
    """Maps of Sobol indices, as in sensitivity.zarr, with their variance-weighted means as `overall_…`.

    They are of the emulator's mean on the transformed scale, for independent inputs, uniform over their ranges.
    """
    model = emulator._model
    box = Box.of(model.structure.inputs, model.design_range)
    seed = whole_number(seed, "seed")
    forms = VarianceForms.estimate(
        model, box, parse(SensitivitySettings, {"samples": samples}, "sensitivity").samples, seed
    )
    maps, sums = zip(*(forms.of(emulator._cells(tile)) for tile in range(len(emulator._runs.tiling))), strict=True)
    return emulator._dataset("sensitivity", _joined(maps), overall_dataset(overall(np.sum(sums, axis=0), box)))


def overall_dataset(indices: dict[str, dict[str, float]]) -> xr.Dataset:
    columns = {
        f"overall_{kind}": ("input", [entry[kind] for entry in indices.values()]) for kind in ("first_order", "total")
    }
    return xr.Dataset(columns, {"input": np.array(list(indices), dtype=object)})


def _joined(tiles: Any) -> dict[str, Array]:
    return {name: np.concatenate([tile[name] for tile in tiles], axis=-1) for name in tiles[0]}


@dataclass(frozen=True)
class Calibrated:
    posterior: xr.Dataset
    """A variable (chain, draw) for each input and each estimated scale; `arviz.summary` takes it as it is."""
    summary: dict[str, Any]
    """As in calibration.json: medians, 95% intervals, R-hat and effective sample sizes."""
    field: xr.Dataset
    """The posterior mean of the real `field`, and the `discrepancy` in it."""


def calibrate(
    emulator: Emulator,
    measurements: Any,
    *,
    noise_sd: float | None = None,
    discrepancy: str = "none",
    fixed: Mapping[str, float] | None = None,
    steps: int = 1000,
    seed: int = 0,
) -> Calibrated:
    """The posterior of the inputs, given a table of measurements. The arguments are those of a study's [calibrate]."""
    model = emulator._model
    given = {"noise_sd": noise_sd, "discrepancy": discrepancy, "fixed": dict(fixed or {}), "steps": steps}
    runs, table, seed = emulator._runs, _as_table(measurements), whole_number(seed, "seed")
    geometry = runs.geometry if runs.geometry.dims else Geometry(("output",), (1,))

    def read(window: Window) -> Array:
        return np.asarray(runs.values[(slice(None), *window)]).reshape(len(runs.values), -1)

    problem = calibration_problem(
        model,
        Box.of(model.structure.inputs, model.design_range),
        geometry,
        read,
        table,
        parse(CalibrationOptions, given, "calibrate"),
    )
    posterior, summary, predictor = solve_calibration(problem, steps, seed)
    for warning in summary["warnings"]:
        Progress().warn(warning)
    tiles = [
        predictor.of(emulator._cells(tile), unit_positions(geometry, runs.tiling.window(tile)))
        for tile in range(len(runs.tiling))
    ]
    return Calibrated(posterior, summary, emulator._dataset("calibration", _joined(tiles), xr.Dataset()))


def _as_table(measurements: Any) -> Table:
    if isinstance(measurements, str | os.PathLike):
        return read_table(absolute(measurements))
    if (frame := as_frame(measurements)) is None:
        raise InputError("measurements: give a DataFrame, a dictionary of columns or the path of a table.")
    return Table.from_frame("measurements", frame.reset_index(drop=True))


def unit_positions(geometry: Geometry, window: Window) -> Array:
    """Cells × coordinates in shares of the field's extent. Northing and easting share one scale."""
    sizes, part = dict(zip(geometry.dims, window_shape(window), strict=True)), geometry.within(window)
    names = geometry.position_names or ()
    extent = max(
        (np.nanmax(geometry.coords[name].values) - np.nanmin(geometry.coords[name].values) for name in names), default=1
    )
    columns = [part.coords[name].astype(float) / (extent or 1) for name in names]
    for dim, cells in zip(geometry.dims, window, strict=True):
        if not any(dim in geometry.coords[name].dims for name in names):
            axis = np.arange(geometry.sizes[dim]) if geometry.axis(dim) is None else geometry.axis(dim)
            columns.append(xr.Variable(dim, axis[cells] / (np.ptp(axis) or 1)))
    return np.column_stack([column.set_dims(sizes).transpose(*geometry.dims).values.ravel() for column in columns])


def _places(table: Table, geometry: Geometry) -> list[Window]:
    pair = next((pair for pair in (["lon", "lat"], ["x", "y"]) if None not in map(table.find, pair)), [])
    if pair and geometry.position_names and pair[::-1] == list(geometry.position_names) and geometry.crs is None:
        # The field's own coordinates, whatever they are called.
        points = [dict(zip("xy", row, strict=True)) for row in table.numbers(pair)]
    else:
        pair = pair if geometry.position_names else []
        points = [dict(zip(pair, row, strict=True)) for row in table.numbers(pair)]
    labels: dict[str, Any] = {}
    for dim in (dim for dim in geometry.dims if dim not in pair and table.find(dim) is not None):
        labels[dim] = (
            table.texts(dim) if dim in geometry.coords and geometry.axis(dim) is None else table.numbers([dim])[:, 0]
        )
    windows = []
    for row, point in enumerate(points):
        with blamed_on(f"{table.path}: line {table.lines[row]}"):
            place = parse(
                PlaceSettings, point | {"at": {dim: values[row] for dim, values in labels.items()}}, "its place"
            )
            windows.append(tuple(slice(at, at + 1) for at in locate(place, geometry)))
    return windows


def calibration_problem(
    model: Model,
    box: Box,
    geometry: Geometry,
    read: Callable[[Window], Array],
    table: Table,
    options: CalibrationOptions,
) -> Calibration:
    for name in options.fixed.keys() - set(box.names):
        raise InputError(f"calibrate.fixed: {name!r} is not an input. {nearest(name, box.names)}")
    if len(options.fixed) == len(box.names):
        raise InputError("calibrate.fixed: every input is fixed, so nothing is left to calibrate. Free one.")
    if not 0 < len(table.rows) <= _MOST_MEASUREMENTS:
        raise InputError(
            f"{table.path}: it has {len(table.rows):,} measurements, and 1 to {_MOST_MEASUREMENTS} "
            "can be used. Thin them out."
        )
    values, windows = table.numbers(["value"])[:, 0], _places(table, geometry)
    sd = None if options.noise_sd is None else np.full(len(values), options.noise_sd)
    if table.find("sd") is not None:
        sd = table.numbers(["sd"])[:, 0]
        if options.noise_sd is not None or (sd <= 0).any():
            raise InputError(f"{table.path}: its sd must be above zero, and noise_sd must not be set too. Correct one.")
    y = np.hstack([read(window) for window in windows])
    if (masked := np.isnan(y).any(axis=0)).any():
        raise InputError(
            f"{table.path}: line {table.lines[int(masked.argmax())]} lies on a cell that is not modelled. Remove it."
        )
    positions = np.vstack([unit_positions(geometry, window) for window in windows])
    return Calibration(model.cells(y), Measurements(values, sd, positions), box, options.fixed, options.discrepancy)


def solve_calibration(problem: Calibration, steps: int, seed: int) -> tuple[xr.Dataset, dict[str, Any], FieldPredictor]:
    chains = problem.sample(steps, seed)
    points = chains.reshape(-1, chains.shape[-1])
    draws = dict(zip(problem.box.names, problem.inputs(points).T, strict=True)) | problem.extras(points)
    sampled = [name for name in draws if name not in problem.fixed]
    health = diagnose(chains, sampled)
    parameters = {
        name: dict(
            zip(("lower", "median", "upper"), np.quantile(draws[name], [0.025, 0.5, 0.975]).tolist(), strict=True)
        )
        | {key: health[key][name] for key in ("r_hat", "effective_size")}
        for name in sampled
    }
    warnings = []
    if (outside := problem.cells.model.design_range.outside(problem.inputs(points)).mean(axis=0)).max() > 0.05:
        names = np.array(problem.box.names)[outside > 0.05]
        warnings.append(
            f"Much of the posterior lies beyond the runs in {listing(names)}, where the emulator extrapolates."
        )
    if not health["converged"]:
        warnings.append(
            f"The calibration has not converged (R-hat up to {max(health['r_hat'].values()):.2f}). "
            "Raise calibrate.steps."
        )
    if (misfit := problem.misfit(points[:: len(points) // _FIELD_DRAWS])) > 2:
        warnings.append(
            f"The measurements lie {misfit:.1f} standard deviations from the best fits, so the "
            "intervals are too narrow. "
            "Check noise_sd, or allow a discrepancy."
        )
    summary = {
        "measurements": len(problem.measured.values),
        "discrepancy": problem.discrepancy,
        "parameters": parameters,
        "converged": health["converged"],
        "misfit": misfit,
        "warnings": warnings,
    }
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(steps)}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values.reshape(chains.shape[:2])) for name, values in draws.items()}, coords
    )
    return posterior, summary, problem.predictor(points[steps // 2 :: len(points) // _FIELD_DRAWS])
