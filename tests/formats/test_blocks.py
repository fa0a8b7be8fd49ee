"""A field says in what pieces its file is compressed."""

import h5py
import numpy as np
import pytest
import synthetic
import zarr

from ppgasp_core.formats.field import Request
from ppgasp_core.formats.readers import open_field

RUNS, BLOCK = synthetic.stack(synthetic.design(6)), (2, 5, 7)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("h", data=RUNS.values, chunks=BLOCK)


def matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("h", data=RUNS.values.T, chunks=BLOCK[::-1]).attrs["MATLAB_class"] = np.bytes_("single")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def zarr_group(path, version, **encoding):
    RUNS.to_zarr(path, zarr_format=version, consolidated=False, encoding={"height": {"chunks": BLOCK} | encoding})


WRITERS = {
    "netcdf": lambda path: RUNS.to_netcdf(path, encoding={"height": {"chunksizes": BLOCK, "zlib": True}}),
    "contiguous": RUNS.to_netcdf,
    "classic": lambda path: RUNS.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "hdf5": hdf5,
    "matlab": matlab,
    "zarr 2": lambda path: zarr_group(path, 2),
    "sharded": lambda path: zarr_group(path, 3, shards=(6, 10, 14)),
    "sharded array": lambda path: zarr.create_array(path, data=RUNS.values, chunks=BLOCK, shards=(6, 10, 14)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_the_block_is_the_stored_chunk(tmp_path, kind):
    WRITERS[kind](path := str(tmp_path / "stack"))
    with open_field(path, Request(stacked=True)) as field:
        assert field.geometry.shape == RUNS.shape
        assert field.block == (None if kind in ("contiguous", "classic") else BLOCK)
