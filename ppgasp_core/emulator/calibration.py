"""Which values of the inputs fit some measurements, and the field that they give."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..analysis.box import Box
from ..analysis.calibration import Calibration, FieldPredictor, Measurements
from ..analysis.calibration_sampler import sample
from ..analysis.settings import CalibrationOptions
from ..categories import category_codes
from ..chains import diagnose
from ..errors import InputError, listing, nearest
from ..formats.readers import blamed_on
from ..formats.table import Table
from ..geometry import Geometry, Window, window_shape
from ..gp.arrays import Array
from ..gp.prediction.model import Model
from ..gp.settings import InputSettings
from ..hazard.settings import PlaceSettings
from ..results.analyses import CalibrationSummary, PosteriorSummary
from ..settings import parse
from ..store.layout import STORES
from ..surface.cells import surface_of
from .places.finding import locate
from .tiles.workplace import Fitted, Layout, Runs, Tile, Workplace

_MOST_MEASUREMENTS = 500
_FIELD_DRAWS = 32
_MISFIT_DRAWS = 128


def infer(
    place: Workplace, fitted: Fitted, table: Table, options: CalibrationOptions, seed: int
) -> tuple[xr.Dataset, CalibrationSummary]:
    """The posterior's draws, and their summary. The result is the calibrated field."""
    with place.progress.bar("sampling the posterior", None):
        posterior, summary, predictor = place.call(
            sample_posterior, fitted.model, fitted.box, place.runs, table, options, seed
        )
    place.prepare(Layout("calibration", dict.fromkeys(STORES["calibration"], place.result_type), xr.Dataset()))
    place.over_tiles("predicting the field", field_tile, fitted.model, predictor, by_value=False)
    return posterior, summary


def field_tile(tile: Tile, model: Model, predictor: FieldPredictor) -> None:
    for name, values in predictor.of(tile.cells(model), unit_positions(tile.geometry, tile.window)).items():
        tile.write(name, values)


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
    labels: dict[str, Sequence[str] | Array] = {}
    for dim in (dim for dim in geometry.dims if dim not in pair and table.find(dim) is not None):
        labels[dim] = (
            table.texts(dim) if dim in geometry.coords and geometry.axis(dim) is None else table.numbers([dim])[:, 0]
        )
    places = {}
    for row, point in enumerate(points):
        with blamed_on(key := f"{table.path}: line {table.lines[row]}"):
            places[key] = parse(
                PlaceSettings, point | {"at": {dim: values[row] for dim, values in labels.items()}}, "its place"
            )
    return [tuple(slice(at, at + 1) for at in index) for index in locate(places, geometry, surface_of(geometry))]


def _known_values(inputs: dict[str, InputSettings], given: dict[str, float | str]) -> dict[str, float]:
    known = {}
    for name, entry in inputs.items():
        if entry.categories and name not in given:
            raise InputError(
                f"calibrate.fixed: {name} is a choice, which cannot be calibrated. Fix it to one category."
            )
        if entry.categories:
            (known[name],) = category_codes([given[name]], entry.categories, f"calibrate.fixed.{name}")
        elif isinstance(given.get(name), str):
            raise InputError(f"calibrate.fixed.{name}: give a number, not {given[name]!r}.")
        elif name in given:
            known[name] = float(given[name])
    return known


def _problem(model: Model, box: Box, runs: Runs, table: Table, options: CalibrationOptions) -> Calibration:
    geometry = runs.geometry
    for name in options.fixed.keys() - set(box.names):
        raise InputError(f"calibrate.fixed: {name!r} is not an input. {nearest(name, box.names)}")
    fixed = _known_values(model.structure.inputs, options.fixed)
    if len(fixed) == len(box.names):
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
    y = np.hstack([runs.modelled_window(window, slice(None)) for window in windows])
    if (masked := np.isnan(y).any(axis=0)).any():
        raise InputError(
            f"{table.path}: line {table.lines[int(masked.argmax())]} lies on a cell that is not modelled. Remove it."
        )
    positions = np.vstack([unit_positions(geometry, window) for window in windows])
    return Calibration(model.cells(y), Measurements(values, sd, positions), box, fixed, options.discrepancy)


def sample_posterior(
    model: Model, box: Box, runs: Runs, table: Table, options: CalibrationOptions, seed: int
) -> tuple[xr.Dataset, CalibrationSummary, FieldPredictor]:
    chains, rehearsal = sample(_problem(model, box, runs, table, options), options.steps, seed)
    problem, steps = rehearsal.problem, options.steps
    points = chains.reshape(-1, chains.shape[-1])
    draws = dict(zip(problem.box.names, problem.inputs(points).T, strict=True)) | problem.extras(points)
    sampled = [name for name in draws if name not in problem.fixed]
    health = diagnose(chains, sampled)
    parameters = {}
    for name in sampled:
        lower, median, upper = np.quantile(draws[name], [0.025, 0.5, 0.975])
        parameters[name] = PosteriorSummary(
            lower=lower,
            median=median,
            upper=upper,
            r_hat=health.r_hat[name],
            effective_size=health.effective_size[name],
        )
    warnings = []
    if (outside := problem.cells.model.design_range.outside(problem.inputs(points)).mean(axis=0)).max() > 0.05:
        names = np.array([*problem.box.names, "an empty part of the design"])[outside > 0.05]
        warnings.append(
            f"Much of the posterior lies beyond the runs in {listing(names)}, where the emulator extrapolates."
        )
    if not health.converged:
        warnings.append(
            f"The calibration has not converged (R-hat up to {max(health.r_hat.values()):.2f}). Raise calibrate.steps."
        )
    if (misfit := problem.misfit(points[:: len(points) // _MISFIT_DRAWS])) > rehearsal.most_misfit:
        warnings.append(
            f"The measurements lie {misfit:.1f} standard deviations from the best fits, so the intervals may be too "
            "narrow. Check noise_sd, allow a discrepancy, or add runs near the posterior."
        )
    summary = CalibrationSummary(
        measurements=len(problem.measured.values),
        discrepancy=problem.discrepancy,
        parameters=parameters,
        converged=health.converged,
        misfit=misfit,
        warnings=warnings,
    )
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(steps)}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values.reshape(chains.shape[:2])) for name, values in draws.items()},
        coords,
        {"temperature": problem.temperature},
    )
    return posterior, summary, problem.predictor(points[steps // 2 :: len(points) // _FIELD_DRAWS])
