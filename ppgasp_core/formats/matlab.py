"""MATLAB files: up to version 7 through SciPy, and 7.3, which is HDF5 with the axes reversed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..geometry import Geometry
from .arrays import MOST_VALUES_IN_MEMORY
from .datasets import choose_name
from .field import Field, Request, check_size, float_type, label_names, with_labels

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_POSITIONS = (("x", "y"), ("X", "Y"), ("lon", "lat"))


@contextmanager
def open_matlab(path: str, request: Request) -> Iterator[Field]:
    """A structure's member is called name.member. Arrays beside the output may be its positions and run ids."""
    with open(path, "rb") as stream:
        hdf5 = stream.read(9) == b"MATLAB 7."
    with ExitStack() as stack:
        arrays = _hdf5_arrays(path, stack) if hdf5 else _classic_arrays(path)
        pairs = (pair for pair in _POSITIONS if set(pair) <= set(arrays) - {request.variable})
        positions = [choose_name(list(arrays), name) for name in request.coordinates or next(pairs, ())]
        ids = [name for name in label_names(arrays, request) if name not in ("x", "y") and len(arrays) > 1]
        outputs = [name for name in arrays if name not in positions + ids]
        if not request.variable:
            outputs = [name for name in outputs if arrays[name].geometry.cells > 1] or outputs
        field = arrays[choose_name(outputs, request.variable)]
        # MATLAB has no vectors, only matrices with one row or column.
        if len(field.geometry.shape) == 2 and 1 in field.geometry.shape:
            field = field.select(field.geometry.dims[field.geometry.shape.index(1)], 0)
            field = replace(field, geometry=Geometry.unnamed(field.geometry.shape))
        labels = {name: arrays[name].values().ravel() for name in ids if request.stacked}
        if positions:
            yield _placed(field, {name: arrays[name].values().squeeze() for name in positions}, labels, request)
        else:
            yield with_labels(field, labels, request)


def _classic_arrays(path: str) -> dict[str, Field]:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    def members(name: str, content: Any) -> Iterator[tuple[str, Field]]:
        content = content.toarray() if issparse(content) else np.asarray(content)
        if content.dtype.names and content.size == 1:
            for key in content.dtype.names:
                yield from members(f"{name}.{key}", content[key].item())
        elif content.dtype.kind in "biuf" and content.size:
            # MATLAB saves whole doubles as integers, which must not decide the precision of all runs.
            yield name, Field.of(content if content.dtype.kind == "f" else content.astype(float))

    listed = [
        (name, shape) for name, shape, kind in whosmat(path, appendmat=False) if kind in {*_NUMERIC, "struct", "sparse"}
    ]
    for _, shape in listed:
        check_size((*filter(None, shape),), MOST_VALUES_IN_MEMORY, "Check the file; save larger arrays with -v7.3")
    content = loadmat(path, appendmat=False)
    return dict(found for name, _ in listed if not name.startswith("__") for found in members(name, content[name]))


def _hdf5_arrays(path: str, stack: ExitStack) -> dict[str, Field]:
    import h5py

    arrays = {}

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or "MATLAB_empty" in node.attrs:
            return
        if np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item() in _NUMERIC and node.dtype.kind in "biuf":
            if node.external or node.is_virtual:
                raise InputError(f"its array {name} lies in another file, which is not opened. Save it again in MATLAB")
            geometry, dtype = Geometry.unnamed(node.shape[::-1]), float_type(node.dtype)
            field = Field(geometry, dtype, lambda window: node[window[::-1]].T.astype(dtype), named=False)
            arrays[name.replace("/", ".")] = replace(field, block=node.chunks and node.chunks[::-1])

    stack.enter_context(h5py.File(path, "r")).visititems(add)
    return arrays


def _placed(field: Field, positions: dict[str, Any], ids: dict[str, Any], request: Request) -> Field:
    """Positions are axes, matrices as from meshgrid, or a list of points. Their sizes say where they fit."""
    (x, y), shape = positions.values(), field.geometry.shape
    layouts: list[dict[str, xr.Variable]] = []
    if x.ndim == y.ndim == 1:
        layouts = [
            {"y": xr.Variable("y", y), "x": xr.Variable("x", x)},
            {"x": xr.Variable("x", x), "y": xr.Variable("y", y)},
            *[{"x": xr.Variable("point", x), "y": xr.Variable("point", y)}] * (len(x) == len(y)),
        ]
        # Runs by points can look like a square map.
        layouts = layouts[2:] if len(shape) - request.stacked < 2 else layouts
    elif x.ndim == 2 and x.shape == y.shape:
        if (x == x[:1]).all() and (y == y[:, :1]).all():
            layouts = [{"y": xr.Variable("y", y[:, 0]), "x": xr.Variable("x", x[0])}]
        elif (x == x[:, :1]).all() and (y == y[:1]).all():
            layouts = [{"x": xr.Variable("x", x[:, 0]), "y": xr.Variable("y", y[0])}]
        else:
            layouts = [{"x": xr.Variable(("row", "column"), x), "y": xr.Variable(("row", "column"), y)}]
    for coords in layouts:
        sizes = {str(dim): size for coord in coords.values() for dim, size in coord.sizes.items()}
        starts = [at for at in range(len(shape)) if shape[at : at + len(sizes)] == tuple(sizes.values())]
        if len(starts) > 1:
            raise InputError(f"{' and '.join(positions)} fit its shape {shape} in two ways. Save it as NetCDF")
        if starts:
            dims = [f"dim_{axis}" for axis in range(len(shape))]
            dims[starts[0] : starts[0] + len(sizes)] = sizes
            spare = [at for at, dim in enumerate(dims) if dim not in sizes]
            spare = [at for at in spare if all(len(each) == shape[at] for each in ids.values())]
            if request.stacked and not spare:
                continue
            if request.stacked:
                dims[spare[0]] = "run"
            coords |= {name: xr.Variable("run", each) for name, each in ids.items()}
            return replace(field, geometry=Geometry(tuple(dims), shape, coords), named=True)
    raise InputError(
        f"{' and '.join([*positions, *ids])} do not fit the shape {shape}. Name the positions with `coordinates`"
    )
