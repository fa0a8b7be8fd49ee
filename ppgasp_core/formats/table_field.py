"""A table of outputs as a field: a row for each run, or one run's own table."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry
from .field import Field, Request, is_id_name
from .numbers import parse_number
from .table import Table

ROW_NUMBER = "row number"


def table_field(table: Table, request: Request) -> Field:
    id_names = [request.id_column, *(name for name in table.names if is_id_name(name) and name not in request.columns)]
    ids = next((at for at in map(table.find, id_names) if at is not None), None) if request.stacked else None
    chosen = request.columns or ((request.variable,) if request.variable and not request.stacked else ())
    left_out = {ids, *map(table.find, request.not_columns)}
    columns = list(map(table.index, chosen)) or [at for at in range(len(table.names)) if at not in left_out]
    if not columns:
        raise InputError("no column is left for the outputs. List the inputs under [inputs], or set `columns`")
    values = table.numbers_at(columns, allow_missing=True)
    names = [table.names[at] for at in columns]
    coords = {"output": xr.Variable("output", _labels(names, table.decimal))} if table.has_header else {}
    if ids is not None:
        coords["run"] = xr.Variable("run", np.array([row[ids] for row in table.rows]))
    elif table.row_numbers and request.stacked:
        coords[ROW_NUMBER] = xr.Variable("run", np.array(table.row_numbers))
    field = Field.of(
        values,
        Geometry(("run" if request.stacked else "row", "output"), values.shape, coords),
        notes=table.notes,
    )
    if request.stacked:
        return field
    return field.select("row", 0) if len(values) == 1 else field.select("output", 0) if len(columns) == 1 else field


def _labels(names: list[str], decimal: str) -> Any:
    """Names such as years become numbers, so that they can be plotted and sliced."""
    numbers = [parse_number(name, decimal) for name in names]
    if None in numbers:
        return np.array(names)
    values = np.array(numbers, dtype=float)
    return values.astype(int) if (values == np.round(values)).all() and np.abs(values).max() < 1e15 else values
