"""Zarr stores of fields, written and read a tile at a time."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr

from .. import __version__, files
from ..errors import InputError
from ..geometry import Geometry, Tiling, Window, window_shape
from ..grid_mapping import field_attributes, placed_coordinates
from ..mesh import Mesh
from ..portable import netcdf_attributes
from ..results.base import Json
from ..surface.cells import area_factors, areas_within
from ..zarr_stores import plain_store
from .chunks import DamagedStore, checked, codecs
from .cuts import Cut
from .layout import COORDINATE_SUFFIX, FORMAT_VERSION, KIND_KEY, STORES, VERSION_KEY, check_version, own_names
from .placing import Home, copy_files, replace
from .shards import FieldArray, ShardWriter
from .strict import StrictStore

_MESH, _AREA = ("mesh_node_east", "mesh_node_north", "mesh_face_nodes"), "area_factor_"
_TABLES = ("field", "model", "summary")
"""Attributes that are kept as JSON text, as NetCDF can hold no table."""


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
    destination: str,
    cuts: Mapping[str, Cut] | None = None,
) -> None:
    """Write a draft's metadata and small variables. `fields` maps each tiled variable to its dtype."""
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
    store, home = plain_store(path), Home.assign(path, destination)
    for name, dtype in fields.items():
        declared = STORES[kind][name]
        leading = [small.sizes[dim] for dim in declared.leading]
        cut = (cuts or {}).get(name) or Cut.of_result(tiling, leading)
        attributes: Json = declared.attributes(geometry.units) | field_attributes(geometry)
        zarr.create_array(
            store,
            name=name,
            shape=(*leading, *geometry.shape),
            chunks=cut.chunks,
            shards=cut.shards,
            chunk_key_encoding={"name": "default", "separator": home.separator if home else "/"},
            dtype=dtype,
            # Other programs read a lost chunk as the fill value, which must not look like "no hazard".
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            compressors=codecs(),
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
    encoding = {name: {"compressors": codecs()} for name in dataset.variables}
    options = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    dataset.to_zarr(plain_store(path), mode=mode, encoding=encoding, **options)


class FieldStore:
    def __init__(self, path: str) -> None:
        attributes = store_attributes(path)
        if attributes is None:
            raise InputError(f"{path} is not a ppgasp store. Give the path of a folder such as model.zarr.")
        self.path, self.attributes = path, attributes
        self.tiling = Tiling(tuple(attributes["field"]["shape"]), tuple(attributes["field"]["tile"]))
        self.home = Home.of(path)
        self._arrays: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, object]:
        """Unpickling reads nothing. A fault there kills the worker, and an old task's draft may be gone by then."""
        fields = {name: array for name, array in self._arrays.copy().items() if isinstance(array, FieldArray)}
        return {name: vars(self)[name] for name in ("path", "attributes", "tiling", "home")} | {"_arrays": fields}

    def array(self, name: str) -> Any:
        """A `FieldArray`, or for a small variable Zarr's own."""
        if name not in self._arrays:
            try:
                array = zarr.open_array(StrictStore(self.path), path=name, mode="r", zarr_format=3)
            except FileNotFoundError:
                raise DamagedStore(files.join(self.path, name, "zarr.json"), "missing") from None
            folder = files.join(self.home.path if self.home else self.path, name)
            self._arrays[name] = FieldArray(array, folder) if self._is_field(name) else array
        return self._arrays[name]

    def _is_field(self, name: str) -> bool:
        return name in STORES[self.attributes[KIND_KEY]]

    def _fields(self) -> list[str]:
        return [name for name in files.children(self.path) if self._is_field(name) and self.has(f"{name}/zarr.json")]

    def cut(self, name: str) -> Cut:
        return Cut(self.array(name).chunks, self.array(name).shards)

    def has(self, name: str) -> bool:
        return files.exists(files.join(self.path, name))

    def dataset(self) -> xr.Dataset:
        """For its small variables and attributes. A field's values are read through `array`."""
        return xr.open_zarr(
            StrictStore(self.path),
            consolidated=False,
            chunks=None,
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

    @contextmanager
    def writer(self) -> Iterator["TileWriter"]:
        """One writer must write all of each shard that it touches."""
        with ShardWriter(self._check_home) as shards:
            yield TileWriter(self, shards)

    def _check_home(self) -> None:
        if self.home:
            self.home.check(self.path)

    @property
    def dtype(self) -> np.dtype:
        """Of the runs."""
        return np.dtype(self.array("output").dtype)

    @property
    def count(self) -> int:
        return int(self.array("output").shape[0])

    def modelled_window(self, window: Window, rows: slice) -> Any:
        """Runs × the window's cells, with NaN in the cells that the mask leaves out."""
        y = self.array("output")[(rows, *window)]
        y = y.reshape(len(y), -1)
        if self.attributes["masked"]:
            y[:, self.array("mask")[window].ravel() == 0] = np.nan
        return y

    def constant(self, window: Window) -> Any:
        """What `modelled_window` holds throughout, if it is one value and that is cheap to see. Otherwise None."""
        inside = self.array("mask").constant(window) if self.attributes["masked"] else 1
        if inside is None:
            return None
        return self.array("output").constant((slice(None), *window)) if inside else self.dtype.type(np.nan)

    def copy_shards(self, source: "FieldStore", name: str, index: Any = ...) -> None:
        """Of a field that is cut alike in both: as links where the disk allows, and within an object store."""
        own, theirs = self.array(name), source.array(name)
        try:
            copy_files(((theirs.path(at), own.path(at)) for at in own.shard_places(index)), self._check_home)
        except FileNotFoundError:
            source.verify()
            raise

    def copy_to(self, draft: str, destination: str) -> None:
        home, fields = Home.assign(draft, destination), self._fields()
        small = [key for key in files.tree(self.path) if not self._is_field(key.partition("/")[0])]
        copy_files((files.join(self.path, key), files.join(draft, key)) for key in small)
        for name in fields:
            metadata = files.read_json(files.join(self.path, name, "zarr.json"))
            metadata["chunk_key_encoding"]["configuration"] = {"separator": home.separator if home else "/"}
            files.write_json(files.join(draft, name, "zarr.json"), metadata)
            FieldStore(draft).copy_shards(self, name)

    def move_to(self, destination: str, aside: str) -> None:
        """`aside` is a free name for the store that is there."""
        replace(self.path, destination, aside, set(self._shard_keys(self._fields())) if self.home else ())

    def _shard_keys(self, names: Iterable[str]) -> Iterator[str]:
        return (f"{name}/{self.array(name).key(at)}" for name in names for at in self.array(name).shard_places())

    def verify(self, read: bool = False) -> None:
        """Raise if a chunk or shard is missing or, with `read`, damaged."""
        own = set(files.tree(self.path))
        present = set(files.tree(self.home.path)) if self.home else own
        names = {key.partition("/")[0] for key in own if "/" in key}
        if files.is_remote(self.path):
            # An unfinished draft's shards lie here too, and may be of a field that this store lacks.
            names = {name for name in names if not self._is_field(name) or f"{name}/zarr.json" in own}
        for name in sorted(names):
            array = self.array(name)
            if self._is_field(name):
                for shard in array.shard_places():
                    if f"{name}/{array.key(shard)}" not in present:
                        raise DamagedStore(array.path(shard), "missing")
                    if read:
                        array.check(shard)
                continue
            for key in ("/".join([name, "c", *map(str, place)]) for place in np.ndindex(array.cdata_shape)):
                if read or key not in own:
                    path = files.join(self.path, key)
                    checked(path, files.read_bytes(path) if key in own else None)


class TileWriter:
    def __init__(self, store: FieldStore, shards: ShardWriter) -> None:
        self.store, self.shards = store, shards

    def write(self, name: str, tile: int, values: Any, *leading: int | slice) -> None:
        """A tile's cells lie along the last axis, where one value may stand for all. Calls cover whole chunks."""
        array, cells = self.store.array(name), self.store.tiling.window(tile)
        window = array.window((*leading, ..., *cells))
        shape = window_shape(window)
        with np.errstate(over="ignore"):
            values = values.astype(array.dtype, copy=False)
        values = values.reshape(
            *shape[: -len(cells)], *(window_shape(cells) if values.shape[-1] > 1 else [1] * len(cells))
        )
        self.shards.write(array, window, np.broadcast_to(values, shape))
