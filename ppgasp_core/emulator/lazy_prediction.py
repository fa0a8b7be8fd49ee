"""Predictions as Dask arrays, for runs that are one."""

import uuid
from typing import Any

import numpy as np

from ..gp.arrays import Array
from ..gp.prediction.model import Model
from .run_array import RunArray
from .settings import PredictionOptions

_RESULT_VALUES = 1 << 21


def predict_lazily(model: Model, runs: RunArray, x: Array, options: PredictionOptions) -> dict[str, Any]:
    import dask
    import dask.array

    points = dask.array.from_array(x, chunks=(max(1, _RESULT_VALUES // runs.tiling.tile_cells), -1))
    field = tuple(f"axis{axis}" for axis in range(runs.values.ndim - 1))
    stacked = dask.array.blockwise(
        _predict_block,
        ("variable", "sample", *field),
        *(points, ("sample", "input"), runs.tiled, ("run", *field)),
        model=dask.delayed(model, traverse=False, name=f"model-{uuid.uuid4().hex}"),
        options=options,
        new_axes={"variable": len(options.names)},
        concatenate=True,
        meta=np.empty((0,) * (len(field) + 2)),
    )
    return {name: stacked[place] for place, name in enumerate(options.names)}


def _predict_block(x: Array, y: Array, model: Model, options: PredictionOptions) -> Array:
    results = model.cells(y.reshape(len(y), -1)).predict(x, options.names, options.level, options.noise)
    return np.stack(list(results.values())).reshape(len(results), len(x), *y.shape[1:])
