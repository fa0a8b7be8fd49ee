"""Writes maps on a mesh as UGRID NetCDF, in the form that QGIS's mesh layers take."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import files
from ..geometry import Geometry
from ..grid_mapping import GRID_MAPPING, in_degrees, placed_coordinates
from .netcdf_lock import NETCDF_LOCK, opened

_TOPOLOGY = {
    "cf_role": "mesh_topology",
    "topology_dimension": np.int32(2),
    "node_coordinates": "mesh2d_node_x mesh2d_node_y",
    "node_dimension": "node",
    "face_node_connectivity": "mesh2d_face_nodes",
    "face_dimension": "face",
    "max_face_nodes_dimension": "corner",
}
_SYSTEM = "projected_coordinate_system"
"""The name under which QGIS looks for the coordinate system, even for one in degrees."""


def write_ugrid(path: str, geometry: Geometry, maps: Iterable[tuple[str, Any, dict[str, str]]]) -> None:
    """Each map is a name, its values on the mesh, and attributes."""
    import netCDF4

    mesh, mapping = geometry.mesh, placed_coordinates(geometry).get(GRID_MAPPING)
    assert mesh is not None
    # QGIS reads only the classic kind of text attribute.
    with (
        files.produced(path) as partial,
        opened(lambda: netCDF4.Dataset(partial, "w", format="NETCDF4_CLASSIC")) as file,
    ):

        def add(name: str, dims: tuple[str, ...], values: Any, attributes: dict[str, Any], fill: Any = None) -> None:
            packed: Any = {"compression": "zlib", "complevel": 1} if dims else {}
            with NETCDF_LOCK:
                variable = file.createVariable(name, values.dtype.name, dims, fill_value=fill, **packed)
                variable.setncatts(attributes)
                variable[...] = values

        with NETCDF_LOCK:
            file.Conventions = "CF-1.8 UGRID-1.0"
            for dim, size in zip(("node", "face", "corner"), (len(mesh.x), *mesh.faces.shape), strict=True):
                file.createDimension(dim, size)
        add("mesh2d", (), np.int32(0), _TOPOLOGY)
        placed = {"grid_mapping": _SYSTEM} if mapping is not None else {}
        if mapping is not None:
            add(_SYSTEM, (), np.int32(0), mapping.attrs | {"wkt": mapping.attrs["crs_wkt"]})
        names = (
            ("longitude", "latitude")
            if in_degrees(geometry)
            else ("projection_x_coordinate", "projection_y_coordinate")
        )
        for axis, values, name in zip("xy", (mesh.x, mesh.y), names, strict=True):
            add(f"mesh2d_node_{axis}", ("node",), values, {"standard_name": name} | placed)
        role = {"cf_role": "face_node_connectivity", "start_index": np.int32(0)}
        add("mesh2d_face_nodes", ("face", "corner"), mesh.faces, role, -1)
        for name, values, attributes in maps:
            add(name, (mesh.on,), values, attributes | {"mesh": "mesh2d", "location": mesh.on} | placed, np.nan)
