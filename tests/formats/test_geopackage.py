"""The GeoPackages that ppgasp writes, as GDAL reads them."""

import sqlite3
from contextlib import closing

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from ppgasp_core.formats.geopackage import write_geopackage

pytestmark = pytest.mark.filterwarnings("error")
SQUARE, LINE = "((1 2, 4 2, 4 3, 1 2))", "(1 2, 4 3)"


def written(folder, texts, crs="EPSG:32613"):
    shapes, count = shapely.to_wkb(shapely.from_wkt(texts), flavor="iso"), len(texts)
    columns = {'say "0.5"': np.r_[np.nan, np.arange(1, count)].astype("float32")}
    write_geopackage(str(folder / "a.gpkg"), shapes, crs, {"name": np.array(["Peña"] * count, object)}, columns)
    return folder / "a.gpkg"


@pytest.mark.parametrize(
    ("texts", "kind", "first"),
    [
        (["POINT (1 2)", None, "POINT EMPTY", "POINT (4 3)"], "Point", None),
        (["POINT Z (1 2 5)", "POINT Z (4 3 5)"], "Point Z", None),
        (["POINT (1 2)", "MULTIPOINT (4 3)", None], "MultiPoint", "MULTIPOINT (1 2)"),
        ([f"LINESTRING {LINE}", f"MULTILINESTRING ({LINE})"], "MultiLineString", f"MULTILINESTRING ({LINE})"),
        ([f"POLYGON {SQUARE}", f"MULTIPOLYGON ({SQUARE})"], "MultiPolygon", f"MULTIPOLYGON ({SQUARE})"),
        (["POINT (1 2)", f"POLYGON {SQUARE}"], "Unknown", None),
        (["POINT (1 2)", "POINT Z (4 3 5)"], "Unknown", None),
        ([f"GEOMETRYCOLLECTION (LINESTRING {LINE})"], "Unknown", None),
    ],
)
def test_shapes_and_columns(tmp_path, texts, kind, first):
    about, _, shapes, (names, values) = pyogrio.raw.read(path := written(tmp_path, texts))
    assert (about["geometry_type"], list(about["fields"])) == (kind, ["name", 'say "0.5"'])
    assert list(shapely.from_wkb(shapes)) == list(shapely.from_wkt([first or texts[0], *texts[1:]]))
    assert set(names) == {"Peña"}
    np.testing.assert_array_equal(values, [np.nan, *range(1, len(texts))])
    assert pyogrio.read_info(path)["total_bounds"] == (1, 2, 4, 3)


@pytest.mark.parametrize("crs", ["EPSG:2271", "ESRI:54009", "IGNF:LAMB93", "+proj=laea +lat_0=12 +lon_0=34 +R=6e6"])
def test_coordinate_systems(tmp_path, crs):
    found = pyogrio.read_info(written(tmp_path, ["POINT (1 2)"], crs))["crs"]
    assert pyproj.Transformer.from_crs(crs, found).transform(1e5, 2e5) == pytest.approx((1e5, 2e5))


def test_no_coordinate_system_is_made_up(tmp_path):
    assert pyogrio.read_info(written(tmp_path, ["POINT (1 2)"], None))["crs"] is None


def test_the_index_finds_places_and_follows_edits(tmp_path):
    path = written(tmp_path, [None, "POINT (10 20)", "POINT (20 10)"])
    assert pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"]
    assert list(pyogrio.raw.read(path, bbox=(9, 19, 11, 21), return_fids=True)[1]) == [2]
    more = shapely.to_wkb([shapely.Point(30, 40)])
    pyogrio.raw.write(path, more, [], [], layer="places", geometry_type="Point", crs="EPSG:32613", append=True)
    with closing(sqlite3.connect(path)) as database:
        database.execute("DELETE FROM places WHERE fid = 2")
        assert sorted(database.execute("SELECT * FROM rtree_places_geom")) == [(3, 20, 20, 10, 10), (4, 30, 30, 40, 40)]
