"""The simulators' NetCDF and HDF5 layouts give the right values in the right places."""

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from ppgasp_core import InputError
from ppgasp_core.runs.settings import SourceSettings
from ppgasp_core.runs.sources import Run, Source, open_mask

# A square, and a triangle on its east side.
NODE_X, NODE_Y = np.array([0.0, 6, 6, 0, 9]), np.array([0.0, 0, 6, 6, 3])
FACES = np.array([[0, 1, 2, 3], [1, 4, 2, -1]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [1, 4, 2]])
VALUES = np.arange(12.0).reshape(3, 4)


def write(path, variables, **attrs):
    """Each variable is (dimensions, values, attributes), and is stored as it is given."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        for dims, values, *_ in variables.values():
            for dim, size in zip(dims.split(), np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
        for name, (dims, values, *more) in variables.items():
            own = dict(*more)
            stored = file.createVariable(name, np.asarray(values).dtype, dims.split(), fill_value=own.pop("fill", None))
            stored.set_auto_maskandscale(False)
            stored[...] = values
            stored.setncatts(own)
    return path


def read(path, **keys):
    source = Source(SourceSettings(design="design.csv", files=str(path), **keys), ())
    run = Run("1", str(path), None, "")
    with source.open(run.path) as opened:
        field = source.one_run(opened, run)
        return field.values(), source.describe(run).geometry, field.notes


def positions(geometry):
    return [geometry.coords[name].set_dims(geometry.sizes).values for name in reversed(geometry.position_names)]


@pytest.mark.parametrize(("start", "fill", "turned"), [(0, -1, False), (1, 0, True), (1, -999, False), (0, 99, True)])
def test_ugrid_faces(tmp_path, start, fill, turned):
    faces = np.where(FACES < 0, fill, FACES + start).astype("i4")
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "corners"}
    variables = {
        "mesh": ("", 0, topology),
        "nx": ("node", NODE_X, {"units": "km"}),
        "ny": ("node", NODE_Y, {"units": "km"}),
        "corners": (
            *(("four face", faces.T) if turned else ("face four", faces)),
            {"start_index": start, "fill": fill},
        ),
        "system": ("", 0, {"epsg": 28992, "grid_mapping_name": "Unknown projected"}),
        "h": ("timemax face", [[1.0, 2]]),
    }
    values, geometry, _ = read(write(tmp_path / "map.nc", variables), variable="h")
    assert (values.tolist(), geometry.crs, geometry.mesh.on) == ([[1, 2]], "EPSG:28992", "face")
    np.testing.assert_array_equal(geometry.mesh.faces, FACES)
    np.testing.assert_array_equal(geometry.mesh.x, 1000 * NODE_X)
    np.testing.assert_array_equal(positions(geometry), [[[3000, 7000]], [[3000, 3000]]])
    with pytest.raises(InputError, match="EPSG:28992, but crs says"):
        read(tmp_path / "map.nc", variable="h", crs="EPSG:32631")


def test_cells_with_their_own_corners(tmp_path):
    x, y = (np.where(FACES < 0, -999, nodes[FACES]) for nodes in (NODE_X, NODE_Y))
    variables = {
        "xcc": ("cell", [3.0, 7], {"standard_name": "projection_x_coordinate", "bounds": "xs"}),
        "ycc": ("cell", [3.0, 3], {"standard_name": "projection_y_coordinate", "bounds": "ys"}),
        "xs": ("cell four", x, {"fill": -999}),
        "ys": ("cell four", y, {"fill": -999}),
        "h": ("cell", [1.0, 2], {"coordinates": "xcc ycc"}),
    }
    mesh = read(write(tmp_path / "map.nc", variables))[1].mesh
    np.testing.assert_array_equal(np.where(mesh.faces < 0, -999, mesh.x[mesh.faces]), x)


def test_adcirc(tmp_path):
    variables = {
        "x": ("node", NODE_X + 280, {"units": "degrees_east"}),
        "y": ("node", NODE_Y, {"units": "degrees_north"}),
        "element": ("nele nvertex", TRIANGLES + 1),
        "nvel": ("", 4),
        "nbvv": ("nvel", [1, 2, 3, 4]),
        "depth": ("node", [5.0, 2, -1, -3, -4], {"standard_name": "depth below geoid"}),
        "zeta_max": ("node", [2.0, 2, 2, -99999, -99999], {"fill": -99999}),
    }
    path = write(tmp_path / "maxele.63.nc", variables)
    values, geometry, _ = read(path, variable="zeta_max", ground="depth")
    assert (values.tolist(), geometry.crs, geometry.mesh.on) == ([7, 4, 1, 0, 0], "EPSG:4326", "node")
    np.testing.assert_array_equal(geometry.mesh.faces, TRIANGLES)
    np.testing.assert_array_equal(positions(geometry), [NODE_X + 280, NODE_Y])
    _, geometry, notes = read(path, variable="zeta_max", crs="EPSG:4269")
    assert (geometry.crs, notes) == ("EPSG:4269", ())
    assert "Check crs" in read(path, variable="zeta_max", crs="EPSG:32618")[2][0]
    assert read(write(path, variables, ics=1), variable="zeta_max")[1].crs is None


def test_anuga(tmp_path):
    variables = {
        "x": ("number_of_points", np.float32(NODE_X + 0.125)),
        "y": ("number_of_points", np.float32(NODE_Y + 0.125)),
        "volumes": ("number_of_volumes number_of_vertices", TRIANGLES),
        "stage": ("number_of_timesteps number_of_points", [[1.0, 1, 2, 3, 4], [2, 2, 2, 3, 4]]),
        "elevation": ("number_of_points", [0.0, 1, 2, 3, 4]),
    }
    attrs = {"xllcorner": 308000.0, "yllcorner": 6189000.0, "zone": 56, "projection": "UTM"}
    keys = {"variable": "stage", "ground": "elevation", "reduce": {"time": "max"}}
    values, geometry, notes = read(write(tmp_path / "r.sww", variables, **attrs), **keys)
    assert (values.tolist(), geometry.crs) == ([2, 1, 0, 0, 0], "EPSG:32756") and "hemisphere" in notes[0]
    for found in (positions(geometry), (geometry.mesh.x, geometry.mesh.y)):
        np.testing.assert_array_equal(found, [NODE_X + 308000.125, NODE_Y + 6189000.125])
    assert read(tmp_path / "r.sww", crs="EPSG:32656", **keys)[2] == ()
    assert read(write(tmp_path / "r.sww", variables, hemisphere="northern", **attrs), **keys)[1].crs == "EPSG:32656"


def test_hecras_joins_its_areas_without_ghost_cells(tmp_path):
    path, base = tmp_path / "m.p01.hdf", "Results/Unsteady/Output/Output Blocks/Base Output"
    with h5py.File(path, "w") as file:
        file.attrs["Projection"] = np.bytes_(pyproj.CRS(2271).to_wkt("WKT1_ESRI"))
        file[f"{base}/Unsteady Time Series/Time"] = [0.0, 1]
        for area, shift in (("a", 0), ("b", 100)):
            cells = file.create_group(f"Geometry/2D Flow Areas/{area}")
            cells["Cells Center Coordinate"] = np.array([[3.0, 3], [7, 3], [3, 0]]) + shift
            cells["FacePoints Coordinate"] = np.c_[NODE_X, NODE_Y] + shift
            cells["Cells FacePoint Indexes"] = np.r_[FACES, [[0, 1, -1, -1]]]
            cells["Cells Minimum Elevation"] = [10, 12, np.nan]
            peak = f"{base}/Summary Output/2D Flow Areas/{area}/Maximum Water Surface"
            file[peak] = [[11.0 + shift, 12, 0], [0.5, 0.5, 0]]
            file[peak].attrs["Row 0:  WSEL"] = np.bytes_("Feet   ")
            file[f"{base}/Unsteady Time Series/2D Flow Areas/{area}/Water Surface"] = [[10.0, 12, 0], [13, 12, 0]]
    values, geometry, _ = read(path)
    assert (values.tolist(), geometry.crs, geometry.units) == ([11, 12, 111, 12], "EPSG:2271", "ft")
    np.testing.assert_array_equal(positions(geometry), [[3, 7, 103, 107], [3, 3, 103, 103]])
    np.testing.assert_array_equal(geometry.mesh.centres(), positions(geometry))
    assert read(path, variable="b/Maximum Water Surface")[0].tolist() == [111, 12]
    keys = {"variable": "Water Surface", "ground": "Cells Minimum Elevation", "reduce": {"time": "max"}}
    assert read(path, **keys)[0].tolist() == [3, 0, 3, 0]


def test_coordinates_anywhere_in_a_file(tmp_path):
    path, east, north = tmp_path / "r.h5", [5.0, 1, 4, 2], [7.0, 8, 9, 6]
    with h5py.File(path, "w") as file:
        file["out/h"], file["grid/both"] = VALUES, np.c_[east, north]
        file["grid/e"], file["grid/n"], file["grid/columns"], file["grid/rows"] = east, north, [2, 4, 6, 8], [9, 6, 3]
    for names in ("both", ("grid/e", "n")):
        values, geometry, _ = read(path, variable="h", coordinates=names, select={"dim_0": -2})
        np.testing.assert_array_equal([values, *positions(geometry)], [VALUES[1], east, north])
    geometry = read(path, variable="h", coordinates=("columns", "rows"))[1]
    assert geometry.map_dims == geometry.dims == ("rows", "columns")
    with pytest.raises(InputError, match="3 entries, and no index 3"):
        read(path, variable="h", coordinates="both", select={"dim_0": 3})


@pytest.mark.parametrize("angle", [0, 0.01])
def test_two_dimensional_coordinates_become_axes_only_on_an_upright_grid(tmp_path, angle):
    turned = (np.arange(3)[:, None] * 50 + np.arange(4) * 50j) * np.exp(1j * angle)
    x, y = np.float32(turned.real + 318650), np.float32(turned.imag + 5040000)
    system = {"EPSG": "-", "epsg_code": "EPSG:32633"}
    variables = {"x": ("m n", x), "y": ("m n", y), "crs": ("", 0, system), "hmax": ("m n", VALUES)}
    values, geometry, _ = read(write(tmp_path / "sfincs_map.nc", variables))
    assert (geometry.crs, geometry.map_dims) == ("EPSG:32633", None if angle else ("y", "x"))
    np.testing.assert_array_equal([values, *positions(geometry)], [VALUES, x, y])


def test_a_stack_that_repeats_its_mesh_for_each_run(tmp_path):
    one = xr.Dataset({"x": ("node", NODE_X), "y": ("node", NODE_Y), "element": (("nele", "three"), TRIANGLES + 1)})
    xr.concat([one.assign(h=one.x + run) for run in range(3)], "run").to_netcdf(path := str(tmp_path / "all.nc"))
    geometry = Source(SourceSettings(design="design.csv", stack=path), ()).describe(Run("1", path, 1, "")).geometry
    np.testing.assert_array_equal(geometry.mesh.faces, TRIANGLES)


def test_a_mapping_without_wkt_in_kilometres(tmp_path):
    mapping = {key: value for key, value in pyproj.CRS(32633).to_cf().items() if "name" not in key and "wkt" not in key}
    x, y = np.float32(400 + 0.01 * np.arange(4)), np.float32(5000 + 0.01 * np.arange(3))
    variables = {
        "x": ("x", x, {"units": "km"}),
        "y": ("y", y, {"units": "kilometers"}),
        "utm": ("", 0, mapping | {"grid_mapping_name": "transverse_mercator", "false_easting": 500.0}),
        "h": ("y x", VALUES, {"grid_mapping": "utm: x y"}),
    }
    path = write(tmp_path / "r.nc", variables)
    for keys in ({}, {"crs": "EPSG:32633"}):
        _, geometry, notes = read(path, **keys)
        assert geometry.map_dims and not notes
        found = pyproj.Transformer.from_crs(geometry.crs, 32633, always_xy=True).transform(*positions(geometry))
        np.testing.assert_allclose(found, np.meshgrid(x * 1000.0, y * 1000.0), atol=1, rtol=0)
    elsewhere = read(path, crs="EPSG:32632")
    assert "Check crs" in elsewhere[2][0]
    with pytest.raises(InputError, match="its coordinate system"), open_mask(str(path), elsewhere[1]):
        pass


def test_a_rotated_pole(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    variables = {
        "rlon": ("rlon", [0.0, 0.5, 1, 1.5], {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ("rlat", [0.0, 0.5, 1], {"standard_name": "grid_latitude", "units": "degrees"}),
        "pole": ("", 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        "h": ("rlat rlon", VALUES, {"grid_mapping": "pole"}),
    }
    geometry = read(write(tmp_path / "r.nc", variables))[1]
    assert geometry.crs == "EPSG:4326"
    # The rotated prime meridian runs north from a quarter turn below the pole.
    np.testing.assert_allclose(np.array(positions(geometry))[:, :, 0], [[10, 10, 10], [50, 50.5, 51]])


@pytest.mark.parametrize(("corner", "west"), [(1000.0, 5), (1000.0, 1005), (0.0, 5)])
def test_an_origin_is_added_only_to_relative_positions(tmp_path, corner, west):
    xr.DataArray(VALUES, {"y": [5.0, 15, 25], "x": west + 10.0 * np.arange(4)}).to_dataset(name="h").assign_attrs(
        xllcorner=corner, yllcorner=0.0
    ).to_netcdf(tmp_path / "r.nc")
    assert read(tmp_path / "r.nc")[1].axis("x")[0] == corner + 5


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("i2", [-32767, 0, 150], {"scale_factor": 0.01}),
        ("i2", [-5, 0, 150, 900], {"scale_factor": 0.5, "add_offset": 3.0, "valid_range": np.int16([0, 800])}),
        ("i1", [-1, -56, 3, -2], {"_Unsigned": "true", "fill": -1, "valid_max": np.int8(-3), "scale_factor": 2.0}),
        ("u1", [255, 3], {"units": "m"}),
        ("f4", [9.96921e36, 1, -2], {"valid_min": np.float32(0)}),
        ("f8", [-1, -2, -3, 4], {"fill": -1, "missing_value": [-2.0, -3.0]}),
    ],
)
def test_missing_data_as_netcdf4_reads_it(tmp_path, dtype, stored, attrs):
    path = write(tmp_path / "r.nc", {"h": ("cell", np.array(stored, dtype), attrs)})
    with netCDF4.Dataset(path) as file:
        expected = file["h"][:].astype(float).filled(np.nan)
    assert 0 < np.isnan(expected).sum() < len(stored)
    np.testing.assert_allclose(read(path)[0], expected, rtol=1e-7)


@pytest.mark.parametrize("how", ["max", "min", "mean", "sum", "last"])
def test_reductions_skip_dry_steps(tmp_path, monkeypatch, how):
    monkeypatch.setattr("ppgasp_core.formats.field._REDUCED_AT_ONCE", 8)
    series = np.ma.masked_equal([[-9.0, -3, 1, -9], [2, -1, 5, -9], [4, -9, 3, -9]], -9)
    path = write(tmp_path / "r.nc", {"h": ("time cell", series.data, {"fill": -9})})
    expected = series[-1] if how == "last" else getattr(series, how)(axis=0)
    np.testing.assert_allclose(read(path, reduce={"time": how})[0], expected.filled(np.nan))
