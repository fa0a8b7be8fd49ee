"""Takes inputs and outputs from NumPy, pandas, xarray or Dask, as `fit` and `predict` are given them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...categories import categories_among, category_codes
from ...errors import InputError, listing, nearest
from ...formats.field import RUN_DIMS, is_id_name
from ...formats.numbers import parse_number
from ...formats.times import time_dims
from ...geometry import Geometry
from ...gp.arrays import Array, is_lazy
from ...gp.settings import InputSettings
from ...grid_mapping import GRID_MAPPING
from ...runs.design import id_key
from ...store.layout import RESERVED_DIMS
from .arguments import array_names, input_settings


@dataclass(frozen=True)
class Inputs:
    values: Array
    names: list[str] | None
    ids: list[str] | None
    counted: bool = False
    """It came as a pandas object with the default index."""
    categories: dict[str, list[str]] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        return self.ids or [str(row) for row in range(len(self.values))]


@dataclass(frozen=True)
class Outputs:
    values: Any
    """Runs × the field's dimensions: a NumPy or Dask array."""
    geometry: Geometry
    ids: list[str] | None
    counted: bool = False
    """It came as a pandas object with the default index."""


def as_frame(x: Any) -> pd.DataFrame | None:
    if isinstance(x, xr.Dataset):
        return x.to_dataframe()[list(x.data_vars)]
    if isinstance(x, xr.DataArray) and x.ndim == 2:
        x = x.transpose(..., "input") if "input" in x.dims else x
        ids = _coordinate_ids(x, x.dims[0])
        return pd.DataFrame(
            x.values, ids and pd.Index(ids, name="run"), x[x.dims[1]].values if x.dims[1] in x.coords else None
        )
    if isinstance(x, Mapping):
        try:
            return pd.DataFrame(dict(zip(x, np.broadcast_arrays(*map(np.atleast_1d, x.values())), strict=True)))
        except ValueError:
            raise InputError(
                "The columns differ in length. Give each a list of one length, or a single value."
            ) from None
    return x if isinstance(x, pd.DataFrame) else None


def _coordinate_ids(array: xr.DataArray, dim: Any) -> list[str] | None:
    along = [str(name) for name, coord in array.coords.items() if coord.dims == (dim,)]
    name = next(filter(is_id_name, along), dim)
    return [str(run) for run in array[name].values] if name in along else None


def _with_run_index(frame: pd.DataFrame, wanted: Any = ()) -> pd.DataFrame:
    ids = [name for name in frame.columns if name not in wanted and re.fullmatch(r"run[ _]?(id)?", str(name).lower())]
    return frame.set_index(ids[0]) if ids else frame


def _ids(index: pd.Index) -> list[str] | None:
    """A plain count from zero, as pandas gives by default, names nothing."""
    return None if index.name is None and index.equals(pd.RangeIndex(len(index))) else [str(label) for label in index]


def as_inputs(
    x: Any, label: str, described: Mapping[Any, InputSettings], wanted: list[str] | None = None, by_name: bool = True
) -> Inputs:
    """With `wanted`, those columns: by name where both sides have names, else by position."""
    if isinstance(x, pd.Series):
        x = x.to_frame().T if wanted and len(wanted) > 1 else x.to_frame()
    counted = isinstance(x, pd.DataFrame)
    frame, names, ids = as_frame(x), None, None
    if frame is not None:
        frame = _with_run_index(frame, wanted or ())
        ids = _ids(frame.index)
        if not isinstance(frame.columns, pd.RangeIndex):
            frame = frame.rename(columns=str)
            if frame.columns.has_duplicates:
                raise InputError(f"{label}: two columns have the same name. Give each its own.")
            if wanted and (by_name or set(wanted) <= set(frame.columns)):
                for name in set(wanted) - set(frame.columns):
                    raise InputError(f"{label}: there is no column {name!r}. {nearest(name, frame.columns)}")
                frame = frame[wanted]
            names = list(frame.columns)
        x = frame
    has_categories = any(entry.categories for entry in described.values())
    values = _cells(x, label, has_categories)
    if values.ndim < 2:
        values = values.reshape(1, -1) if wanted and len(wanted) > 1 else values.reshape(-1, 1)
    if values.ndim > 2 or 0 in values.shape or (wanted and values.shape[1] != len(wanted)):
        columns = f"{len(wanted)} inputs ({listing(wanted)})" if wanted else "inputs"
        raise InputError(
            f"{label} has the shape {values.shape}. Give a row for each run and a column for each of the {columns}."
        )
    categories: dict[str, list[str]] = {}
    if values.dtype == object:
        known = wanted or names or array_names(values.shape[1], described)
        entries = input_settings(known, described)
        for at, name in enumerate(known):
            values[:, at], own = _coded(values[:, at], entries[name], f"{label}: input {name!r}", wanted is None)
            categories |= {name: own} if own else {}
    values = values.astype(float)
    if not np.isfinite(values).all():
        rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
        raise InputError(f"{label}: rows {listing(rows)} hold NaN or infinite values. Fill them in or drop those rows.")
    return Inputs(values, names, ids, counted and ids is None, categories)


def _cells(x: Any, label: str, has_categories: bool) -> Array:
    """Numbers or, where there may be categories, objects."""
    if not has_categories:
        with suppress(InputError):
            return _numbers(x, label)
    return np.array(x, dtype=object)


def _coded(cells: Array, entry: InputSettings, place: str, is_new: bool) -> tuple[Any, list[str] | None]:
    """A column as numbers, and its categories. Words in a new design are categories."""
    if is_new and all(isinstance(cell, str) and parse_number(cell, ".") is None for cell in cells):
        entry = entry.with_categories(categories_among(cells.tolist()))
    if entry.categories:
        return category_codes(cells, entry.categories, place), entry.categories
    return _numbers(cells, place), None


def _numbers(values: Any, label: str) -> Array:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has the type {array.dtype}")
        return array if array.dtype in ("float32", "float64") else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must hold real numbers only ({error}). Convert or drop the other values.") from None


def as_outputs(y: Any, label: str) -> Outputs:
    if isinstance(y, xr.Dataset):
        if len(y.data_vars) != 1:
            raise InputError(f"{label} holds several variables ({listing(y.data_vars)}). Pass one of them.")
        y = next(iter(y.data_vars.values())).assign_attrs({"crs": y.attrs["crs"]} if "crs" in y.attrs else {})
    ids, counted = None, isinstance(y, pd.DataFrame | pd.Series)
    if isinstance(y, xr.DataArray) and y.ndim:
        dim = next((dim for dim in y.dims if str(dim).lower() in RUN_DIMS), y.dims[0])
        if dim in time_dims(Geometry.of(y)):
            raise InputError(f'{label} starts with {dim}, which is not taken for the runs. Call their dimension "run".')
        y = y.transpose(dim, ...)
        ids = _coordinate_ids(y, dim)
        mapping = y.coords.get(y.attrs.get("grid_mapping") or y.encoding.get("grid_mapping") or GRID_MAPPING)
        crs = y.attrs.get("crs") or (None if mapping is None else mapping.attrs.get("crs_wkt"))
        geometry, y = (
            Geometry.of(y, crs).without(str(dim)).renamed({name: f"{name}_" for name in RESERVED_DIMS}),
            y.data,
        )
    elif isinstance(y, pd.DataFrame):
        y = _with_run_index(y)
        ids, geometry = (
            _ids(y.index),
            Geometry(("output",), y.shape[1:], {"output": xr.Variable("output", np.asarray(y.columns))}),
        )
    else:
        ids = _ids(y.index) if isinstance(y, pd.Series) else None
        y = y if is_lazy(y) else _numbers(y, label)
        geometry = Geometry.unnamed(y.shape[1:])
    values = y.astype(np.result_type(y.dtype, "float32")) if is_lazy(y) else _numbers(y, label)
    if values.ndim == 0 or 0 in values.shape:
        raise InputError(f"{label} has the shape {values.shape}. Give the runs along the first axis.")
    return Outputs(values, geometry, ids, counted and ids is None)


def matched(x: Inputs, y: Outputs) -> tuple[Array, list[str]]:
    """The inputs in the order of the outputs, and the runs' ids."""
    if len(x.values) != len(y.values):
        raise InputError(
            f"x has {len(x.values)} runs, but y has {len(y.values)} along its first axis. Make them agree."
        )
    count = [str(row) for row in range(len(x.values))]
    if (x.counted or y.counted) and (ids := x.ids or y.ids) and ids != count and set(ids) == set(count):
        raise InputError(
            "One of x and y has shuffled run ids and the other a plain count, so it is unclear how they pair. "
            "Give both the same ids, or pass plain arrays to match them by position."
        )
    if x.ids is None or y.ids is None or x.ids == y.ids:
        return x.values, y.ids or x.ids or [str(row) for row in range(len(x.values))]
    rows = {id_key(run): row for row, run in enumerate(x.ids)}
    keys = [id_key(run) for run in y.ids]
    if len(rows) < len(keys) or set(keys) != set(rows):
        raise InputError(
            f"x and y carry different run ids ({listing(x.ids, 3)} and {listing(y.ids, 3)}). "
            "Give both the same ids, each once, or pass plain arrays to match them by position."
        )
    return x.values[[rows[key] for key in keys]], y.ids
