"""The fields at new inputs."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ..errors import listing
from ..gp.arrays import Array, blocks
from ..gp.fitting.cautions import FLOOR_ACTS
from ..gp.prediction.model import QUANTILE, Cells, Model
from ..hazard.tally import as_stored
from ..runs.design import run_table
from .chances import NOT_CALIBRATED, ChanceRule, Predictive
from .settings import PredictionOptions
from .tiles.totals import Totals
from .tiles.workplace import Fitted, Layout, Tile, Workplace


@dataclass(frozen=True)
class Predicted:
    warnings: list[str]
    signatures: dict[str, Array]
    doubts: list[str]
    """The warnings that no flag in the result shows."""
    variables: list[str]


def sample_table(ids: list[str], x: Array, fitted: Fitted) -> tuple[xr.Dataset, list[str]]:
    """The samples with their inputs and flags, and a warning if any lies well outside the design."""
    names, covered = list(fitted.inputs), fitted.design_range
    table, meaning = run_table(ids, names, x, "sample"), "the inputs lie beyond the runs, or in a gap between them"
    table.coords["outside_design"] = "sample", covered.outside(x).any(axis=1), {"long_name": meaning}
    if categories := {name: entry.categories for name, entry in fitted.inputs.items() if entry.categories}:
        table["inputs"].attrs["categories"] = json.dumps(categories)
    if not (far := covered.far(x)).any():
        return table, []
    return table, [
        f"{far.any(axis=1).sum()} of {len(x)} predictions lie outside the range of the runs, in "
        f"{listing(np.array([*names, 'an empty part of the design'])[far.any(axis=0)])}. "
        "They are flagged in outside_design."
    ]


def predict(
    place: Workplace, fitted: Fitted, x: Array, ids: list[str], options: PredictionOptions, rule: ChanceRule | None
) -> Predicted:
    """The `rule` is needed for thresholds."""
    table, warnings = sample_table(ids, x, fitted)
    table = table.assign_attrs(level=options.level, transform=fitted.summary.transform)
    fields: dict[str, DTypeLike] = dict.fromkeys(options.variables, place.result_type)
    if options.quantiles:
        fields["quantiles"], table.coords["quantile"] = place.result_type, options.quantiles
    if options.thresholds:
        units = place.runs.geometry.units
        fields["probability"] = place.result_type
        table.coords["threshold"] = "threshold", options.thresholds, {"units": units} if units else {}
    place.prepare(Layout("predictions", fields, table))
    # Held by the workers, so that a long table is not sent with every tile.
    shared = fitted.model, place.pool.submit(np.asarray, x), options, rule, place.result_type
    totals = place.over_tiles("predicting", predict_tile, *shared, fitted.summary.untouched_floor, defer=True)
    floored = [FLOOR_ACTS] if totals.sums.get("floored") and FLOOR_ACTS not in fitted.summary.notes else []
    return Predicted(
        warnings, totals.signatures, floored + [NOT_CALIBRATED] * isinstance(rule, Predictive), list(fields)
    )


def predict_tile(
    tile: Tile, model: Model, x: Array, options: PredictionOptions, rule: ChanceRule, dtype: type, untouched: bool
) -> Totals:
    cells, floored = tile.cells(model), 0
    for rows in blocks(len(x), tile.rows_at_once(options.variables[0])):
        results = cells.predict(x[rows], options.names, options.level, options.noise, dtype)
        for variable in dict.fromkeys(options.variables):
            tile.write(variable, results[variable], rows, signed=variable)
        for place, name in enumerate(f"{QUANTILE}{chance!r}" for chance in options.quantiles):
            tile.write("quantiles", results[name], place, rows, signed=name)
        if options.thresholds:
            thresholds = as_stored(np.array(options.thresholds), tile.y.dtype)
            for place, chances in enumerate(_chances(cells, x[rows], thresholds, rule)):
                tile.write("probability", chances, place, rows, signed=f"above {options.thresholds[place]!r}")
        if untouched:
            floored += sum(np.sum(results[name] == 0) for name in ("median", "mean") if name in results)
    return Totals({"floored": np.array(floored)})


def _chances(cells: Cells, x: Array, thresholds: Array, rule: ChanceRule) -> Iterator[Array]:
    """Inputs × cells, for one threshold at a time."""
    parts = list(blocks(len(x), cells.model.rows_at_once(len(cells.varying)))) if len(cells.varying) else []
    latents = [cells.latent_at(x[rows]) for rows in parts]
    for threshold, latent in zip(thresholds, cells.thresholds(thresholds), strict=True):
        found = np.tile(np.where(np.isnan(cells.fixed), np.nan, cells.fixed > threshold), (len(x), 1))
        for rows, (mean, scale) in zip(parts, latents, strict=True):
            (found[rows, cells.varying],) = rule.chances(mean, scale, latent[None])
        yield found
