"""The fields at new inputs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ..gp.arrays import Array, blocks
from ..gp.prediction.model import QUANTILE, Model
from ..runs.design import sample_table
from .settings import PredictionOptions
from .tiles.workplace import Fitted, Layout, Tile, Workplace


@dataclass(frozen=True)
class Predicted:
    warnings: list[str]
    signatures: dict[str, Array]


def predict(place: Workplace, fitted: Fitted, x: Array, ids: list[str], options: PredictionOptions) -> Predicted:
    table, warnings = sample_table(ids, list(fitted.inputs), x, fitted.design_range)
    table = table.assign_attrs(level=options.level, transform=fitted.summary.transform)
    fields: dict[str, DTypeLike] = dict.fromkeys(options.variables, place.result_type)
    if options.quantiles:
        fields["quantiles"], table.coords["quantile"] = place.result_type, options.quantiles
    place.prepare(Layout("predictions", fields, table))
    # Held by the workers, so that a long table is not sent with every tile.
    shared = fitted.model, place.pool.submit(np.asarray, x), options, place.result_type
    return Predicted(warnings, place.over_tiles("predicting", predict_tile, *shared, defer=True).signatures)


def predict_tile(tile: Tile, model: Model, x: Array, options: PredictionOptions, dtype: type) -> None:
    cells = tile.cells(model)
    for rows in blocks(len(x), tile.rows_at_once(options.variables[0])):
        results = cells.predict(x[rows], options.names, options.level, options.noise, dtype)
        for variable in dict.fromkeys(options.variables):
            tile.write(variable, results[variable], rows, signed=variable)
        for place, name in enumerate(f"{QUANTILE}{chance!r}" for chance in options.quantiles):
            tile.write("quantiles", results[name], place, rows, signed=name)
