"""ADCIRC's text output, full or sparse (maxele.63, fort.63, fort.64 and the like), and its mesh, fort.14."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from .. import files
from ..errors import InputError
from ..geometry import Geometry, Window
from ..listings import Entry, present
from ..mesh import Mesh
from .datasets import choose_name
from .field import Field, Request, blank, check_size
from .numbers import number_rows
from .text import open_bytes
from .text_grids import MOST_TEXT_CELLS

_REAL = r"[-+]?\d*\.\d*(?:[ed]?[-+]?\d+)?"
COUNTS_LINE = re.compile(
    rf" *(\d+) +(\d+) +{_REAL} +(?:-?\d+|\*+) +([123])"
    rf"(?: +filefmtversion|\s*\n *{_REAL} +-?\d+(?: +\d+ +{_REAL})?\s*\n *\d+ )",
    re.IGNORECASE,
)
"""Records, nodes, two intervals and the values at a node. Old versions are known by the lines that follow."""
_DRY = -99999.0
_STATIONS = re.compile(r"fort\.([678][12]|91)(\.gz)?$")
_PEAKS = re.compile(r"max|min", re.IGNORECASE)


class _Record(NamedTuple):
    time: float
    offset: int
    line: int
    rows: int
    default: float
    """At the nodes that a sparse record leaves out."""


class _Grid(NamedTuple):
    mesh: Mesh
    labels: Any
    ground: Any


def mesh_file(path: str) -> str | None:
    """The nearest fort.14, beside the file or above it."""
    if files.is_remote(path):
        return next((mesh for mesh, _ in mesh_files([path]).values()), None)
    candidates = (os.path.join(folder, "fort.14") for folder in Path(os.path.abspath(path)).parents)
    return next(filter(os.path.isfile, candidates), None)


def mesh_files(urls: list[str]) -> dict[str, tuple[str, Entry]]:
    """The nearest fort.14 of each remote file that has one. A folder that they share is asked once."""

    def candidates(url: str) -> list[str]:
        parts = url.split("/")
        return ["/".join([*parts[:depth], "fort.14"]) for depth in range(len(parts) - 1, 2, -1)]

    listed = present((name for url in urls for name in candidates(url)), if_allowed=True)
    nearest = {url: next((name for name in candidates(url) if name in listed), None) for url in urls}
    return {url: (name, listed[name]) for url, name in nearest.items() if name}


@contextmanager
def open_adcirc(path: str, request: Request, origin: str | None = None) -> Iterator[Field]:
    """`origin` is where the file lies, if `path` is a copy."""
    name = os.path.basename(path)
    with open_bytes(path) as stream:
        stream.readline()
        promised, nodes, _, _, width = stream.readline().split()[:5]
        nodes_count, components = int(nodes), int(width)
        check_size((nodes_count,), MOST_TEXT_CELLS)
        records = _records(stream, int(promised), nodes_count)
        grid = None if _STATIONS.search(name) else _grid_for(origin or path, nodes_count)
        labels = grid.labels if grid else np.arange(1, nodes_count + 1)
        # A file of peaks may have a second record, which holds when they came.
        twice = len(records) == 2 and records[0].time == records[1].time
        peaks = (
            twice or (len(records) == 1 and not name.startswith("fort.")) or (len(records) == 2 and _PEAKS.match(name))
        )
        outputs = ["value"] if components == 1 else ["magnitude", *"uvw"[:components]]
        others = ["time_of_peak"] * bool(peaks and len(records) == 2) + ["ground"] * bool(grid)
        if request.variable == "ground" and not grid:
            raise InputError(
                "its ground is in the mesh, which was not found. Put fort.14 beside it or in a folder above"
            )
        variable = choose_name(outputs + others if request.variable else outputs, request.variable)

        def values(record: _Record) -> Any:
            found = _values(stream, record, labels, 1 if variable == "time_of_peak" else components)
            if variable == "magnitude":
                return np.linalg.norm(found, axis=1)
            return found[:, "uvw".index(variable) if variable in "uvw" else 0]

        def read(window: Window) -> Any:
            return np.array([values(record)[window[1]].copy() for record in records[window[0]]])

        times = xr.Variable("time", [record.time for record in records], {"units": "s"})
        geometry = Geometry(("time", "node"), (len(records), nodes_count), {"time": times})
        field = Field(geometry.on_mesh(grid.mesh) if grid else geometry, np.dtype(float), read, windowed=False)
        if grid and variable == "ground":
            yield Field.of(grid.ground, field.geometry.without("time"))
        else:
            yield field.select("time", int(variable == "time_of_peak")) if peaks else field


def _records(stream: IO[bytes], promised: int, nodes: int) -> list[_Record]:
    records, line = [], 3
    while (head := stream.readline()).strip():
        numbers = number_rows([head.decode("latin-1")])
        if numbers is None or numbers.size not in (2, 4) or b"." not in head.split()[0]:
            raise InputError(
                f"line {line} should hold a time and a step, not {head.strip()[:60]!r}. Copy or run it again"
            )
        time, _, rows, default = (*numbers[0], nodes, _DRY)[:4]
        records.append(_Record(time, stream.tell(), line, int(rows), default))
        count, before, last = 0, b"", head
        for row in islice(stream, int(rows)):
            count, before, last = count + 1, last, row
        if count < rows or (not last.endswith(b"\n") and _last_word(last) < _last_word(before)):
            raise InputError(f"it is cut off in record {len(records)}. Copy or run it again")
        line += count + 1
    # A hot start adds records without counting them.
    if len(records) < max(promised, 1) or stream.read(1000).strip():
        raise InputError(
            f"it is cut off after {len(records)} of the {promised} records in its header. Copy or run it again"
        )
    return records


def _last_word(line: bytes) -> int:
    return len(b"".join(line.split()[-1:]).lstrip(b"-"))


def _values(stream: IO[bytes], record: _Record, labels: Any, components: int) -> Any:
    values = np.full((len(labels), components), record.default)
    if record.rows:
        stream.seek(record.offset)
        rows = number_rows([line.decode("latin-1") for line in islice(stream, record.rows)])
        place = f"the record that starts at line {record.line}"
        if rows is None or rows.shape != (record.rows, components + 1):
            raise InputError(f"{place} should hold {components + 1} numbers on each line. Copy or run it again")
        at = _positions(rows[:, 0], labels, place)
        if np.bincount(at).max() > 1:
            raise InputError(f"{place} holds a node twice. Copy or run it again")
        # ADCIRC writes NaN when it diverges, which must not pass for dry.
        values[at] = np.where(np.isnan(rows[:, 1:]), np.inf, rows[:, 1:])
    return blank(values, _DRY)


def _positions(wanted: Any, labels: Any, place: str) -> Any:
    order = np.argsort(labels, kind="stable")
    at = order[np.minimum(np.searchsorted(labels[order], wanted), len(labels) - 1)]
    if (strange := wanted[labels[at] != wanted]).size:
        raise InputError(
            f"{place} names node {strange[0]:.0f}, which the mesh lacks. Put the run's own fort.14 beside it"
        )
    return at


def _grid_for(path: str, nodes: int) -> _Grid | None:
    source = mesh_file(path)
    grid = _read_grid(source, files.stamp(source)) if source else None
    if grid and len(grid.labels) != nodes:
        raise InputError(
            f"it has {nodes:,} nodes, but {source} has {len(grid.labels):,}. Put the run's own fort.14 beside it"
        )
    return grid


@lru_cache(maxsize=1)
def _read_grid(path: str, stamp: Any) -> _Grid:
    """Cached, as the runs usually share it."""
    with files.local_copy(path) as local, open_bytes(local) as stream:

        def block(count: int, width: int, what: str) -> Any:
            # Fortran reads commas as spaces, and ignores the rest of a line.
            words = (
                line.decode("latin-1").replace(",", " ").partition("!")[0].split() for line in islice(stream, count)
            )
            rows = number_rows([" ".join(line[:width]) for line in words])
            if rows is None or rows.shape != (count, width):
                raise InputError(f"its mesh, {path}, is cut off or damaged in its {what}. Copy that again")
            return rows

        stream.readline()
        elements, count = map(int, block(1, 2, "counts")[0])
        (labels, x, y, depth), corners = block(count, 4, "nodes").T, block(elements, 5, "elements")
    if (corners[:, 1] != 3).any():
        raise InputError(f"its mesh, {path}, has elements that are not triangles. Put the run's own fort.14 beside it")
    return _Grid(
        Mesh.of("node", "node", x, y, _positions(corners[:, 2:], labels, f"an element of {path}")), labels, -depth
    )
