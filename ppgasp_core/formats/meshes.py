"""Finds the mesh under a NetCDF variable: UGRID, ADCIRC's and ANUGA's own layouts, or CF cell bounds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..mesh import Mesh
from .packing import unpacked

Variables = Mapping[Any, xr.Variable]

OWN_LAYOUTS = {"element": 1, "volumes": 0}
"""ADCIRC's and ANUGA's triangles over the nodes x and y, with the number of the first node."""
_MOST_CORNERS = 16


@dataclass(frozen=True)
class Topology:
    """What a file says of the mesh under one variable."""

    attrs: Mapping[str, Any]
    """As UGRID words them."""
    location: str
    dim: str

    def coordinates(self, location: str, variables: Variables) -> list[str]:
        return _named(self.attrs, f"{location}_coordinates", variables)


def _named(attrs: Mapping[str, Any], key: str, variables: Variables) -> list[str]:
    return [name for name in str(attrs.get(key, "")).split() if name in variables]


def _described(variables: Variables) -> Iterator[Mapping[str, Any]]:
    yield from (each.attrs for each in variables.values() if each.attrs.get("cf_role") == "mesh_topology")
    for name in OWN_LAYOUTS:
        yield {"node_coordinates": "x y", "face_node_connectivity": name} if name in variables else {}


def _face_dim(attrs: Mapping[str, Any], faces: xr.Variable, dims: tuple[Any, ...]) -> str:
    """The corners may come first, as Fortran writes them."""
    stated = (dim for dim in (attrs.get("face_dimension"), *dims) if dim in faces.dims)
    return str(next(stated, faces.dims[faces.shape[0] <= _MOST_CORNERS < faces.shape[1]]))


def find_topology(variables: Variables, dims: tuple[Any, ...]) -> Topology | None:
    for attrs in _described(variables):
        places = {
            location: variables[name].dims
            for location in ("node", "edge", "face")
            for name in _named(attrs, f"{location}_coordinates", variables)
        }
        for name in _named(attrs, "face_node_connectivity", variables):
            if variables[name].ndim == 2:
                places["face"] = (_face_dim(attrs, variables[name], dims),)
        for location, along in places.items():
            if len(along) == 1 and along[0] in dims:
                return Topology(attrs, location, str(along[0]))
    return None


def read_mesh(topology: Topology, variables: Variables, x: Any, y: Any) -> Mesh | None:
    """Over the nodes x and y. None for a network of lines, and for values on edges."""
    names = _named(topology.attrs, "face_node_connectivity", variables)
    if not names or topology.location == "edge" or variables[names[0]].ndim != 2:
        return None
    stored = variables[names[0]]
    faces = stored.values if stored.dims[0] == _face_dim(topology.attrs, stored, (topology.dim,)) else stored.values.T
    # NaN fails the comparison, and the default fills of unsigned types lie beyond any node.
    used = (faces >= 0) & (faces < 2**31 - 1)
    if fill := stored.attrs.get("_FillValue"):
        used &= faces != fill
    faces = np.where(used, faces, 0).astype("int32", copy=False)
    faces -= int(stored.attrs.get("start_index", OWN_LAYOUTS.get(names[0], faces.max(initial=0) == len(x))))
    faces[~used] = -1
    return Mesh.of(topology.dim, "node" if topology.location == "node" else "face", x, y, faces)


def bounds_mesh(east: xr.Variable, north: xr.Variable, variables: Variables) -> Mesh | None:
    """Cells that each list their own corners, as in older Delft3D-FM files."""
    found = [variables[name] for centre in (east, north) for name in _named(centre.attrs, "bounds", variables)]
    if len(found) != 2 or east.dims != north.dims or any(b.dims[:-1] != east.dims or b.shape[-1] < 3 for b in found):
        return None
    x, y = (unpacked(bounds, limits=False) for bounds in found)
    used = ~np.isnan(x + y)
    if east.ndim != 1 or not used.any():
        return None
    faces = np.where(used, used.cumsum(dtype="int32").reshape(used.shape) - 1, -1)
    return Mesh.of(str(east.dims[0]), "face", x[used], y[used], faces)
