"""The terrain under the maps, from wherever the study has it."""

import numpy as np
import pytest
import synthetic
import xarray as xr
from scipy.spatial import Delaunay
from synthetic import toml

from ppgasp_core.errors import InputError
from ppgasp_core.formats.field import Request
from ppgasp_core.formats.readers import open_field
from ppgasp_core.study.study_file import load_study
from ppgasp_core.study.terrain import read_terrain


def plane(x, y):
    return 0.1 * x - 0.3 * y


@pytest.fixture
def terrain(tmp_path):
    """Of runs on a mesh of 200 × 100 that lacks its north-east quarter. The ground is a plane."""
    nodes = np.stack(np.meshgrid(np.arange(0.0, 201, 10), np.arange(0.0, 101, 10)), -1).reshape(-1, 2)
    faces = Delaunay(nodes).simplices
    faces = faces[~(nodes[faces].mean(axis=1) > [100, 50]).all(axis=1)]
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "node_x node_y"}
    bed, on_faces = plane(*nodes[faces].mean(axis=1).T), {"mesh": "mesh", "location": "face"}
    variables = {
        "mesh": ((), 0, topology | {"face_node_connectivity": "face_nodes"}),
        "node_x": ("node", nodes[:, 0]),
        "node_y": ("node", nodes[:, 1]),
        "face_nodes": (("face", "corner"), faces, {"start_index": 0}),
        "level": ("face", bed + 1, on_faces),
        "bed": (("time", "face"), [bed, bed], on_faces),
        "below": ("node", -plane(*nodes.T), {"mesh": "mesh", "location": "node", "positive": "down"}),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "1.nc")
    np.save(tmp_path / "bare.npy", bed)
    np.save(tmp_path / "short.npy", bed[1:])
    synthetic.design(2).to_csv(tmp_path / "design.csv", index=False)
    with open_field(str(tmp_path / "1.nc"), Request("level")) as field:
        geometry = field.geometry

    def read(named=None, ground=None):
        runs = {"design": "design.csv", "files": "{run}.nc", "variable": "level", "ground": ground}
        (tmp_path / "study.toml").write_text(f"runs = {toml(runs)}\nreport = {toml({'terrain': named})}")
        return read_terrain(load_study(tmp_path), geometry)

    return read


@pytest.mark.parametrize(("named", "ground"), [("bed", None), (None, "bed"), ("1.nc:below", 3), ("bare.npy", None)])
def test_the_ground_of_a_mesh(terrain, named, ground):
    elevation, (west, east, south, north) = terrain(named, ground)
    rows, columns = ((np.arange(size) + 0.5) / size for size in elevation.shape)
    x, y = np.meshgrid(west + columns * (east - west), north - rows * (north - south))
    np.testing.assert_allclose([west, east, south, north], [0, 200, 0, 100], atol=0.3)
    np.testing.assert_array_equal(np.isnan(elevation), (x > 100) & (y > 50))
    inner = (x > 10) & (x < 190) & (y > 10) & (y < 40)
    np.testing.assert_allclose(elevation[inner], plane(x, y)[inner], atol=1e-4)


def test_only_a_terrain_that_was_asked_for_is_a_fault(terrain):
    assert terrain("", "bed") is terrain(None, 3) is terrain(None, "short.npy") is None
    for named in ("short.npy", "bedd", "gone.tif"):
        with pytest.raises(InputError, match="report.terrain"):
            terrain(named)


def test_a_file_without_a_suffix_is_still_a_file(project):
    (project.folder / "dem").write_text(synthetic.esri_text(project.values[0]))
    with open_field(str(project.file(0)), Request()) as field:
        elevation, _ = read_terrain(load_study(project.write(report={"terrain": "dem"}).study), field.geometry)
    np.testing.assert_allclose(elevation, project.values[0][::-1], rtol=1e-6)
