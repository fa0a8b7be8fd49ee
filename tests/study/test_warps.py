"""`ppgasp terrain warp`, from file to files."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from ppgasp_flows.cli import main
from rasterio.transform import Affine

from ppgasp_core.formats import maps
from ppgasp_core.study import warps

ROWS, COLUMNS = np.mgrid[:60, :80].astype("float32")
UTM = Affine(10, 0, 640_000, 0, -10, 2_160_000)


def save(path, heights, crs="EPSG:32613", place=UTM, nodata=None):
    profile = {"height": 60, "width": 80, "count": 1, "dtype": heights.dtype, "nodata": nodata}
    with rasterio.open(path, "w", crs=crs, transform=place, **profile) as target:
        target.write(heights, 1)
    return path


def warp(dem, out, *options):
    usual = ["--count", "1", "--shift", "25", "--spacing", "90"]
    return main(["terrain", "warp", str(dem), "--out", str(out), *usual, *map(str, options)])


def terrains(out):
    found = []
    for path in sorted(out.iterdir()):
        with rasterio.open(path) as written:
            found.append(written.read(1))
    return np.array(found)


@pytest.mark.parametrize(
    ("crs", "place", "tall", "wide"),
    [
        ("EPSG:2227", Affine(30, 0, 6e6, 0, -40, 2e6), 12.19, 9.14),
        pytest.param("EPSG:4326", Affine(1e-4, 0, 10, 0, -1e-4, 60), 11.14, 5.58, marks=pytest.mark.slow),
        pytest.param("EPSG:3857", Affine(20, 0, 0, 0, -20, 8.4e6), 10, 10, marks=pytest.mark.slow),
    ],
)
def test_ramps_move_by_the_shift_in_metres(tmp_path, crs, place, tall, wide):
    squares = []
    for name, ramp in (("south", ROWS * tall), ("east", COLUMNS * wide)):
        dem = save(tmp_path / f"{name}.tif", ramp, crs, place)
        assert warp(dem, tmp_path / name, "--count", 40, "--spacing", 70) == 0
        moved = terrains(tmp_path / name) - ramp
        assert not moved[:, [0, -1]].any() and not moved[:, :, [0, -1]].any()
        squares.append(np.mean(moved[:, 15:45, 20:60] ** 2))
    assert np.sqrt(sum(squares)) == pytest.approx(25, rel=0.08)
    assert squares[0] == pytest.approx(squares[1], rel=0.4)
    with rasterio.open(tmp_path / "east/terrain-000.tif") as written:
        assert written.crs == crs and written.transform.almost_equals(place, 1e-8)


@pytest.mark.parametrize(
    ("marker", "declared"), [(-9999, True), (-9999, False), pytest.param(0, True, marks=pytest.mark.slow)]
)
def test_gaps_stay_and_do_not_smear(tmp_path, capsys, marker, declared):
    gaps = (np.hypot(ROWS - 30, COLUMNS - 40) < 9) | (ROWS * COLUMNS % 17 == 3)
    dem = save(tmp_path / "dem.tif", np.where(gaps, marker, 700).astype("int16"), nodata=marker if declared else None)
    if not (declared and marker):
        assert warp(dem, tmp_path / "first") == (0 if declared else 2)
        assert "--nodata" in capsys.readouterr().err
    assert warp(dem, tmp_path / "out", *([] if declared and marker else [f"--nodata={marker}"])) == 0
    np.testing.assert_array_equal(terrains(tmp_path / "out")[0], np.where(gaps, np.nan, 700))


def test_a_terrain_depends_on_its_number_and_seed_but_not_on_count_windows_or_format(tmp_path, monkeypatch):
    heights = 100 * np.sin(ROWS / 5) * np.cos(COLUMNS / 7)
    dem, error = save(tmp_path / "dem.tif", heights), ("--error", 2)
    warp(dem, tmp_path / "three", "--count", 3, *error)
    warp(dem, tmp_path / "other", "--seed", 1, *error)
    coords = {"y": 2_159_995 - 10 * ROWS[::-1, 0], "x": 640_005 + 10 * COLUMNS[0]}
    xr.DataArray(heights[::-1], coords, name="z").T.to_netcdf(tmp_path / "dem.nc")
    monkeypatch.setattr(warps, "_CELLS_AT_ONCE", 100)
    monkeypatch.setattr(maps, "_CELLS_AT_ONCE", 900)
    warp(tmp_path / "dem.nc", tmp_path / "two", "--count", 2, *error)
    three = terrains(tmp_path / "three")
    np.testing.assert_allclose(terrains(tmp_path / "two"), three[:2], atol=1e-4)
    assert np.std(three - terrains(tmp_path / "other"), axis=(1, 2)).min() > 5 < np.std(three[0] - three[1])


def test_an_error_alone_and_going_on_without_overwriting(tmp_path, capsys):
    dem, out = save(tmp_path / "dem.tif", ROWS), tmp_path / "out"
    options = ("--shift", 0, "--error", 3, "--error-range", 20)
    warp(dem, out, *options)
    first = (out / "terrain-000.tif").stat().st_mtime_ns
    assert warp(dem, out, *options, "--count", 4) == 0
    error = terrains(out) - ROWS
    assert error.std() == pytest.approx(3, rel=0.05)
    assert np.mean(error[:, 2:] * error[:, :-2]) / error.var() == pytest.approx(np.exp(-1), abs=0.05)
    assert warp(dem, out, *options, "--seed", 1) == warp(save(dem, COLUMNS), out, *options) == 2
    (out / "terrain-005.tif").write_text("mine")
    assert warp(save(dem, ROWS), out, *options, "--count", 6) == 2
    assert "terrain-005.tif is in the way" in capsys.readouterr().err
    assert (out / "terrain-005.tif").read_text() == "mine" and not (out / "terrain-004.tif").exists()
    assert (out / "terrain-000.tif").stat().st_mtime_ns == first
    assert warp(dem, dem, *options) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--shift", 38], "Lower it to 36, or raise --spacing to 95."),
        (["--shift", "nan"], "--shift is nan"),
        (["--shift", 0], "would be the same"),
        (["--spacing", 200], "at most 98.33"),
        (["--spacing", 5], "at least 10"),
        (["--count", 0], "1 or more"),
        (["--seed", -1], "--seed is -1"),
        (["--crs", "EPSG:4326"], "do not lie in"),
    ],
)
def test_bad_options_get_their_cure(tmp_path, capsys, options, words):
    assert warp(save(tmp_path / "dem.tif", ROWS), tmp_path / "out", *options) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()
