"""Users' text as the names of files."""

import unicodedata
from pathlib import PureWindowsPath

import netCDF4
import numpy as np
import rasterio
import xarray as xr

from ppgasp_core.geometry import Geometry, Tiling
from ppgasp_core.mesh import Mesh
from ppgasp_core.paths import file_names
from ppgasp_core.store.fields import FieldStore, create_store
from ppgasp_core.study.gis import ground_of, maps_of, write_mesh, write_rasters

AWKWARD = [
    "a/b",
    "a_b",
    "A_B",
    "a b",
    "a_b-2",
    "../../up",
    "..",
    ".git",
    "",
    "-rf",
    "NUL",
    "com1.x",
    "x\0\n:*?",
    "end.",
]
AWKWARD += ["é", "e\u0301", "火山" * 200, "火山" * 200 + "2", "लावा", "a_b"]


def test_names_are_safe_and_distinct_and_keep_what_they_can():
    names = file_names(AWKWARD)
    assert len({unicodedata.normalize("NFD", name.lower()) for name in names}) == len(AWKWARD)
    for name in names:
        assert name[0].isalnum() and name[-1] != "." and len(name.encode()) < 110
        assert name.isprintable() and not set(name) & set('/\\:*?"<>| ')
        assert PureWindowsPath(name).name.partition(".")[0].upper() not in ("NUL", "COM1")
    assert all(names[AWKWARD.index(name)] == name for name in ("a_b", "a_b-2", "é", "लावा"))


def test_each_source_has_its_own_map_under_its_true_name(tmp_path):
    x, y = np.array([0.0, 9, 0, 9]), np.array([0.0, 0, 9, 9])
    mesh = Mesh("node", "node", x, y, np.array([[0, 1, 2], [1, 3, 2]], "int32"))
    coords = {"x": xr.Variable("node", x), "y": xr.Variable("node", y)}
    geometry, path = Geometry(("node",), (4,), coords, None, "m", mesh), str(tmp_path / "hazard.zarr")
    sources = [name for name in AWKWARD[:-1] if name.isprintable()]
    small = xr.Dataset(coords={"source": sources, "threshold": [1.0], "return_period": [475.0]})
    fields = {"source_share": "float32", "return_level_upper": "float32"}
    create_store(path, "hazard", geometry, Tiling((4,), (4,)), fields, small, path)
    store = FieldStore(path)
    with store.writer() as writer:
        writer.write("source_share", 0, np.arange(len(sources))[:, None, None] * np.ones(4))
        writer.write("return_level_upper", 0, np.ones((1, 4)))
    maps, ground, folder = maps_of(store, list(fields)), ground_of(store, 1.0), tmp_path / "maps"
    for write in (write_rasters, write_mesh):
        write(maps, store, ground, str(folder))
    assert (folder / "return_level_upper_475y.tif").exists() and (folder / "source_share_a_b_above_1.tif").exists()
    found = {}
    with netCDF4.Dataset(folder / "mesh.nc") as on_mesh:
        for file in folder.glob("source_share_*_above_1.tif"):
            with rasterio.open(file) as raster:
                found[raster.descriptions[0].partition(":")[2][1:]] = value = np.nanmax(raster.read())
            assert on_mesh[file.stem][0] == value
    assert found == {name: at for at, name in enumerate(sources)}
