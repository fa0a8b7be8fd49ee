"""Simulators' own files, written here as their writers do, give the values and places that were written."""

import struct

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import scipy.io

from ppgasp_core import InputError
from ppgasp_core.formats.field import Request
from ppgasp_core.formats.members import companions
from ppgasp_core.formats.readers import open_field, read_table

X, Y = 400010 + 20.0 * np.arange(5), 5200005 + 10.0 * np.arange(4)
EAST, NORTH = (each.ravel() for each in np.meshgrid(X, Y))
TRIANGLES = np.array([[0, 1, 6], [0, 6, 5], [13, 14, 19]])


def depth(x, y):
    """Different at every point, and exact in 32 bits."""
    return (x - 400010) / 80 + (y - 5200005) / 5


DEPTH = depth(EAST, NORTH)
NORTH_UP = DEPTH.reshape(4, 5)[::-1]


def read(path, content=None, **keys):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with open_field(str(path), Request(**keys)) as field:
        return field.values(), field.geometry


def assert_placed(values, geometry, cells=20):
    """Each value is that of its own place."""
    x, y = (geometry.coords[name].set_dims(geometry.sizes).values for name in "xy")
    known = ~np.isnan(values)
    assert known.sum() == cells
    np.testing.assert_allclose(values[known], depth(x, y)[known], atol=1e-6)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


GRIDS = {
    "ash3d": "NCOLS 5\nNROWS 4\nXLLCORNER 400000.\nYLLCORNER 5200000.\nCELLSIZE 20.0 10.0\nNODATA_VALUE -9999.\n"
    + lines(NORTH_UP).replace("\n", "\n\n").replace("0.25", "-9999.000"),
    "grass": "north: 5200040\nsouth: 5200000\neast: 400100\nwest: 400000\nrows: 4\ncols: 5\nmultiplier: 0.5\n"
    + lines(NORTH_UP * 2).replace("0.0 0.5", "0.0 *"),
    "surfer": "DSAA\n5 4\n400010 400090\n5200005 5200035\n0 7\n" + lines(NORTH_UP[::-1]).replace("0.25", "1.70141e38"),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_text_grids(tmp_path, kind):
    assert_placed(*read(tmp_path / "h", GRIDS[kind].replace("\n0.0 ", "\n0.1234-101 ")), cells=19)
    with pytest.raises(InputError, match="cut off"):
        read(tmp_path / "h", GRIDS[kind][:-12])


def test_grass_degrees_across_the_antimeridian(tmp_path):
    head = "north: 10:30S\nsouth: 11:30S\neast: 179:30W\nwest: 179:30E\nrows: 1\ncols: 2\nnull: -1\n"
    values, geometry = read(tmp_path / "h", head + "-1 2\n")
    np.testing.assert_array_equal(values, [[np.nan, 2]])
    assert (list(geometry.axis("x")), list(geometry.axis("y"))) == ([179.75, 180.25], [-11])


def test_fortran_exponents_in_tables_but_not_ranges(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b,c\n0.1234-101,-.25+100,0.5-100\n1,2,3\n")
    assert read_table(str(path)).numbers(["a", "b"])[0].tolist() == [1.234e-102, -2.5e99]
    with pytest.raises(InputError, match="not a number"):
        read_table(str(path)).numbers(["c"])


def fgmax(peaks, ground):
    def real(value, width):
        mantissa, power = f"{abs(value):.10E}".split("E")
        return f"{'-' * bool(value < 0)}0.{mantissa.replace('.', '')}E{int(power) + 1:+03d}".rjust(width)

    def write(x, y, h):
        rest = [-3] * ground + [h] + [77] * (2 * peaks - 1) + [-0.99999e99]
        return real(x, 20) + real(y, 20) + "   3" + "".join(real(value, 20) for value in rest) + "\n"

    return "", write


POINT_TABLES = {
    "h.xyz": ("", "{} {} {}\n".format),
    "h.dat": ("", "{} {} {:.4f}D+00\n".format),
    "h.csv": ("id,Depth,Northing (m),Easting (m),remark\n", "7,{2},{1},{0},good\n".format),
    "german.csv": ("Lauf 3\nx;y;h\n", lambda *row: lines([row], ";").replace(".", ",")),
    "tephra2.out": ("#EAST NORTH ELEV Kg/m^2 [-7->0) [0->7) (percent)\n", "{:.0f} {:.0f} 2500 {:g} -nan 40 \n".format),
    **{f"peaks{peaks}{ground}.txt": fgmax(peaks, ground) for peaks in (1, 2, 5) for ground in (0, 1)},
}


def point_table(name, rows):
    head, write = POINT_TABLES[name]
    return head + "".join(write(EAST[row], NORTH[row], DEPTH[row]) for row in rows)


@pytest.mark.parametrize("name", POINT_TABLES)
def test_points_in_any_order_become_a_grid(tmp_path, name):
    values, geometry = read(tmp_path / name, point_table(name, np.random.default_rng(0).permutation(20)))
    assert (geometry.map_dims, geometry.shape) == (("y", "x"), (4, 5))
    assert_placed(values, geometry)


def test_holes_and_scattered_points(tmp_path):
    values, geometry = read(tmp_path / "h.xyz", point_table("h.xyz", np.delete(range(20), [0, 7, 8])))
    assert geometry.shape == (4, 5)
    assert_placed(values, geometry, cells=17)
    one, other = (read(tmp_path / "h.xyz", point_table("h.xyz", rows)) for rows in ([0, 7, 13, 19], [13, 0, 19, 7]))
    assert one[1].dims == ("point",) and one[0].tolist() == other[0].tolist()
    assert_placed(*other, cells=4)


def test_a_spreadsheet_error_is_no_comment(tmp_path):
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path / "h.csv", "x,y,h\n1,1,1\n#DIV/0!,1,1\n1,2,1\n2,2,1\n")


def test_columns_of_points_can_be_named(tmp_path):
    text = "hoch rechts h u\n" + lines(zip(NORTH, EAST, DEPTH, -DEPTH, strict=True))
    assert_placed(*read(tmp_path / "h.txt", text, coordinates=("rechts", "hoch"), variable="h"))
    assert_placed(*read(tmp_path / "f.txt", point_table("peaks21.txt", range(20)), variable="5"))
    assert np.isnan(read(tmp_path / "f.txt", variable="arrival_time")[0]).all()
    assert (read(tmp_path / "f.txt", variable="B")[0] == -3).all()
    with pytest.raises(InputError, match="cut off"):
        read(tmp_path / "f.txt", point_table("peaks21.txt", range(20))[:-2])


@pytest.mark.parametrize(
    ("head", "keys"),
    [("t,x,y\n", {}), ("x,y,h\n", {"stacked": True}), ("x,y,h\n", {"columns": ("x", "y", "h")}), ("", {})],
)
def test_tables_of_outputs_are_not_points(tmp_path, head, keys):
    rows = [[3, 9, 4], [1, 5, 2], [2, 6, 8]]
    assert read(tmp_path / "h.csv", head + lines(rows, ","), **keys)[0].tolist() == rows


def adcirc(records, sparse=False):
    text = f" run\n {len(records)} 20  0.1000000E+001  1  1 FileFmtVersion:    1050624\n"
    for time, values in records:
        rows = [(node + 1, f"{value:.10E}") for node, value in enumerate(values) if not sparse or value != -99999]
        text += f"  {time:.10E}  7" + f"  {len(rows)} -9.9999000000E+004" * sparse + "\n" + lines(rows)
    return text


@pytest.mark.parametrize("sparse", [False, True])
def test_adcirc_text(tmp_path, sparse):
    (run := tmp_path / "run").mkdir()
    wet = np.where(DEPTH > 0, DEPTH, -99999)
    peaks = adcirc([(9, wet), (9, wet * 0 + 500)], sparse)
    assert read(run / "maxele.63", peaks)[1].dims == ("node",)
    nodes = [(at + 1, EAST[at], NORTH[at], -DEPTH[at]) for at in range(20)]
    elements = [(at + 1, 3, *face + 1) for at, face in enumerate(TRIANGLES)]
    (tmp_path / "fort.14").write_text("bay\n3 20 ! NE, NP\n" + lines(nodes) + lines(elements) + "0 = open boundaries\n")
    values, geometry = read(run / "maxele.63")
    assert_placed(values, geometry, cells=19)
    assert_placed(*read(run / "maxele.63", variable="ground"))
    np.testing.assert_array_equal(geometry.mesh.faces, TRIANGLES)
    assert companions(str(run / "maxele.63")) == [str(tmp_path / "fort.14")]
    series = adcirc([(1, wet * 0 - 99999), (2, wet)], sparse)
    values, geometry = read(run / "fort.63", series)
    assert geometry.axis("time").tolist() == [1, 2] and np.isnan(values[0]).all()
    assert_placed(values[1], geometry.without("time"), cells=19)
    for end in (-5, -40, series.index("  2.0000000000E+00  7")):
        with pytest.raises(InputError, match="cut off"):
            read(run / "fort.63", series[:end])


def selafin(order, real, planes):
    def record(code, values):
        content = values if code == "s" else struct.pack(f"{order}{len(values)}{code}", *values)
        return struct.pack(f"{order}i", len(content)) + content + struct.pack(f"{order}i", len(content))

    faces = TRIANGLES if planes == 1 else np.hstack([TRIANGLES, TRIANGLES + 20])
    records = [("s", b"title".ljust(80)), ("i", [2, 0])]
    records += [("s", name.ljust(16) + b"M".ljust(16)) for name in (b"BOTTOM", b"WATER DEPTH")]
    records += [("i", [1, 0, 400000, 5200000, 0, 0, planes * (planes > 1), 0, 0, 1]), ("i", [2020, 1, 1, 0, 0, 0])]
    records += [("i", [3, 20 * planes, faces.shape[1], 1]), ("i", faces.ravel() + 1), ("i", [0] * 20 * planes)]
    records += [(real, np.tile(EAST - 400000, planes)), (real, np.tile(NORTH - 5200000, planes))]
    for time in (0, 60):
        records += [(real, [time]), (real, [-1] * 20 * planes), (real, np.tile(DEPTH * time / 60, planes))]
    return b"".join(record(*each) for each in records)


@pytest.mark.parametrize(("order", "real", "planes"), [(">", "f", 1), ("<", "d", 1), ("<", "f", 2)])
def test_selafin(tmp_path, order, real, planes):
    content = selafin(order, real, planes)
    values, geometry = read(tmp_path / "r", content, variable="water depth")
    assert (geometry.axis("time").tolist(), geometry.units, values[0].any()) == ([0, 60], "m", False)
    assert_placed(values[1], geometry.without("time"), cells=20 * planes)
    np.testing.assert_array_equal(geometry.mesh.faces, TRIANGLES)
    with pytest.raises(InputError, match='variable = "WATER DEPTH"'):
        read(tmp_path / "r")
    for end in (-4, 300):
        with pytest.raises(InputError, match="cut off"):
            read(tmp_path / "r", content[:end], variable="BOTTOM")


def save_hdf5_mat(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_hdf5_mat])
def test_matlab(tmp_path, save):
    path, runs = tmp_path / "h.mat", np.arange(60.0).reshape(3, 4, 5)
    save(path, {"h": runs, "dt": 0.5})
    np.testing.assert_array_equal(read(path, stacked=True)[0], runs)
    save(path, {"h": np.dstack([NORTH_UP] * 3), "x": X, "y": Y[::-1], "run": [7, 8, 9]})
    values, geometry = read(path, stacked=True)
    assert geometry.dims == ("y", "x", "run") and geometry.axis("run").tolist() == [7, 8, 9]
    assert_placed(values, geometry, cells=60)
    x, y = np.meshgrid(X, Y, indexing="ij")
    for arrays in ({"h": depth(x, y), "X": x, "Y": y}, {"h": DEPTH, "x": EAST, "y": NORTH}):
        save(path, arrays)
        assert_placed(*read(path))
    with pytest.raises(InputError, match="cut off"):
        read(path, path.read_bytes()[:-30])


def write_raster(path, driver, axes=(20, 0, 0, -20)):
    place = rasterio.Affine(*axes[:2], 400000, *axes[2:], 5200040)
    values = depth(*np.reshape(rasterio.transform.xy(place, *np.divmod(np.arange(20), 5)), (2, 4, 5)))
    with rasterio.open("", "w+", "MEM", 5, 4, 1, "EPSG:32632", place, "float32") as raster:
        raster.write(values, 1)
        rasterio.shutil.copy(raster, path, driver=driver)


@pytest.mark.parametrize(
    ("driver", "name", "header"),
    [
        ("ENVI", "h.dat", "h.hdr"),
        ("EHdr", "h.bil", "h.hdr"),
        ("RST", "h.rst", "h.rdc"),
        ("GS7BG", "h.grd", None),
        ("GPKG", "h.gpkg", None),
        ("PCRaster", "h.map", None),
    ],
)
def test_other_rasters(tmp_path, driver, name, header):
    write_raster(path := tmp_path / name, driver)
    assert_placed(*read(path))
    assert header is None or str(tmp_path / header) in companions(str(path))
    with pytest.raises(InputError, match="cut off"):
        read(path, path.read_bytes()[:-8])


def test_a_rotated_raster(tmp_path):
    write_raster(tmp_path / "h.tif", "GTiff", (16, 6, 12, -8))
    assert_placed(*read(tmp_path / "h.tif"))


def test_gdal_opens_no_other_file(tmp_path):
    write_raster(tmp_path / "h.tif", "GTiff")
    pointer = (
        '<VRTDataset rasterXSize="5" rasterYSize="4"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{tmp_path}/h.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    for name in ("p.vrt", "p.tif"):
        with pytest.raises(InputError, match="gdal_translate"):
            read(tmp_path / name, pointer)
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{tmp_path}/p.vrt</MDI></Metadata>'
    (tmp_path / "h.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    with pytest.raises(InputError, match="names another file"):
        read(tmp_path / "h.tif")
    (tmp_path / "h.tif.msk").write_text(pointer)
    with pytest.raises(InputError, match="not a TIFF"):
        read(tmp_path / "h.tif")


@pytest.mark.parametrize(
    "content", [bytes(range(256)), "<VTKFile>\n1 2\n3 4\n", "MESH2D\nE3T 1 1 2 3\nND 1 0 0\nND 2 1 0\n"]
)
def test_an_unknown_format_is_called_that(tmp_path, content):
    with pytest.raises(InputError, match=r"unknown format.*Selafin"):
        read(tmp_path / "result", content)
