"""`ppgasp terrain valleys`, against the geometry of a V-shaped valley."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from ppgasp_flows.cli import main
from rasterio.transform import Affine

from ppgasp_core.study import valleys

ROWS, COLUMNS, WIDE, TALL = 60, 81, 10, 15
FALL, LEFT_WALL, RIGHT_WALL = 0.1, 0.5, 0.25
"""Slopes. The stream runs south, so its left is east."""
FOOT = 1200 / 3937
# Each with the middle of the map, and the size of its units in metres, east and north.
SYSTEMS = {
    "EPSG:32613": ((500_000, 2_000_000), (1, 1)),
    "EPSG:2227": ((6_561_667, 2_000_000), (FOOT, FOOT)),
    "EPSG:4326": ((180, 60), (55_800, 111_412)),
}


def from_the_axis(east, north, turn):
    """To the stream's left, and upstream."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    return east * cos + north * sin, north * cos - east * sin


def valley(turn=0):
    east, north = np.meshgrid(WIDE * (np.arange(COLUMNS) - 40), TALL * (ROWS / 2 - 0.5 - np.arange(ROWS)))
    left, up = from_the_axis(east, north, turn)
    return 500 + FALL * up + np.maximum(LEFT_WALL * left, -RIGHT_WALL * left)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(elevation, *more, crs="EPSG:32613", declared=True, out="valleys.geojson"):
        (x, y), (east, north) = SYSTEMS[crs]
        wide, tall = WIDE / east, TALL / north
        place = Affine(wide, 0, x - wide * COLUMNS / 2, 0, -tall, y + tall * ROWS / 2)
        about = {"crs": crs if declared else None, "transform": place, "dtype": "float32", "nodata": -9999}
        with rasterio.open("dem.tif", "w", "GTiff", COLUMNS, ROWS, 1, **about) as tiff:
            tiff.write(np.nan_to_num(elevation, nan=-9999), 1)
        return main(["terrain", "valleys", "dem.tif", "--heights", "12", "31", "--out", out, *more])

    return run


def found(crs="EPSG:32613", turn=0, **wanted):
    """The points of the features with these properties, as GDAL reads them: in metres from the axis and along it."""
    about, _, shapes, columns = pyogrio.raw.read("valleys.geojson")
    table = dict(zip(about["fields"], columns, strict=True))
    shapes = shapely.from_wkb(shapes)[np.all([table[name] == value for name, value in wanted.items()], axis=0)]
    assert shapely.is_valid(shapes).all()
    assert (shapely.length(shapes) < 0.1).all()
    lon, lat = shapely.get_coordinates(shapes).T
    assert (np.abs(lon) <= 180).all()
    (x, y), (east, north) = SYSTEMS[crs]
    across, up = pyproj.Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform(lon % 360, lat)
    return from_the_axis((across - x) * east, (up - y) * north, turn)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "turn", "within"), [("EPSG:32613", 0, 0.05), ("EPSG:2227", 0, 0.05), *((crs, 25, 15) for crs in SYSTEMS)]
)
def test_contours_lie_where_geometry_puts_them(command, crs, turn, within):
    assert command(valley(turn), crs=crs) == 0
    left, up = found(crs, turn, kind="stream")
    np.testing.assert_allclose(left, 0, atol=within)
    assert up[0] > 300
    assert up[-1] < -400
    for height in (12, 31):
        for side, slope in (("left", LEFT_WALL), ("right", -RIGHT_WALL)):
            left, up = found(crs, turn, kind="contour", height=height, side=side)
            np.testing.assert_allclose(left, height / slope, atol=within)
            assert np.ptp(up) > 650
    assert "crs" not in json.loads(Path("valleys.geojson").read_text())


@pytest.mark.slow
def test_the_stream_starts_where_it_drains_the_catchment(command):
    assert command(valley(), "--catchment", "0.3") == 0
    # Water runs obliquely down the walls, so the source lies somewhat below the row that has so much above it.
    assert -150 < found(kind="stream")[1].max() - (450 - 0.3e6 / 810) < 0
    *_, stream = pyogrio.raw.read("valleys.geojson", where="kind = 'stream'", columns=["kind", "catchment_km2"])
    assert 0.5 < stream[1].item() < 0.81 * 0.9


@pytest.mark.slow
def test_water_passes_pits_gaps_and_lakes(command):
    ground = valley()
    ground[12, 40] -= 40
    ground[24:26, 39:42] = np.nan
    ground[36:46] = np.maximum(ground[36:46], ground[36, 40])
    ground[:, :3] = np.nan
    # Neither stretch below the gap drains this much by itself.
    assert command(ground, "--catchment", "0.4") == 0
    assert found(kind="stream")[1].min() < -400
    assert command(ground) == 0
    left, up = found(kind="stream")
    rows = set(np.rint(29.5 - up[np.abs(left) < 5] / TALL))
    assert {11, 12, 13, 23, 26, 50} <= rows
    assert not {24, 25, 41, 42, 43} & rows
    left, up = found(kind="contour", height=12, side="left")
    # Above the level at which the pit spills, and not above its bottom.
    np.testing.assert_allclose(left[np.abs(up - 17.5 * TALL) < 1], (12 - FALL * TALL) / LEFT_WALL, atol=0.05)


@pytest.mark.slow
def test_a_low_wall_has_no_contour_and_a_plain_no_stream(command, capsys):
    ground = valley()
    ground[:, :30] -= 25
    assert command(ground, "--catchment", "0.3", "--heights", "900") == 0
    assert "stands 900 above" in capsys.readouterr().err
    assert found(kind="contour", height=12, side="right")[0].size > 10
    assert found(kind="contour", height=31, side="right")[0].size == 0
    assert command(np.ones((ROWS, COLUMNS))) == 2
    assert "no sloping ground" in capsys.readouterr().err


@pytest.mark.slow
def test_a_dem_without_a_system_takes_one(command):
    assert command(valley(), "--crs", "EPSG:32613", declared=False) == 0
    np.testing.assert_allclose(found(kind="contour", height=12, side="left")[0], 24, atol=0.05)


def test_faults_name_their_cure_and_lose_nothing(command, capsys, tmp_path, monkeypatch):
    (tmp_path / "homes.geojson").write_text(mine := '{"type":"FeatureCollection","features":[]}')

    def refusal(*more, ground=None, **options):
        assert command(valley() if ground is None else ground, *more, **options) == 2
        return capsys.readouterr().err

    assert "did not write it" in refusal(out="homes.geojson")
    assert "valleys.geojson" in refusal(out="dem.tif")
    assert "--crs" in refusal(declared=False)
    assert "above 0" in refusal("--heights", "nan")
    assert "above 0" in refusal("--catchment", "0")
    assert "every cell is no-data" in refusal(ground=valley() * np.nan)
    monkeypatch.setattr(valleys, "machine_memory", lambda: 1e5)
    assert "gdal_translate" in refusal()
    assert (tmp_path / "homes.geojson").read_text() == mine
    assert {path.name for path in tmp_path.iterdir()} == {"homes.geojson", "dem.tif"}
