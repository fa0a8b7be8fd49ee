"""Which values of the inputs fit some measurements, and the field that they give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.box import Box
from ..analysis.calibration import Calibration, FieldPredictor, Measurements
from ..analysis.calibration_events import EventCalibration
from ..analysis.calibration_l2 import two_steps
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
from ..hazard.settings import FixedSettings, PlaceSettings
from ..results.analyses import CalibrationSummary, PosteriorSummary
from ..settings import parse
from ..store.layout import STORES
from ..surface.cells import surface_of
from .calibration_observed import observed_events, unused_column_warnings
from .calibration_priors import build_prior, prior_warnings
from .places.finding import locate
from .tiles.workplace import Fitted, Layout, Runs, Tile, Workplace

_MOST_MEASUREMENTS = 500
_FIELD_DRAWS = 32
_MISFIT_DRAWS = 128


def infer(
    place: Workplace,
    fitted: Fitted,
    table: Table,
    options: CalibrationOptions,
    seed: int,
    objects: dict[str, Any] | None = None,
) -> tuple[xr.Dataset, CalibrationSummary]:
    """The posterior's draws, and their summary. The result is the calibrated field.

    `objects` has the priors' tables and distributions that were given by name.
    """
    with place.progress.bar("sampling the posterior", None):
        posterior, summary, predictor = place.call(
            sample_posterior, fitted.model, fitted.box, place.runs, table, options, seed, objects or {}
        )
    event = xr.Dataset(attrs={f"observed_{name}": values[0] for name, values in summary.observed.items()})
    place.prepare(Layout("calibration", dict.fromkeys(STORES["calibration"], place.result_type), event))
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


def _pair(table: Table) -> list[str]:
    return next((pair for pair in (["lon", "lat"], ["x", "y"]) if None not in map(table.find, pair)), [])


def _places(table: Table, geometry: Geometry) -> list[Window]:
    pair = _pair(table)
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


def _other_columns(table: Table, geometry: Geometry) -> list[str]:
    """Those that hold the measurements and their places."""
    return ["value", "sd", *geometry.dims, *(_pair(table) if geometry.position_names else [])]


def _known_values(inputs: dict[str, InputSettings], options: CalibrationOptions) -> dict[str, float]:
    for key in ("fixed", "priors", "observed"):
        for name in set(getattr(options, key)) - set(inputs):
            raise InputError(f"calibrate.{key}: {name!r} is not an input. {nearest(name, inputs)}")
    given = options.fixed | {name: own.value for name, own in options.priors.items() if isinstance(own, FixedSettings)}
    known = {}
    for name, entry in inputs.items():
        place = f"calibrate.{'priors' if name in options.priors else 'fixed'}.{name}"
        if entry.categories and name not in (*given, *options.priors, *options.observed):
            raise InputError(
                f"calibrate.fixed: {name} is a choice, which cannot be calibrated without a prior. Fix it to one "
                "category, or give each a probability in calibrate.priors."
            )
        if name not in given:
            continue
        if entry.categories:
            (known[name],) = category_codes([given[name]], entry.categories, place)
        elif isinstance(given[name], str):
            raise InputError(f"{place}: give a number, not {given[name]!r}.")
        else:
            known[name] = float(given[name])
    return known


def _problem(model: Model, box: Box, runs: Runs, table: Table, options: CalibrationOptions) -> Calibration:
    geometry, inputs = runs.geometry, model.structure.inputs
    fixed = _known_values(inputs, options)
    if not (free := len(inputs) - len(fixed) - len(options.observed)):
        raise InputError(
            f"calibrate.fixed: every input is fixed{' or observed' * bool(options.observed)}, so nothing is left to "
            "calibrate. Free one."
        )
    if options.method == "l2" and len(table.rows) <= free:
        raise InputError(f'{table.path}: method = "l2" needs more measurements than its {free} free inputs. Add some.')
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
    discrepancy = "gasp" if (options.method, options.discrepancy) == ("l2", "none") else options.discrepancy
    cells, measured = model.cells(y), Measurements(values, sd, positions)
    if not options.observed:
        return Calibration(cells, measured, box, fixed, discrepancy)
    events, event_of = observed_events(table, options.observed, inputs, _other_columns(table, geometry))
    fixed |= dict(zip(options.observed, events[0], strict=True))
    columns = list(map(box.names.index, options.observed))
    return EventCalibration(
        cells, measured, box, fixed, discrepancy, observed=columns, events=events, event_of=event_of
    )


def sample_posterior(
    model: Model, box: Box, runs: Runs, table: Table, options: CalibrationOptions, seed: int, objects: dict[str, Any]
) -> tuple[xr.Dataset, CalibrationSummary, FieldPredictor]:
    problem, inputs = _problem(model, box, runs, table, options), model.structure.inputs
    warnings = unused_column_warnings(table, options, inputs, _other_columns(table, runs.geometry))
    if options.priors.keys() - problem.fixed.keys():
        prior, notes = build_prior(options, inputs, box, problem.fixed, objects, seed)
        problem, warnings = replace(problem, prior=prior), warnings + notes
    chains, rehearsal = (two_steps if options.method == "l2" else sample)(problem, options.steps, seed)
    problem, steps = rehearsal.problem, chains.shape[1]
    points = chains.reshape(-1, chains.shape[-1])
    x = problem.prior.unwrapped(problem.inputs(points)) if problem.prior else problem.inputs(points)
    draws = {name: own for name, own in zip(box.names, x.T, strict=True) if name not in options.observed}
    draws |= problem.extras(points)
    sampled = [name for name in draws if name not in problem.fixed]
    # A prior can leave an input one value, which has no R-hat of its own.
    varied = np.column_stack([draws[name] if np.ptp(draws[name]) else points[:, 0] for name in sampled])
    health = diagnose(varied.reshape(len(chains), steps, -1) if problem.prior else chains, sampled)
    parameters, categories = {}, {}
    for name in sampled:
        if name in inputs and (labels := inputs[name].categories):
            categories[name] = {label: np.mean(draws[name] == code) for code, label in enumerate(labels)}
            continue
        lower, median, upper = np.quantile(draws[name], [0.025, 0.5, 0.975])
        parameters[name] = PosteriorSummary(
            lower=lower,
            median=median,
            upper=upper,
            r_hat=health.r_hat[name],
            effective_size=health.effective_size[name],
        )
    warnings += _range_warnings(problem, points, options.method)
    if not health.converged:
        warnings.append(
            f"The calibration has not converged (R-hat up to {max(health.r_hat.values()):.2f}). Raise calibrate.steps."
        )
    if (misfit := problem.misfit(points[:: len(points) // _MISFIT_DRAWS])) > rehearsal.most_misfit:
        warnings.append(
            f"The measurements lie {misfit:.1f} standard deviations from the best fits, so the intervals may be too "
            "narrow. Check noise_sd, allow a discrepancy, or add runs near the posterior."
        )
    events = dict(zip(box.names, problem.event_inputs(points[:1])[0].T, strict=True))
    further: dict[str, Any] = {
        "method": options.method if options.method != "bayes" else None,
        "categories": categories,
        "observed": {name: inputs[name].shown(events[name]).tolist() for name in options.observed},
    }
    summary = CalibrationSummary(
        measurements=len(problem.measured.values),
        discrepancy=problem.discrepancy,
        parameters=parameters,
        converged=health.converged,
        misfit=misfit,
        warnings=warnings,
        **{key: value for key, value in further.items() if value},
    )
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(steps)}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values.reshape(chains.shape[:2])) for name, values in draws.items()},
        coords,
        {"temperature": problem.temperature},
    )
    return posterior, summary, problem.predictor(points[steps // 2 :: len(points) // _FIELD_DRAWS])


def _range_warnings(problem: Calibration, points: Array, method: str) -> list[str]:
    warnings = prior_warnings(problem.prior, problem.inputs(points)) if problem.prior else []
    covered, events = problem.cells.model.design_range, problem.event_inputs(points[:1]).shape[1]
    some = np.swapaxes(problem.event_inputs(points[::events]), 0, 1)
    if (outside := np.max([covered.outside(x).mean(axis=0) for x in some], axis=0)).max() > 0.05:
        names = np.array([*problem.box.names, "an empty part of the design"])[outside > 0.05]
        warnings.append(
            f"Much of the posterior{', or an event,' * (events > 1)} lies beyond the runs in {listing(names)}, where "
            "the emulator extrapolates."
        )
    at_edge = np.isin(points[:, : problem.dimensions], (0, 1)).mean(axis=0) > 0.025
    if method == "l2" and at_edge.any():
        names = np.array(problem.box.names)[problem.free][at_edge]
        warnings.append(
            f"The interval of {listing(names)} ends at the edge of its range, and the closest fit may lie beyond. "
            "Add runs there."
        )
    return warnings
