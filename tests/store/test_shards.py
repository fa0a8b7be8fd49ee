"""Our shards against Zarr's own reader and writer."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from math import prod

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from servers import LOOPBACK

from ppgasp_core import InputError, geometry
from ppgasp_core.geometry import Geometry, Tiling
from ppgasp_core.store.chunks import codecs
from ppgasp_core.store.cuts import Cut
from ppgasp_core.store.fields import FieldStore, create_store
from ppgasp_core.store.shards import FieldArray

SHAPES = st.lists(st.integers(1, 9), min_size=1, max_size=3).map(tuple)


def stored(path, values, tile_cells, rows, tiles=None):
    tiling = Tiling.with_cells(values.shape[1:], tile_cells)
    small, cuts = (
        xr.Dataset(coords={"run": np.arange(len(values))}),
        {"output": Cut.of_result(tiling, [len(values)], rows)},
    )
    create_store(str(path), "runs", Geometry.unnamed(tiling.shape), tiling, {"output": values.dtype}, small, "", cuts)
    store = FieldStore(str(path))
    with store.writer() as writer:
        for tile in range(len(tiling))[:tiles]:
            writer.write("output", tile, values.reshape(len(values), -1)[:, tiling.cell_range(tile)])
    return store


def patchy(shape, dtype="float32"):
    """With stretches of 0, -0 and NaN."""
    values = np.random.default_rng(prod(shape)).random(prod(shape)).astype(dtype)
    for part, value in zip(np.array_split(values, 5), [0, -0.0, np.nan], strict=False):
        part[:] = value
    return values.reshape(shape)


@pytest.fixture(autouse=True)
def few_groups(monkeypatch):
    monkeypatch.setattr(geometry, "MOST_GROUPS", 3)


@settings(max_examples=25)
@given(SHAPES, st.integers(1, 30), st.integers(1, 4), st.sampled_from(["float32", "float64"]), st.data())
def test_zarr_reads_what_we_write_and_we_what_it_writes(tmp_path_factory, shape, tile_cells, rows, dtype, data):
    folder, values = tmp_path_factory.mktemp("shards"), patchy((3, *shape), dtype)
    store = stored(folder / "ours.zarr", values, tile_cells, rows)
    assert zarr.open_array(folder / "ours.zarr/output")[...].tobytes() == values.tobytes()
    theirs = zarr.create_array(
        folder / "theirs",
        data=values,
        **vars(store.cut("output")),
        compressors=codecs(),
        config={"write_empty_chunks": True},
    )
    index = data.draw(basic_indices(values.shape, allow_newaxis=False))
    for array in (store.array("output"), FieldArray(theirs, str(folder / "theirs"))):
        assert array[...].tobytes() == values.tobytes()
        np.testing.assert_array_equal(array[index], values[index], strict=True)


@given(SHAPES, st.integers(1, 30), st.integers(1, 200), st.data())
def test_groups_and_bands_cover_their_tiles_once_and_in_order(shape, tile_cells, cells, data):
    tiling, numbers = Tiling.with_cells(shape, tile_cells), np.arange(prod(shape)).reshape(shape)
    assert len(tiling.groups()) <= 3
    assert [tile for group in tiling.groups() for tile in group] == list(range(len(tiling)))
    start = data.draw(st.integers(0, len(tiling) - 1))
    tiles = range(start, data.draw(st.integers(start + 1, len(tiling))))
    boxes = [numbers[window].ravel() for _, window in tiling.bands(tiles, cells)]
    assert max(map(len, boxes)) <= max(cells, tiling.tile_cells)
    assert np.concatenate(boxes).tolist() == list(
        range(tiling.cell_range(start).start, tiling.cell_range(tiles[-1]).stop)
    )


def test_constant_tiles_take_little_more_than_their_place_in_the_index(tmp_path):
    values = np.zeros((4, 600, 4000), "float32")
    values[2, 300, 7] = 1
    array = stored(tmp_path / "dry.zarr", values, 16_000, 2).array("output")
    shards = [path for path in (tmp_path / "dry.zarr/output/c").rglob("*") if path.is_file()]
    assert len(shards) == 3
    assert sum(path.stat().st_size for path in shards) < 300 * 16 + 4 * 1000
    assert array.constant((slice(None), slice(0, 300))) == 0
    assert array.constant((slice(None), slice(300, 304))) is None
    np.testing.assert_array_equal(array[...], values)


def test_any_harm_to_a_shard_is_named(tmp_path):
    store = stored(tmp_path / "runs.zarr", patchy((2, 6, 4)), 4, 1)
    shard = tmp_path / "runs.zarr/output/c/0/1/0"
    whole, array = shard.read_bytes(), zarr.open_array(tmp_path / "runs.zarr/output")
    flipped = [whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :] for at in range(len(whole))]
    for content in [*flipped, whole[:-1], whole[:10], whole[1:], b""]:
        shard.write_bytes(content)
        for action in (lambda fresh: fresh[...], lambda fresh: fresh.check((0, 1, 0))):
            with pytest.raises(InputError, match="output/c/0/1/0 is damaged"):
                action(FieldArray(array, str(tmp_path / "runs.zarr/output")))
    with pytest.raises(InputError, match="output/c/0/1/0 is damaged"):
        store.verify(read=True)
    shard.unlink()
    for action in (store.verify, lambda: store.array("output")[...]):
        with pytest.raises(InputError, match="output/c/0/1/0 is missing"):
            action()


def test_a_web_server_that_knows_no_ranges_serves_shards(tmp_path):
    stored(tmp_path / "runs.zarr", values := patchy((2, 6, 4)), 4, 1)
    with ThreadingHTTPServer((LOOPBACK, 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        url = f"http://{LOOPBACK}:{server.server_port}/runs.zarr/output"
        found = FieldArray(zarr.open_array(tmp_path / "runs.zarr/output"), url)[...]
        server.shutdown()
    np.testing.assert_array_equal(found, values)


def test_a_shard_that_lacks_a_chunk_is_never_stored(tmp_path):
    with pytest.raises(RuntimeError, match="c/0/1/0 was left without"):
        stored(tmp_path / "runs.zarr", patchy((2, 6, 4)), 4, 1, tiles=3)
    found = [path for path in (tmp_path / "runs.zarr/output/c").rglob("*") if path.is_file()]
    assert found == [tmp_path / "runs.zarr/output/c/0/0/0"]
