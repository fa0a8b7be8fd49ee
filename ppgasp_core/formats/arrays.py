"""NumPy and R files. Nothing in them is unpickled or evaluated."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, import_extra
from ..geometry import Geometry, Window
from .datasets import choose_name
from .field import Field, Request, check_size, float_type, label_names, with_labels
from .table import Table
from .table_field import table_field

MOST_VALUES_IN_MEMORY = 1_000_000_000
_TOO_LARGE = "Check the file; save larger arrays as .npy, NetCDF or Zarr, which are read in parts"


def _npy_header(stream: Any) -> tuple[tuple[int, ...], Any]:
    version = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which can run code. Save a plain array of floats")
    return shape, dtype


@contextmanager
def open_npy(path: str, request: Request) -> Iterator[Field]:
    with open(path, "rb") as stream:
        shape, dtype = _npy_header(stream)
        check_size(shape[request.stacked :])
        if os.path.getsize(path) < stream.tell() + prod(shape) * dtype.itemsize:
            raise InputError(f"it is cut off: it is too short for the shape {shape}. Copy or run it again")

    def read(window: Window) -> Any:
        # Mapped anew each time, so that pages already read do not count against the worker's memory.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[window])

    yield Field(Geometry.unnamed(shape), float_type(dtype), read, named=False)


@contextmanager
def open_npz(path: str, request: Request) -> Iterator[Field]:
    """Arrays called x, y and run beside the output are its coordinates."""
    with np.load(path, allow_pickle=False) as archive:

        def load(name: str) -> Any:
            with archive.zip.open(f"{name}.npy") as stream:
                check_size(_npy_header(stream)[0], MOST_VALUES_IN_MEMORY, _TOO_LARGE)
            return archive[name]

        labels = {name: load(name) for name in label_names(archive.files, request) if len(archive.files) > 1}
        labels = {name: values for name, values in labels.items() if values.ndim == 1}
        values = load(choose_name([name for name in archive.files if name not in labels], request.variable))
    yield with_labels(Field.of(values), labels, request)


def read_r(path: str, variable: str | None) -> Any:
    """A matrix, array or data frame from an .rds, .rda or .RData file."""
    rdata = import_extra("rdata", "r", "Reading R files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        content = rdata.conversion.convert(rdata.parser.parse_file(path))
    found = dict(_r_arrays(content, ""))
    return next(iter(found.values())) if list(found) == [""] else found[choose_name(list(found), variable)]


def _r_arrays(content: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(content, dict):
        for key, member in content.items():
            yield from _r_arrays(member, f"{name}${key}".lstrip("$"))
    elif isinstance(content, pd.DataFrame) or (
        isinstance(content, np.ndarray | xr.DataArray) and content.dtype.kind in "biuf"
    ):
        yield name, content


def r_table(path: str, variable: str | None) -> Table:
    content = read_r(path, variable)
    if not isinstance(content, pd.DataFrame):
        if content.ndim != 2:
            raise InputError(f"it holds an array of {content.ndim} dimensions, not a table. Save a data frame")
        content = xr.DataArray(content).to_pandas()
        if isinstance(content.columns, pd.RangeIndex):
            content.columns = [f"V{number + 1}" for number in content.columns]
    return Table.from_frame(path, content)


@contextmanager
def open_r(path: str, request: Request) -> Iterator[Field]:
    content = read_r(path, request.variable)
    if isinstance(content, pd.DataFrame):
        yield table_field(Table.from_frame(path, content), request)
        return
    values = content.values if isinstance(content, xr.DataArray) else content
    field = Field.of(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
    if isinstance(content, xr.DataArray):
        labels = {
            new: content[old].values
            for old, new in zip(content.dims, field.geometry.dims, strict=True)
            if old in content.coords
        }
        field = replace(
            field,
            geometry=replace(field.geometry, coords={dim: xr.Variable(dim, each) for dim, each in labels.items()}),
        )
    yield field
