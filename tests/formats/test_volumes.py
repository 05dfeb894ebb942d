"""Boxes of raw arrays."""

import gzip

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import slabs


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.sampled_from(["u1", ">i2", "<f8"]),
    st.integers(0, 99),
)
def test_any_box_is_read_and_written_in_its_place(tmp_path_factory, shape, dtype, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "raw"
    shape = (*shape[:-1], shape[-1] * (1500 if seed % 4 == 0 else 1))
    array = random.integers(100, size=shape).astype(dtype)
    box = tuple(slice(*np.sort(random.choice(length + 1, 2, replace=False)).tolist()) for length in shape)
    content = bytearray(b"head" + array.tobytes())
    path.write_bytes(gzip.compress(content, 1) if seed % 3 == 0 else content)
    stored = RawArray(path, 4, shape, array.dtype)
    assert np.array_equal(stored.read(box), array[box])

    def write(position, piece):
        content[position : position + piece.nbytes] = piece.tobytes()

    array[box] += 1
    stored.write(write, box, array[box])
    assert content == b"head" + array.tobytes()


@given(st.lists(st.tuples(st.integers(1, 200), st.integers(1, 70)), min_size=2, max_size=3))
def test_slabs_cover_an_array_once_in_whole_chunks(axes):
    shape, chunk = zip(*axes, strict=True)
    covered = np.zeros(shape, np.uint8)
    for box in slabs(shape, chunk):
        covered[box] += 1
        assert all(part.start % side == 0 for part, side in zip(box, chunk, strict=True))
    assert (covered == 1).all()
