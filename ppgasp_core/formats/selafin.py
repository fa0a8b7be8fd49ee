"""TELEMAC's Selafin files: Fortran records with a mesh, and then each variable on its nodes at each time."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry, Window, window_shape
from ..mesh import Mesh
from .datasets import choose_name
from .field import Field, Request, float_type

_DAMAGED = "it is cut off or damaged: {}. Copy or run it again"
_DEPTHS = ("WATER DEPTH", "HAUTEUR D'EAU")


def byte_order(head: bytes) -> str | None:
    """None unless the file starts with a title of 80 bytes, and then a record of 8."""
    for order in "><":
        if head[:4] + head[84:92] == np.array([80, 80, 8], f"{order}i4").tobytes():
            return order
    return None


class _Records:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.order = stream, byte_order(stream.read(92))
        self.size = os.fstat(stream.fileno()).st_size
        stream.seek(0)

    def next(self, count: int, *types: str) -> Any:
        """So many values, of the type that the record's length calls for."""
        start, marker = self.stream.tell(), self.stream.read(4)
        length = int.from_bytes(marker, "big" if self.order == ">" else "little")
        fitting = [own for own in types if np.dtype(own).itemsize * count == length]
        if fitting and start + length + 8 <= self.size:
            content = self.stream.read(length)
            if self.stream.read(4) == marker:
                return np.frombuffer(content, f"{self.order}{fitting[0]}")
        raise InputError(_DAMAGED.format(f"the record at byte {start:,} does not hold the {count:,} values it should"))

    def integers(self, count: int) -> list[int]:
        return list(map(int, self.next(count, "i4")))


@contextmanager
def open_selafin(path: str, request: Request) -> Iterator[Field]:
    with open(path, "rb") as stream:
        records = _Records(stream)
        records.next(80, "u1")
        labels = [records.next(32, "u1").tobytes().decode("latin-1") for _ in range(sum(records.integers(2)))]
        mesh, planes, dtype = _mesh(records)
        points, start = planes * len(mesh.x), stream.tell()
        stamp, variable = dtype.itemsize + 8, points * dtype.itemsize + 8
        step = stamp + len(labels) * variable
        steps, rest = divmod(records.size - start, step)
        if rest or not steps:
            raise InputError(_DAMAGED.format(f"it ends after {steps} whole time steps"))
        chosen = _choose([label[:16].strip(" \0") for label in labels], request.variable)

        def record(offset: int, count: int) -> Any:
            stream.seek(start + offset)
            return records.next(count, dtype.str[1:])

        sizes = {"time": steps} | ({"plane": planes} if planes > 1 else {}) | {"node": len(mesh.x)}

        def read(window: Window) -> Any:
            values = np.empty(window_shape(window), float_type(dtype))
            for row, at in enumerate(range(window[0].start, window[0].stop)):
                found = record(at * step + stamp + chosen * variable, points)
                values[row] = found.reshape(list(sizes.values())[1:])[window[1:]]
            return values

        times = np.array([record(at * step, 1)[0] for at in range(steps)], float)
        name, units = labels[chosen][:16].strip(" \0"), labels[chosen][16:].strip(" \0")
        geometry = Geometry(
            tuple(sizes),
            tuple(sizes.values()),
            {"time": xr.Variable("time", times, {"units": "s"})},
            units=(units.lower() if re.fullmatch(r"[MS\d/]+", units) else units) or None,
        )
        quantity = None if request.variable else f"variable:{name}"
        yield Field(geometry.on_mesh(mesh), float_type(dtype), read, quantity=quantity)


def _mesh(records: _Records) -> tuple[Mesh, int, Any]:
    """The lowest plane's mesh, the number of planes, and the type of the file's floats."""
    _, _, east, north, _, _, planes, _, shared_nodes, dated = records.integers(10)
    if shared_nodes:
        raise InputError("it holds one processor's part of the mesh. Merge the parts with TELEMAC's gretel")
    if dated == 1:
        records.integers(6)
    elements, points, corners, _ = records.integers(4)
    planes = max(planes, 1)
    if corners not in ((6,) if planes > 1 else (3, 4)) or points % planes or elements % max(planes - 1, 1):
        raise InputError("its mesh is neither flat nor made of layers of prisms. Name the run's 2-D result file")
    faces = records.next(elements * corners, "i4").reshape(-1, corners)
    records.next(points, "i4")
    x, y = (records.next(points, "f4", "f8")[: points // planes] for _ in "xy")
    if planes > 1:
        faces = faces[: elements // (planes - 1), :3]
    return Mesh.of("node", "node", x.astype(float) + east, y.astype(float) + north, faces - 1), planes, x.dtype


def _choose(names: list[str], wanted: str | None) -> int:
    wanted = next((name for name in names if name.upper() == (wanted or "").strip().upper()), wanted)
    # The message offers the first.
    return names.index(choose_name(sorted(names, key=lambda name: name not in _DEPTHS), wanted))
