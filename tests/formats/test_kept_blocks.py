import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ppgasp_core.formats.field import Field
from ppgasp_core.formats.kept_blocks import keeping_blocks
from ppgasp_core.geometry import Geometry

VALUES = np.arange(4 * 12 * 6.0).reshape(4, 12, 6)


def spans(size):
    return st.integers(0, size - 1).flatmap(
        lambda start: st.builds(slice, st.just(start), st.integers(start + 1, size))
    )


def kept(block, most_bytes, reads):
    field = Field(Geometry.unnamed(VALUES.shape), float, lambda box: reads.append(box) or VALUES[box], block=block)
    return keeping_blocks(field, most_bytes)


@given(
    st.tuples(*(st.integers(1, size + 1) for size in VALUES.shape)),
    st.integers(1, 5000),
    st.lists(st.tuples(*map(spans, VALUES.shape)), min_size=4, max_size=12),
)
def test_any_windows_in_any_order_give_the_files_values(block, most_bytes, windows):
    field = kept(block, most_bytes, [])
    for window in windows:
        np.testing.assert_array_equal(field.read(window), VALUES[window], strict=True)


def test_with_little_memory_the_runs_of_a_block_are_still_read_together():
    field = kept((4, 12, 6), 2 * 8 * 4 * 3 * 6, reads := [])
    for top in range(0, 12, 3):
        for run in range(4):
            field.read((slice(run, run + 1), slice(top, top + 3), slice(0, 6)))
    assert reads == [(slice(0, 4), slice(top, top + 3), slice(0, 6)) for top in range(0, 12, 3)]
