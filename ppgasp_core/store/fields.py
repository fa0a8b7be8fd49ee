"""Zarr stores of fields, written and read a tile at a time."""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from .. import __version__, files
from ..errors import InputError
from ..geometry import Geometry, Tiling, Window, window_shape
from ..grid_mapping import field_attributes, placed_coordinates
from ..mesh import Mesh
from ..portable import netcdf_attributes
from ..results.base import Json
from ..surface.cells import area_factors, areas_within
from .layout import COORDINATE_SUFFIX, FORMAT_VERSION, KIND_KEY, STORES, VERSION_KEY, check_version, own_names
from .strict import DamagedStore, StrictStore, check_chunk, plain_store

CHUNK_VALUES = 1 << 18
_MESH, _AREA = ("mesh_node_east", "mesh_node_north", "mesh_face_nodes"), "area_factor_"
_TABLES = ("field", "model", "summary")
"""Attributes that are kept as JSON text, as NetCDF can hold no table."""


def _codecs() -> list[Any]:
    return [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]


def rows_per_chunk(tiling: Tiling, rows: int | None = None) -> int:
    """Leading rows that make a chunk of about a megabyte."""
    wanted = min(4096, ceil(CHUNK_VALUES / tiling.tile_cells))
    return max(1, wanted if rows is None else min(rows, wanted))


def store_attributes(path: str) -> Json | None:
    """The attributes of one of our stores; None for anything else."""
    metadata = files.read_json(files.join(path, "zarr.json"))
    attributes = metadata.get("attributes", {}) if isinstance(metadata, dict) else {}
    if KIND_KEY not in attributes:
        return None
    check_version(path, attributes)
    return {
        key: json.loads(value) if key in _TABLES and isinstance(value, str) else value
        for key, value in attributes.items()
    }


def create_store(
    path: str,
    kind: str,
    geometry: Geometry,
    tiling: Tiling,
    fields: Mapping[str, Any],
    small: xr.Dataset,
    rows: int | None = None,
) -> None:
    """Write the metadata and the small variables. `fields` maps each tiled variable to its dtype."""
    coords = own_names(placed_coordinates(geometry), {*fields, *map(str, small.variables), *STORES[kind]})
    crs = {"crs": geometry.crs} if geometry.crs else {}
    mesh = geometry.mesh
    # Only a model's cells are averaged over.
    ground = {f"{_AREA}{at}": factor for at, factor in enumerate(area_factors(geometry) if kind == "model" else [])}
    extras: Json = {"area_factors": len(ground)} if ground else {}
    if mesh:
        extras["mesh"] = mesh.dim, mesh.on
        nodes = {name: xr.Variable("mesh_node", values) for name, values in zip(_MESH, (mesh.x, mesh.y), strict=False)}
        ground |= nodes | {_MESH[2]: xr.Variable(("mesh_face", "mesh_corner"), mesh.faces)}
    dataset = (
        small.assign(ground)
        .assign_coords(coords)
        .assign_attrs(
            {
                KIND_KEY: kind,
                VERSION_KEY: FORMAT_VERSION,
                "ppgasp_version": __version__,
                "field": {
                    "dims": geometry.dims,
                    "shape": geometry.shape,
                    "tile": tiling.tile,
                    "units": geometry.units,
                    **extras,
                },
                **crs,
            }
        )
    )
    _write_small(path, dataset, "w")
    store = plain_store(path)
    for name, dtype in fields.items():
        declared = STORES[kind][name]
        leading = [small.sizes[dim] for dim in declared.leading]
        steps = [1] * (len(leading) - 1) + [rows or rows_per_chunk(tiling, size) for size in leading[-1:]]
        attributes: Json = declared.attributes(geometry.units) | field_attributes(geometry)
        zarr.create_array(
            store,
            name=name,
            shape=(*leading, *geometry.shape),
            chunks=(*steps, *tiling.tile),
            dtype=dtype,
            # Other programs read a lost chunk as the fill value, which must not look like "no hazard".
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            compressors=_codecs(),
            dimension_names=(*declared.leading, *geometry.dims),
            attributes=attributes,
        )


def add_variables(path: str, small: xr.Dataset) -> None:
    """Add small variables to a draft, replacing what an interrupted run left of them."""
    for name in small.variables:
        files.remove(files.join(path, str(name)))
    _write_small(path, small.assign_attrs(store_attributes(path)), "a")


def _write_small(path: str, dataset: Any, mode: str) -> None:
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "US":
            # Fixed-width text has no agreed form in Zarr 3.
            dataset[name] = (variable.dims, variable.values.astype(str).astype(object), variable.attrs)
    for holder in (dataset, *dataset.variables.values()):
        holder.attrs = netcdf_attributes(holder.attrs)
    encoding = {name: {"compressors": _codecs()} for name in dataset.variables}
    options = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    dataset.to_zarr(plain_store(path), mode=mode, encoding=encoding, **options)


class FieldStore:
    def __init__(self, path: str) -> None:
        attributes = store_attributes(path)
        if attributes is None:
            raise InputError(f"{path} is not a ppgasp store. Give the path of a folder such as model.zarr.")
        self.path, self.attributes = path, attributes
        self.tiling = Tiling(tuple(attributes["field"]["shape"]), tuple(attributes["field"]["tile"]))
        self._arrays: dict[tuple[str, bool], Any] = {}

    def __getstate__(self) -> dict[str, object]:
        """Unpickling reads nothing. A fault there kills the worker, and an old task's draft may be gone by then."""
        return {"path": self.path, "attributes": self.attributes, "tiling": self.tiling, "_arrays": {}}

    def array(self, name: str, writing: bool = False) -> Any:
        if (name, writing) not in self._arrays:
            store = plain_store(self.path) if writing else StrictStore(self.path)
            try:
                array = zarr.open_array(store, path=name, mode="r+" if writing else "r", zarr_format=3)
            except FileNotFoundError:
                raise DamagedStore(files.join(self.path, name, "zarr.json"), "missing") from None
            self._arrays[name, writing] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name, writing]

    def has(self, name: str) -> bool:
        return files.exists(files.join(self.path, name))

    def dataset(self, lazy: bool = False) -> xr.Dataset:
        chunks: Any = {} if lazy else None
        return xr.open_zarr(
            StrictStore(self.path),
            consolidated=False,
            chunks=chunks,
            zarr_format=3,
            decode_times=False,
            decode_timedelta=False,
        )  # type: ignore[no-any-return]

    @cached_property
    def geometry(self) -> Geometry:
        field = self.attributes["field"]
        coords = {
            str(name).removesuffix(COORDINATE_SUFFIX): xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in self.dataset().coords.items()
            if coord.dims and set(coord.dims) <= set(field["dims"])
        }
        mesh = Mesh(*field["mesh"], *(self.array(name)[:] for name in _MESH)) if "mesh" in field else None
        return Geometry(
            tuple(field["dims"]), self.tiling.shape, coords, self.attributes.get("crs"), field["units"], mesh
        )

    def areas(self, window: Window) -> Any:
        field = self.attributes["field"]
        arrays = [self.array(f"{_AREA}{at}") for at in range(field.get("area_factors", 0))]
        return areas_within([(array.metadata.dimension_names, array) for array in arrays], tuple(field["dims"]), window)

    @cached_property
    def run_ids(self) -> list[str]:
        return [str(run) for run in self.array("run")[:].tolist()]

    def write(self, name: str, tile: int, values: Any, *leading: int | slice) -> None:
        """Write a tile whose cells lie along the last axis. Calls must cover whole chunks, one writer to each."""
        window = self.tiling.window(tile)
        array = self.array(name, writing=True)
        with np.errstate(over="ignore"):
            block = values.astype(array.dtype, copy=False).reshape(*values.shape[:-1], *window_shape(window))
        array[(*leading, ..., *window)] = block

    @property
    def dtype(self) -> np.dtype:
        """Of the runs."""
        return np.dtype(self.array("output").dtype)

    def modelled_window(self, window: Window, rows: slice) -> Any:
        """Runs × the window's cells, with NaN in the cells that the mask leaves out."""
        y = self.array("output")[(rows, *window)]
        y = y.reshape(len(y), -1)
        if self.attributes["masked"]:
            y[:, self.array("mask")[window].ravel() == 0] = np.nan
        return y

    def chunk_key(self, name: str, tile: int, *leading: int) -> str:
        return "/".join([name, "c", *map(str, (*leading, *np.unravel_index(tile, self.tiling.counts)))])

    def copy_chunks(self, source: "FieldStore", keys: Iterable[str]) -> None:
        for key in keys:
            try:
                files.duplicate(files.join(source.path, key), files.join(self.path, key))
            except FileNotFoundError:
                raise DamagedStore(files.join(source.path, key), "missing") from None

    def chunk_keys(self, name: str) -> Iterator[str]:
        places = itertools.product(*map(range, self.array(name).cdata_shape))
        return ("/".join([name, "c", *map(str, place)]) for place in places)

    def verify(self, read: bool = False) -> None:
        """Raise if a chunk is missing or, with `read`, damaged."""
        present = set(files.tree(self.path))
        for name in sorted({key.split("/")[0] for key in present if "/" in key}):
            for key in self.chunk_keys(name):
                path = files.join(self.path, key)
                if read or key not in present:
                    check_chunk(path, files.read_bytes(path) if key in present else None)
