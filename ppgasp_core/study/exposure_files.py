"""Each exposed place's probabilities, as a table and, with the `gis` extra, as a GIS layer."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from .. import files
from ..emulator.places.layer import Layer
from ..formats.geopackage import can_write, write_geopackage
from ..formats.table_writer import write_table
from ..gp.arrays import Array
from ..paths import file_names
from .gis import labels_along

_DIGITS = 7


def write_exposure(folder: str, layers: dict[str, Layer], tables: dict[str, xr.Dataset]) -> None:
    """A table's variables lie along `place`, in its layer's order. A raster has no places to list."""
    for (name, layer), stem in zip(layers.items(), file_names(list(layers)), strict=True):
        if layer.names is None:
            continue
        x, y = layer.positions.T
        about = {"name": np.array(layer.names, object), "weight": layer.weights, "x": x, "y": y}
        results = _columns(tables[name])
        write_table(files.join(folder, f"{stem}.csv"), pd.DataFrame(about | results))
        if can_write():
            write_geopackage(files.join(folder, f"{stem}.gpkg"), layer.shapes, layer.crs, about, results)


def _columns(table: xr.Dataset) -> dict[str, Array]:
    """Named as the GeoTIFFs are."""
    columns = {}
    for name, variable in table.data_vars.items():
        if "place" not in variable.dims:
            continue
        variable = variable.transpose(..., "place")
        axes = [[part for part, _ in labels_along(str(dim), table[dim].values.tolist())] for dim in variable.dims[:-1]]
        for parts, values in zip(product(*axes), variable.values.reshape(-1, table.sizes["place"]), strict=True):
            columns["_".join([str(name), *parts])] = _rounded(values.astype(float))
    return columns


def _rounded(values: Array) -> Array:
    """To the digits of a single float, so that 0.1 does not read 0.100000001490."""
    scale = 10 ** (_DIGITS - 1 - np.floor(np.log10(np.clip(np.abs(values), 1e-200, 1e200))))
    return np.asarray(np.round(values * scale) / scale)
