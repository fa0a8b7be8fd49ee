"""Cells on any grid or mesh, against Shapely's geometry, and from a study to GIS files."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from functions import latin_hypercube
from rasterio.warp import transform
from scipy.spatial import Delaunay
from synthetic import CRS, toml

import ppgasp_core as pp
from ppgasp_core.formats.maps import contour_polygons
from ppgasp_core.geometry import Geometry
from ppgasp_core.mesh import Mesh
from ppgasp_core.surface.cells import Pixels, surface_of

WEST, SOUTH = 500_000, 2_000_000
DESIGN = pd.DataFrame(latin_hypercube(24, 2, 0), columns=["a", "b"])


def triangles():
    """Finer to the west, with a hole."""
    nodes = latin_hypercube(150, 2, 3) ** [1.5, 1] * [400, 200]
    faces = Delaunay(nodes).simplices
    return nodes + np.array([WEST, SOUTH]), faces[np.hypot(*(nodes[faces].mean(axis=1) - [250, 100]).T) > 45]


def test_a_mixed_mesh_with_a_face_that_is_not_convex():
    nodes = np.array([[0, 0], [4, 0], [4, 1], [1, 1], [1, 3], [0, 3], [4, 3], [6, 1.5]])
    faces = [[0, 1, 2, 3, 4, 5], [3, 4, 6, 2, -1, -1], [2, 6, 7, -1, -1, -1]]
    surface = surface_of(Geometry(("face",), (3,)).on_mesh(Mesh.of("face", "face", *nodes.T, faces)))
    shapes = [shapely.Polygon(nodes[[at for at in face if at >= 0]]) for face in faces]
    pixels = Pixels(-0.513, 3.507, 0.07, (60, 100))
    expected = sum(
        (at + 1) * shapely.contains_xy(shape, *np.meshgrid(pixels.x, pixels.y)) for at, shape in enumerate(shapes)
    )
    np.testing.assert_array_equal(surface.owners(pixels), expected - 1)
    np.testing.assert_allclose(surface.area_factors()[0], shapely.area(shapes) / shapely.area(shapes).mean(), rtol=1e-6)
    assert (surface.cell_at(6, 1.5), surface.cell_at(6, 1.4)) == (2, None)


def on_mesh(on):
    nodes, faces = triangles()
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "node_x node_y"}
    variables = {
        "mesh": ((), 0, topology | {"face_node_connectivity": "face_nodes"}),
        "node_x": ("node", nodes[:, 0]),
        "node_y": ("node", nodes[:, 1]),
        "face_nodes": (("face", "corner"), faces, {"start_index": 0}),
    }
    x, y = (xr.DataArray(each, dims=on) for each in (nodes if on == "node" else nodes[faces].mean(axis=1)).T)
    areas = shapely.area(shapely.polygons(nodes[faces]))
    return variables, x, y, np.bincount(faces.ravel(), np.repeat(areas, 3), 150) if on == "node" else areas


def uneven():
    x, y = WEST + np.geomspace(20, 400, 15), SOUTH + np.linspace(200, 0, 9)
    x, y = xr.DataArray(x, dims="x"), xr.DataArray(y, dims="y")
    return {"x": x, "y": y}, x + 0 * y, 0 * x + y, np.repeat(np.gradient(x), 9)


def curved():
    radius, angle = xr.DataArray(np.linspace(60, 380, 14), dims="m"), xr.DataArray(np.linspace(0.05, 0.9, 11), dims="n")
    x, y = WEST + radius * np.cos(angle), SOUTH + radius * np.sin(angle)
    return {"x": x, "y": y}, x, y, np.repeat(radius.values, 11)


def scattered():
    x, y = (xr.DataArray(each, dims="point") for each in triangles()[0].T)
    return {"x": x, "y": y}, x, y, None


KINDS = {
    "faces": lambda: on_mesh("face"),
    "nodes": lambda: on_mesh("node"),
    "uneven": uneven,
    "curved": curved,
    "scattered": scattered,
}


class Study:
    def __init__(self, folder, kind):
        variables, x, y, self.areas = KINDS[kind]()
        a, b = (xr.DataArray(DESIGN[name].to_numpy(), dims="run") for name in "ab")
        depth = np.maximum(1 + 2 * a - (x - WEST) / 150 + 0.5 * b * np.sin((y - SOUTH) / 40), 0)
        meshed = {"mesh": "mesh", "location": x.dims[0]} if "mesh" in variables else {}
        data = xr.Dataset(variables).assign(depth=depth.assign_attrs(meshed))
        (data if meshed else data.set_coords(["x", "y"])).to_netcdf(folder / "runs.nc")
        DESIGN.to_csv(folder / "design.csv", index=False)
        self.folder, self.out, self.x, self.y = folder, folder / "out", x.values.ravel(), y.values.ravel()

    def run(self, stage, **hazard):
        usual = {"rate": 1, "years": [1], "thresholds": [0.5], "samples": 256, "contours": [0.3]}
        content = {
            "workdir": "out",
            "runs": {"design": "design.csv", "stack": "runs.nc", "variable": "depth", "crs": CRS},
            "model": {"form": "product", "transform": "sqrt", "starts": 1},
            "cluster": {"kind": "inline", "tile_cells": 60},
            "hazard": usual
            | {"inputs": {name: {"distribution": "uniform", "low": 0, "high": 1} for name in "ab"}}
            | hazard,
        }
        (self.folder / "study.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in content.items()))
        return pp.run_study(self.folder / "study.toml", stage).summaries

    def values(self, store, name):
        return xr.open_zarr(self.out / f"{store}.zarr", consolidated=False)[name].values.ravel()

    def tiff_at_cells(self):
        with rasterio.open(self.out / "maps" / "probability_1y_above_0.5.tif") as tiff:
            assert tiff.crs.to_epsg() == 32613
            return np.ravel(list(tiff.sample(zip(self.x, self.y, strict=True)))), tiff.res[0]


@pytest.fixture(scope="module", params=KINDS)
def study(request, tmp_path_factory):
    return Study(tmp_path_factory.mktemp(request.param), request.param)


def lon_lat(x, y):
    return np.column_stack(transform(CRS, "EPSG:4326", x, y))


def test_geotiffs_contours_sites_and_regions_lie_where_the_cells_are(study):
    cell = np.argmin(np.hypot(study.x - WEST - 300, study.y - SOUTH - 150))
    x, y = study.x[cell], study.y[cell]
    ring = lon_lat(x + np.array([0.3, 0.5, 0.5, 0.3]), y + np.array([0.1, 0.1, 0.3, 0.1])).tolist()
    (study.folder / "hut.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    found = study.run("hazard", sites={"hut": {"x": x + 0.3, "y": y + 0.1}}, regions={"hut": "hut.geojson"})["hazard"][
        "hazard"
    ]
    chances = study.values("hazard", "probability")
    np.testing.assert_array_equal(study.tiff_at_cells()[0], chances)
    assert found["sites"]["hut"]["position"] == pytest.approx([x, y])
    assert (found["regions"]["hut"]["cells"], found["regions"]["hut"]["modelled_share"]) == (1, pytest.approx(1))
    assert found["regions"]["hut"]["probability"][0][0] == pytest.approx(chances[cell], abs=1e-5)
    (zone,) = json.loads((study.out / "maps" / "contours.geojson").read_text())["features"]
    near = shapely.dwithin(shapely.geometry.shape(zone["geometry"]), shapely.points(lon_lat(study.x, study.y)), 1e-5)
    assert near[chances >= 0.3].all()
    assert near[chances < 0.3].mean() < 0.1


def test_coarse_pixels_hide_no_cell(study):
    study.run("hazard", resolution=50)
    (shown, size), chances = study.tiff_at_cells(), study.values("hazard", "probability")
    assert size == 50
    assert (shown >= chances).all()
    assert shown[study.x > WEST + 350].max() < 0.5 * chances.max()


def test_averages_are_weighted_by_area(study):
    scores, errors = study.run("validate")["validate"]["scores"], study.values("validation", "rmse")
    areas = study.areas
    if areas is None:
        box = shapely.box(study.x.min(), study.y.min(), study.x.max(), study.y.max())
        points = shapely.multipoints(np.column_stack([study.x, study.y]))
        areas = shapely.area(
            shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(points, ordered=True)), box)
        )
    expected, plain = np.sqrt(np.average(errors**2, weights=areas)), np.sqrt(np.mean(errors**2))
    assert abs(scores["rmse"] - expected) < 0.25 * abs(plain - expected)
    assert pp.load(study.out / "model.zarr").validate().scores["rmse"] == pytest.approx(scores["rmse"], rel=1e-5)


def test_a_mesh_gets_a_ugrid_file_a_report_and_no_site_in_its_hole(tmp_path):
    study, (nodes, faces) = Study(tmp_path, "faces"), triangles()
    study.run("report")
    with netCDF4.Dataset(study.out / "maps" / "mesh.nc") as file:
        field = file["probability_1y_above_0.5"]
        topology = file[field.mesh]
        stored = np.column_stack([file[name][:] for name in topology.node_coordinates.split()])
        np.testing.assert_array_equal(stored[file[topology.face_node_connectivity][:]], nodes[faces])
        np.testing.assert_array_equal(field[:], study.values("hazard", "probability"))
        assert (field.location, "UTM zone 13N" in file[field.grid_mapping].wkt) == ("face", True)
    assert "Uncoloured ground" in (study.out / "report.html").read_text()
    with pytest.raises(pp.InputError, match="sites.lake: it lies off the mesh"):
        study.run("hazard", sites={"lake": {"x": WEST + 250, "y": SOUTH + 100}})


@pytest.mark.parametrize("first", [237, 179.55])
def test_longitudes_up_to_360_and_across_the_antimeridian(tmp_path, first):
    lon, lat = first + 0.1 * np.arange(10), np.array([-40, 0, 40.0])
    y = xr.DataArray(
        DESIGN.to_numpy()[:, :1, None] * np.ones((3, 10)) + np.arange(10) / 10,
        {"lat": lat, "lon": lon},
        ["run", "lat", "lon"],
    )
    west = (first + 180) % 360 - 180
    east = (first + 0.7 + 180) % 360 - 180
    ring = [[east - 0.01, -1], [east + 0.01, -1], [east + 0.01, 1], [east - 0.01, -1]]
    (tmp_path / "town.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    places = {"sites": {"port": {"lon": east, "lat": 0}}, "regions": {"town": tmp_path / "town.geojson"}}
    maps = pp.fit(DESIGN, y.assign_attrs(crs="EPSG:4326"), form="product").hazard(
        rate=1, years=1, thresholds=1, inputs=DESIGN, **places
    )
    for kind in ("site", "region"):
        assert maps[f"{kind}_probability"].item() == pytest.approx(maps["probability"][0, 0, 1, 7].item(), abs=1e-6)
    parts = [shapely.Polygon(rings[0]) for rings in contour_polygons(lat, lon, np.ones((3, 10)), [0.5], "EPSG:4326")[0]]
    assert all(part.exterior.is_ccw for part in parts)
    spans = [[west - 0.05, west + 0.95]] if first > 180 else [[179.5, 180], [-180, -179.5]]
    np.testing.assert_allclose(sorted(part.bounds[::2] for part in parts), sorted(spans))


def test_a_zone_round_the_pole_keeps_its_ground():
    axis = np.linspace(-1e6, 1e6, 21)
    values = np.exp(-((np.hypot(*np.meshgrid(axis - 2e4, axis - 3e4)) / 5e5) ** 2))
    zone = shapely.MultiPolygon(
        [(rings[0], rings[1:]) for rings in contour_polygons(axis, axis, values, [0.3], "EPSG:3031")[0]]
    )
    places = transform("EPSG:3031", "EPSG:4326", *(each.ravel() + 1e3 for each in np.meshgrid(axis, axis)))
    clear = np.abs(values.ravel() - 0.3) > 0.02
    assert zone.is_valid
    np.testing.assert_array_equal(shapely.contains_xy(zone, *places)[clear], values.ravel()[clear] > 0.3)


@pytest.mark.parametrize("on", ["face", "node"])
def test_a_mesh_round_the_globe_has_no_seam(on):
    lon, at = -175 + 10 * np.arange(36.0), np.arange(36)
    faces = np.column_stack([at, (at + 1) % 36, (at + 1) % 36 + 36, at + 36])
    mesh = Mesh.of("cell", on, np.tile(lon, 2), np.repeat([-5, 5], 36), faces)
    surface = surface_of(Geometry(("cell",), (36 if on == "face" else 72,), crs="EPSG:4326").on_mesh(mesh))
    assert [surface.cell_at(east, -1) for east in (177, -177, 183)] == ([35] * 3 if on == "face" else [35, 0, 0])
    assert surface.area_factors() == []
    grid = surface_of(Geometry.grid(np.array([-5, 5.0]), 10.0 * at, "EPSG:4326"))
    assert [grid.cell_at(east, -1) for east in (178, -178, 357)] == [18, 18, 0]


def test_without_positions_the_lack_of_gis_output_is_named(project):
    from synthetic import HAZARD

    np.save(project.folder / "y.npy", project.values)
    with pytest.warns(pp.StudyWarning, match="no GIS output.*runs.coordinates"):
        project.write(runs={"files": None, "stack": "y.npy", "crs": None}, hazard=HAZARD).run("hazard")
