"""What a sample of the runs' values says: how dry cells are written, and which thresholds suit."""

from contextlib import suppress
from itertools import groupby

import numpy as np

from ...errors import InputError
from ...formats.markers import Extremes
from ...geometry import Tiling
from ...gp.arrays import Array
from ..ground import like_levels
from .folder import Folder
from .output import Output

_RUNS, _TILES, _TILE_CELLS = 16, 4, 1 << 18
_QUANTILES = (0.25, 0.6, 0.9)
_FILM = 1e-3


def settled_sample(folder: Folder, output: Output) -> Array:
    """Runs × cells, read with the keys for no-data that this adds."""
    values, extremes = _sample(output), Extremes()
    if values.size:
        extremes.add(values)
    if markers := extremes.markers():
        why = "it lies far from all other values, so it is taken for no-data."
        if output.attempt(folder, "nodata_value", markers[0], why):
            values = _sample(output)
    gaps = np.isnan(values)
    if len(values) > 1 and ((values == values[0]) | gaps).all():
        output.section.guesses["output"] = f"the {len(values)} runs looked at are all alike. Check what is read."
    if output.geometry is None or (gaps.any(axis=0) == gaps.all(axis=0)).all():
        return values
    wet = values[~gaps]
    from_zero = output.meaning.kind != "level" and not like_levels(wet.min(), wet.max(), output.geometry)
    if output.meaning.kind in ("depth", "deposit") or from_zero:
        output.attempt(folder, "nodata", "zero", "some cells are no-data in only some runs, which is taken for dry.")
    else:
        why = (
            "cells that are no-data in some runs are LEFT OUT of the maps, as 0 may not mean dry here. For water "
            'levels, give their ground = "file" in place of this key; for depths, write "zero".'
        )
        output.attempt(folder, "nodata", "mask", why)
        return values[:, ~gaps.any(axis=0)]
    return _sample(output)


def _spread(count: int, most: int) -> list[int]:
    return sorted({int(at) for at in np.linspace(0, count - 1, min(count, most)).round()})


def _sample(output: Output) -> Array:
    source, geometry, rows = output.source, output.geometry, []
    if source is None or geometry is None:
        return np.empty((0, 0))
    tiling = Tiling.with_cells(geometry.shape, _TILE_CELLS)
    windows = [tiling.window(at) for at in _spread(len(tiling), _TILES)]
    runs = [output.runs[at] for at in _spread(len(output.runs), _RUNS)]
    for path, own in groupby(runs, lambda run: run.path):
        # A run that cannot be read is for ingest to report.
        with suppress(InputError), source.open(path) as opened:
            for field in (source.aligned(opened, run, geometry) for run in own):
                rows.append(np.concatenate([np.ravel(field.read(window)) for window in windows]))
    return np.array(rows) if rows else np.empty((0, 0))


def thresholds(values: Array) -> list[float]:
    """Round values that some runs exceed and others do not. Empty if the sample has none."""
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return []
    low, high = values.min(axis=0), values.max(axis=0)
    # The sea is wet in every run, and its depth is not the hazard.
    shore = (low == 0) & (high > 0)
    some = values[:, shore if shore.any() and low.min() >= 0 else low < high].astype(float)
    if not some.size:
        return []
    if some.min() >= 0 and some.min() < some.max() / 10:
        picks = np.quantile(some[some > _FILM * some.max()], _QUANTILES)
        decades = 10 ** np.floor(np.log10(picks))
        found = np.select([picks > 5 * decades, picks > 2 * decades, picks > decades], [5, 2, 1], 0.5) * decades
    else:
        step = 10 ** np.floor(np.log10(np.ptp(some) / 5))
        found = np.floor(np.quantile(some, _QUANTILES) / step) * step
    return sorted({float(f"{value:.12g}") for value in found})
