"""From users' files of places to cells, and from results back to files."""

import csv
import json
import sqlite3
import struct
import sys
import zipfile
from contextlib import closing

import fsspec
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.transform import xy
from rasterio.warp import transform
from surfaces import KINDS, ORIGIN, cells_of, ground
from synthetic import CRS

from ppgasp_core.emulator.places import from_raster
from ppgasp_core.emulator.places.finding import find_places, place_files
from ppgasp_core.errors import InputError
from ppgasp_core.geometry import Geometry
from ppgasp_core.hazard.settings import HazardSettings
from ppgasp_core.study.exposure_files import write_exposure
from ppgasp_core.surface.cells import surface_of

GRID, CELLS = ground("even")
X, Y = ORIGIN
NAMES, PEOPLE = ["007", "=Peña()", "2020/01/02"], [3, 0, 12.5]
AREAS = np.array(
    [
        shapely.box(X + 12, Y + 12, X + 68, Y + 58) - shapely.box(X + 28, Y + 18, X + 52, Y + 52),
        shapely.box(X + 81, Y + 1, X + 83, Y + 3) | shapely.box(X + 101, Y + 81, X + 103, Y + 83),
        shapely.box(X + 115, Y + 42, X + 135, Y + 44),
    ]
)


def places(geometry=GRID, **keys):
    return find_places(HazardSettings(rate=1, years=1, thresholds=1, inputs={"a": 1}, **keys), geometry, False)


def layer_of(path, geometry=GRID, **keys):
    return places(geometry, exposure={"town": {"file": str(path), **keys}}).exposure["town"]


def moved(shapes, source=CRS, target="EPSG:4326"):
    return shapely.transform(shapes, lambda points: np.column_stack(transform(source, target, *points.T)))


def save(path, shapes=AREAS, crs=CRS, columns=None, **options):
    columns = columns or {"Name": np.array(NAMES, object), "people": np.array(PEOPLE)}
    kind = "Unknown" if path.suffix != ".shp" else "Polygon" + " Z" * shapes[0].has_z
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [*columns.values()], [*columns], crs=crs, geometry_type=kind, **options
    )
    return path


def geojson(path, geometries, properties=None):
    rows = zip(geometries, properties or [None] * len(geometries), strict=True)
    features = [{"type": "Feature", "geometry": shape, "properties": own} for shape, own in rows]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def saved_as(form, folder):
    if form in ("geojson", "gpkg"):
        return save(folder / f"a.{form}").rename(folder / f"a!b.{form}")
    if form == "degrees":
        return save(folder / "a.geojson", shapely.force_3d(moved(AREAS), 5), "EPSG:4326", RFC7946="YES")
    if form == "mercator":
        return save(folder / "a.gpkg", moved(AREAS, CRS, "EPSG:3857"), "EPSG:3857")
    path = save(folder / "a.shp", shapely.force_3d(AREAS, 5), encoding="cp850" if form == "cp850" else "UTF-8")
    parts = sorted(folder.iterdir())
    if form == "zip":
        with zipfile.ZipFile(path := folder / "all.zip", "w") as archive:
            for part in parts:
                archive.write(part, f"town/{part.name}")
                archive.writestr(f"__MACOSX/town/._{part.name}", "")
    if form == "no cpg":
        (folder / "a.cpg").unlink()
    if form == "capitals":
        path = [part.rename(folder / part.name.upper()) for part in parts][-2]
    if form == "remote":
        for part in parts:
            fsspec.filesystem("memory").pipe_file(f"{folder}/{part.name}", part.read_bytes())
        return f"memory://{path}"
    return path


@pytest.mark.parametrize(
    "form", ["geojson", "gpkg", "degrees", "mercator", "cp850", "zip", "no cpg", "capitals", "remote"]
)
def test_every_format_gives_the_same_places(tmp_path, form):
    path, expected = saved_as(form, tmp_path), shapely.intersects(AREAS[:, None], CELLS)
    layer = layer_of(path, weight="PEOPLE")
    assert (layer.names, layer.weights.tolist(), layer.weight_name, layer.warnings) == (NAMES, PEOPLE, "people", [])
    np.testing.assert_array_equal(cells_of(layer.cover, 108), expected)
    np.testing.assert_allclose(layer.share_on_map, [1, 1, 0.25], atol=2e-3)
    assert shapely.contains_xy(AREAS, *layer.positions.T).all()
    np.testing.assert_array_equal(cells_of(places(regions={"all": str(path)}).regions.cover, 108)[0], expected.any(0))
    if form in ("cp850", "capitals", "remote"):
        assert sorted(name[-3:].lower() for name in place_files(str(path))) == ["cpg", "dbf", "prj", "shp", "shx"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_of_a_table_is_the_cell_of_a_site(tmp_path, kind):
    (geometry, cells), points = ground(kind), ORIGIN + np.array([[21.5, 33.25], [88.5, 61.5]])
    lon, lat = transform(CRS, "EPSG:4326", *points.T)
    rows = "".join(f"Peña {at};{lat[at]:.9f};{lon[at]:.9f}\n" for at in range(2)) + "far;0,5;0,5\nlost;;\n#3;1;1\n"
    (tmp_path / "a.csv").write_text("ID;Latitude;Longitude\n" + rows.replace(".", ","), encoding="utf-16")
    sites = {str(at): {"lon": lon[at], "lat": lat[at]} for at in range(2)}
    found = places(geometry, sites=sites, exposure={"a": str(tmp_path / "a.csv")})
    layer, expected = found.exposure["a"], shapely.contains_xy(cells[:, None], *points.T).argmax(axis=0).tolist()
    assert [np.ravel_multi_index(index, geometry.shape) for index in found.sites.values()] == expected
    assert (layer.cover.start.tolist(), layer.share_on_map.tolist()) == (expected, [1, 1, 0, 0])
    assert layer.names == ["Peña 0", "Peña 1", "far", "lost"]
    assert "line 6 starts with #" in layer.warnings[0] and "no position for line 5" in layer.warnings[1]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("x,y\n2000010,500010", {}, "seem swapped"),
        ("lon,lat\n18.089,-104.9995", {}, "seem swapped"),
        ("x,y\n-104.9995,18.089", {}, 'Set crs = "EPSG:4326"'),
        ("lon,lat\n500010,2000010", {}, "not a longitude and a latitude"),
        ("x,y\n500010,2000010", {"crs": "EPSG:32614"}, "nothing in it lies on the runs' cells"),
        ("a,b\n500010,2000010", {}, "Call two of them x and y"),
        ("x,y,n\n500010,2000010,1\n500010,2000010,", {"weight": "n"}, "holds nothing in line 3"),
        ("x,y,n\n500010,2000010,1\n500010,2000010,-2", {"weight": "n"}, "holds '-2' in line 3"),
        ("x,y,n\n500010,2000010,1\n500010,2000010,few", {"weight": "n"}, "holds 'few' in line 3"),
        ("x,y,people\n500010,2000010,1", {"weight": "peple"}, "Did you mean 'people'"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, table, keys, message):
    (tmp_path / "a.csv").write_text(table + "\n")
    with pytest.raises(InputError, match=f"^hazard.exposure.town: .*a.csv: .*{message}"):
        layer_of(tmp_path / "a.csv", **keys)


def test_layers_and_damaged_files(tmp_path):
    path = save(tmp_path / "a.gpkg", layer="houses")
    save(path, AREAS[:1], columns={"people": np.array([np.nan])}, layer="schools")
    assert layer_of(path, layer="houses").names == NAMES
    for keys, message in [
        ({}, "several layers: houses, schools"),
        ({"layer": "schools", "weight": "people"}, "holds nothing in feature 1"),
        ({"layer": "houses", "crs": "EPSG:4326"}, "states the coordinate system EPSG:32613"),
    ]:
        with pytest.raises(InputError, match=message):
            layer_of(path, **keys)
    shapefile = save(tmp_path / "a.shp")
    for part in (shapefile, tmp_path / "a.dbf"):
        whole = part.read_bytes()
        part.write_bytes(whole[:-20])
        with pytest.raises(InputError, match=f"{part.suffix} is cut off"):
            layer_of(shapefile)
        part.write_bytes(whole)
    (tmp_path / "a.prj").unlink()
    assert "states no coordinate system" in layer_of(shapefile, weight="people").warnings[0]


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_a_file_that_names_another_is_not_followed(tmp_path, suffix):
    source = f"<SrcDataSource>{save(tmp_path / 'other.gpkg')}</SrcDataSource>"
    path = tmp_path / f"a.{suffix}"
    path.write_text(f'<OGRVRTDataSource><OGRVRTLayer name="other">{source}</OGRVRTLayer></OGRVRTDataSource>')
    assert len(pyogrio.raw.read(path)[2]) == 3
    with pytest.raises(InputError, match="it is not a|unknown format"):
        layer_of(path)


def test_untidy_features_keep_their_rows(tmp_path):
    corners = ORIGIN + np.array([[2, 4], [38, 37], [38, 3], [2, 37]])
    bow, road = shapely.Polygon(corners), shapely.LineString(corners[:2])
    drawn = [shapely.geometry.mapping(each) for each in moved([bow, road])]
    shapes = [
        drawn[0],
        None,
        {"type": "Polygon", "coordinates": []},
        {"type": "GeometryCollection", "geometries": drawn[1:]},
    ]
    rows = [{"name": "a", "Population": 1}, {"name": "a"}, None, {"name": 4}]
    layer = layer_of(geojson(tmp_path / "a.geojson", shapes, rows))
    expected = shapely.intersects(np.array([shapely.make_valid(bow), None, None, road])[:, None], CELLS)
    np.testing.assert_array_equal(cells_of(layer.cover, 108), expected)
    assert layer.names == ["a", "a", "unnamed 3", "4"]
    told = ["no name for feature 3", "called 'a'", "weight = 'Population'", "feature 2, 3, so no", "feature 1 crosses"]
    assert all(words in warning for words, warning in zip(told, layer.warnings, strict=True))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32660"])
def test_an_island_across_the_antimeridian(tmp_path, crs):
    geometry = Geometry.grid(np.array([10.05, 10.15]), 179.55 + 0.1 * np.arange(10), "EPSG:4326")
    island = shapely.Polygon([[179.88, 10.02], [-179.88, 10.02], [-179.88, 10.08], [179.88, 10.08]])
    path = save(tmp_path / "a.gpkg", moved(np.array([island]), "EPSG:4326", crs), crs, {"n": np.ones(1)})
    layer = layer_of(path, geometry)
    assert (layer.cover.start.tolist(), layer.cover.stop.tolist(), layer.share_on_map[0]) == ([3], [7], 1)


def test_countries_on_the_far_side_of_the_globe_do_not_hold_the_map(tmp_path):
    boxes = [(60, -30, 90, 30), (-118, 14, -86, 33), (-30, -10, 0, 10), (-180, -90, 180, 90)]
    shapes = [shapely.geometry.mapping(shapely.box(*box)) for box in boxes]
    layer = layer_of(geojson(tmp_path / "a.geojson", shapes[:3]))
    assert cells_of(layer.cover, 108).sum(axis=1).tolist() == [0, 108, 0]
    with pytest.raises(InputError, match="feature 4 reaches beyond"):
        layer_of(geojson(tmp_path / "a.geojson", shapes))


def test_a_district_round_the_pole_is_refused(tmp_path):
    geometry = Geometry.grid(np.array([-85.0, -80]), 10.0 * np.arange(36), "EPSG:4326")
    path = save(tmp_path / "a.gpkg", np.array([shapely.Point(1, 2).buffer(1e6)]), "EPSG:3031", {"n": np.ones(1)})
    with pytest.raises(InputError, match="round a pole"):
        layer_of(path, geometry)


def raster(path, values, place, crs=CRS):
    height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, place, "float32", -9999) as file:
        file.write(values, 1)
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pixels", ["coarse", "fine", "turned"])
def test_a_raster_gives_each_cell_its_share_of_each_pixel(tmp_path, monkeypatch, kind, pixels):
    monkeypatch.setattr(from_raster, "_WINDOW_SIDE", 16)
    (geometry, cells), ((lon,), (lat,)) = ground(kind), transform(CRS, "EPSG:4326", [X - 60], [Y + 130])
    side, crs, place = {
        "coarse": (6, "EPSG:4326", rasterio.Affine(4e-4, 0, lon + 360, 0, -4e-4, lat)),
        "fine": (30, CRS, rasterio.Affine(3.7, 0, X + 50, 0, -3.1, Y + 70)),
        "turned": (8, CRS, rasterio.Affine(20, 6, X - 40, 6, -20, Y + 90)),
    }[pixels]
    values = np.random.default_rng(0).choice([0, -9999, 1, 20, 300], (side, side))
    layer = layer_of(raster(tmp_path / "a.tif", values, place, crs), geometry)
    rows, columns = np.nonzero(values > 0)
    corners = [xy(place, rows, columns, offset=corner) for corner in ("ul", "ur", "lr", "ll")]
    shapes = moved(shapely.polygons(np.transpose(corners, (2, 0, 1))), crs, CRS)
    density, (pixel, cell) = values[values > 0] / shapely.area(shapes), shapely.STRtree(cells).query(shapes)
    expected = np.bincount(cell, density[pixel] * shapely.area(shapes[pixel] & cells[cell]), len(cells))
    np.testing.assert_allclose(layer.weights @ cells_of(layer.cover, len(cells)), expected, atol=2e-3)
    in_bounds = density @ shapely.area(shapes & shapely.box(*surface_of(geometry).bounds()))
    assert (layer.names, layer.weights.sum() + layer.off_map) == (None, pytest.approx(in_bounds, rel=1e-5))


def test_a_raster_whose_longitudes_wrap(tmp_path):
    people = xr.DataArray([[1.0, 2, 3, 4]] * 2, {"lat": [0.5, 1.5], "lon": [178.5, 179.5, -179.5, -178.5]})
    people.rename("people").to_netcdf(tmp_path / "a.nc")
    layer = layer_of(tmp_path / "a.nc", Geometry.grid(np.array([0.5, 1.5]), np.array([179.0, 181]), "EPSG:4326"))
    np.testing.assert_allclose(layer.weights, [3, 7, 3, 7])


def test_a_raster_with_undeclared_gaps_is_refused(tmp_path):
    path = raster(tmp_path / "a.tif", np.array([[1, -200], [1, 1]]), rasterio.Affine(50, 0, X, 0, -50, Y + 90))
    with pytest.raises(InputError, match="holds -200, which is no amount"):
        layer_of(path)


def results(thresholds):
    chances = np.random.default_rng(0).random((2, len(thresholds), 3), "float32") ** 9 * np.float32([1, 0, np.nan])
    variables = {
        "modelled_share": ("place", [1, 1, 0.0]),
        "probability": (("years", "threshold", "place"), chances),
        "source_share": (("source", "threshold", "place"), chances),
    }
    return xr.Dataset(variables, {"years": [1.0, 10], "threshold": thresholds, "source": ["=dome", "Dome"]})


def test_results_are_written_beside_names_and_shapes(tmp_path):
    layer, table = layer_of(save(tmp_path / "a.gpkg", moved(AREAS), "EPSG:4326"), weight="people"), results([0.5, 2])
    for folder in ("one", "two"):
        write_exposure(str(tmp_path / folder), {"../town": layer}, {"../town": table})
    assert (tmp_path / "one/town.gpkg").read_bytes() == (tmp_path / "two/town.gpkg").read_bytes()
    column, expected = "probability_10y_above_0.5", table["probability"].values[1, 0]
    rows = list(csv.DictReader((tmp_path / "one/town.csv").read_text("utf-8").splitlines()))
    assert [row["name"] for row in rows] == ["007", "'=Peña()", "2020/01/02"]
    assert [float(rows[0][column]), rows[1][column], rows[2][column]] == [pytest.approx(expected[0], 1e-6), "0", ""]
    with closing(sqlite3.connect(tmp_path / "one/town.gpkg")) as database:
        names, weights, chances, blobs = zip(
            *database.execute(f'SELECT name, weight, "{column}", geom FROM places'), strict=True
        )
    assert (list(names), list(weights), chances) == (NAMES, PEOPLE, (float(rows[0][column]), 0, None))
    # GeoPackage puts its system and an envelope before the WKB.
    assert {struct.unpack("<i", blob[4:8]) for blob in blobs} == {(4326,)}
    assert shapely.equals(shapely.from_wkb([blob[40:] for blob in blobs]), moved(AREAS)).all()


def test_only_geopackages_and_shapefiles_need_the_gis_extra(tmp_path, monkeypatch):
    drawn, *others = (save(tmp_path / f"a.{form}") for form in ("geojson", "gpkg", "shp"))
    for module in ("pyogrio", "pyogrio.raw"):
        monkeypatch.setitem(sys.modules, module, None)
    write_exposure(str(tmp_path), {"town": layer_of(drawn)}, {"town": results([1.0])})
    assert [path.name for path in tmp_path.glob("town.*")] == ["town.csv"]
    for path in others:
        with pytest.raises(InputError, match=rf'hazard.exposure.town: .*{path.name}: .* pip install "\.\[gis\]"'):
            layer_of(path)
        with pytest.raises(InputError, match="hazard.regions.town: .* 'gis' extra"):
            places(regions={"town": str(path)})


def test_more_maps_than_a_layer_has_columns(tmp_path):
    write_exposure(str(tmp_path), {"b": layer_of(save(tmp_path / "a.gpkg"))}, {"b": results(np.arange(510.0))})
    layers = [pyogrio.read_info(tmp_path / "b.gpkg", name)["fields"] for name in ("places", "places_2")]
    assert [*layers[0], *layers[1][4:]] == (tmp_path / "b.csv").read_text("utf-8").partition("\n")[0].split(",")
