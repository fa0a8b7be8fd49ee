"""Picks the reader by a file's content, and words whatever goes wrong with the file's name."""

import errno
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from .. import files
from ..errors import InputError, StudyWarning
from ..geometry import Window
from .arrays import open_npy, open_npz, open_r, r_table
from .datasets import open_netcdf, open_zarr
from .field import Field, Request
from .geotiff import open_geotiff
from .table import Table
from .table_field import table_field
from .table_text import excel_table, text_table
from .text import marked_encoding, open_bytes
from .text_grids import ESRI_KEYS, open_esri_ascii, open_titan2d

Reader = Callable[[str, Request], AbstractContextManager[Field]]

_MACHINE_FAULTS = {errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE, errno.EIO}
_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "r": (b"RDX", b"RDA2", b"RDA3", b"X\n\0\0\0"),
}
_SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".h5", ".hdf5"),
    "geotiff": (".tif", ".tiff"),
    "r": (".rds", ".rda", ".rdata"),
}


def detect(path: str) -> str:
    """The format of a local file or folder."""
    if os.path.isdir(path):
        if not {"zarr.json", ".zgroup", ".zarray"} & set(os.listdir(path)):
            raise InputError("it is a folder, but not a Zarr store. Name a file inside it")
        return "zarr"
    with open_bytes(path) as stream:
        head = stream.read(512)
    if not head.strip():
        raise InputError("it is empty. Copy or run it again")
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            return "excel" if "[Content_Types].xml" in archive.namelist() else "npz"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook. Save it as xlsx or CSV")
    if head.startswith((b"BZh", b"\xfd7zXZ")) and not path.lower().endswith(_SUFFIXES["r"]):
        raise InputError("it is packed with bzip2 or xz. Unpack it, or use gzip")
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            if kind != "r" and path.lower().endswith(".gz"):
                raise InputError("only text is read gzipped. Unpack it first")
            return kind
    start = head.decode(marked_encoding(head) or "latin-1", errors="ignore").lstrip().lower()
    if start.replace(" ", "").startswith("nx="):
        return "titan2d"
    if len(words := start.partition("\n")[0].split()) > 1 and words[0] in ESRI_KEYS[:7]:
        return "esri_ascii"
    return next((kind for kind, ends in _SUFFIXES.items() if path.lower().endswith(ends)), "table")


@contextmanager
def _open_table(path: str, request: Request) -> Iterator[Field]:
    yield table_field(_table(path, request), request)


READERS: dict[str, Reader] = {
    "titan2d": open_titan2d,
    "esri_ascii": open_esri_ascii,
    "geotiff": open_geotiff,
    "netcdf": open_netcdf,
    "zarr": open_zarr,
    "npy": open_npy,
    "npz": open_npz,
    "r": open_r,
    "table": _open_table,
    "excel": _open_table,
}


@contextmanager
def blamed_on(path: str) -> Iterator[None]:
    """Libraries fail on damaged files in countless ways; each becomes one error that names the file."""
    try:
        yield
    except InputError as error:
        message = str(error)
        message = message if message.startswith(path) else f"{path}: {message}"
        raise InputError(message if message.endswith((".", "?")) else f"{message}.") from None
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path}: reading it is not permitted. Check its permissions.") from None
    except (MemoryError, ConnectionError, TimeoutError):
        raise
    except Exception as error:
        passing = isinstance(error, OSError) and error.errno in _MACHINE_FAULTS
        if passing or type(error).__module__.startswith(("botocore", "aiohttp")):
            raise
        raise InputError(
            f"{path}: it is cut off, damaged or in an unknown format ({str(error)[:200] or type(error).__name__}). "
            "Copy or run it again."
        ) from error


@contextmanager
def open_field(path: str, request: Request) -> Iterator[Field]:
    with ExitStack() as stack:
        with blamed_on(path):
            if files.is_remote(path) and files.is_folder(path):
                field = stack.enter_context(open_zarr(path, request))
            else:
                local = stack.enter_context(files.local_copy(path))
                field = stack.enter_context(READERS[detect(local)](local, request))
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
