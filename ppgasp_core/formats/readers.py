"""Opens a file with its format's reader."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from .. import files
from ..errors import InputError, StudyWarning
from ..geometry import Window
from .adcirc_text import open_adcirc
from .arrays import open_npy, open_npz, open_r, r_table
from .blame import blamed_on
from .datasets import open_netcdf, open_zarr
from .detection import KNOWN_FORMATS, detect
from .field import Field, Request
from .geotiff import open_raster
from .matlab import open_matlab
from .members import fetched
from .point_tables import Columns, plain_columns, points_field
from .selafin import open_selafin
from .table import Table
from .table_field import table_field
from .table_text import excel_table, text_table
from .text_grids import open_esri_ascii, open_grass_ascii, open_surfer_ascii, open_titan2d

Reader = Callable[[str, Request], AbstractContextManager[Field]]

_TABLE_SUFFIXES = (".csv", ".tsv", ".xyz", ".xlsx")


@contextmanager
def _open_table(path: str, request: Request) -> Iterator[Field]:
    plain = plain_columns(path, request) if detect(path) == "table" else None
    field = points_field(plain, request) if plain else None
    if field is None:
        try:
            table = _table(path, request)
        except InputError as error:
            if path.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES):
                raise
            raise InputError(f"it is in an unknown format, or is a faulty table: {error}. {KNOWN_FORMATS}") from None
        field = points_field(Columns.of(table), request) or table_field(table, request)
    yield field


READERS: dict[str, Reader] = {
    "titan2d": open_titan2d,
    "esri_ascii": open_esri_ascii,
    "grass_ascii": open_grass_ascii,
    "surfer_ascii": open_surfer_ascii,
    "geotiff": open_raster,
    "raster": open_raster,
    "adcirc": open_adcirc,
    "selafin": open_selafin,
    "netcdf": open_netcdf,
    "zarr": open_zarr,
    "npy": open_npy,
    "npz": open_npz,
    "matlab": open_matlab,
    "r": open_r,
    "table": _open_table,
    "excel": _open_table,
}


@contextmanager
def open_field(path: str, request: Request) -> Iterator[Field]:
    with ExitStack() as stack:
        with blamed_on(path):
            if (local := stack.enter_context(fetched(path))) is None:
                field = stack.enter_context(open_zarr(path, request))
            else:
                kind = detect(local)
                # ADCIRC's mesh is sought from where the file lies, and fetched once for all runs.
                reader = partial(open_adcirc, origin=path) if kind == "adcirc" else READERS[kind]
                field = stack.enter_context(reader(local, request))
                field = replace(field, windowed=field.windowed and local == path)

        def read(window: Window) -> Any:
            with blamed_on(path):
                return field.read(window)

        yield replace(field, read=read)


def _table(path: str, request: Request) -> Table:
    kind = detect(path)
    if kind == "r":
        return r_table(path, request.variable)
    if kind not in ("table", "excel"):
        raise InputError(f"it is a {kind} file, not a table. Give a CSV, TSV, xlsx or R file")
    with suppress(MemoryError):
        return excel_table(path, request) if kind == "excel" else text_table(path, request)
    # Raised out here, where the rows have been freed.
    raise InputError("the table does not fit in memory. Use fewer rows, or NetCDF for the outputs")


def _warn(note: str) -> None:
    warnings.warn(note, StudyWarning, stacklevel=1)


def read_table(path: str, request: Request | None = None, warn: Callable[[str], None] = _warn) -> Table:
    with blamed_on(path), files.local_copy(path) as local:
        table = _table(local, request or Request())
    if not table.rows or not table.names:
        raise InputError(f"{path}: it holds no rows. A table needs a row of names and then a row for each run.")
    notes = tuple(note if path in note else f"{path}: {note}" for note in table.notes)
    for note in notes:
        warn(note)
    return replace(table, path=path, notes=notes)
