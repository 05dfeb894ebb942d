import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import load_npz

from mpidict.errors import InputError
from mpidict.formats import codes
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.spool import Spool, Spooled
from mpidict.store.writing import write_blocks


def fill(spool, matrix, block, stop):
    for start in range(spool.done, stop, block):
        part = matrix[start : min(start + block, stop)]
        spool.append(len(part), part, start, 0)


@given(
    st.integers(2, 60),
    st.integers(1, 9),
    st.integers(1, 25),
    st.sampled_from([0, 0.2, 1]),
    st.sampled_from("fd"),
)
def test_a_spool_that_was_interrupted_gives_every_format(
    tmp_path_factory, rows, columns, block, density, dtype
):
    folder, rng = tmp_path_factory.mktemp("codes"), np.random.default_rng(rows)
    matrix = (rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)).astype(dtype)
    first, second = Spool(folder / "spool", Ranks(), block), Spool(folder / "spool", Ranks(), 7)
    fill(first, matrix, block, rows // 2)
    saved = first.commit()
    fill(first, matrix + 1, block, rows)  # lost to a kill
    assert second.resume(saved)
    fill(second, matrix, 7, rows)
    blocks = Spooled(folder / "spool", second.commit(), matrix.dtype)
    sparse = codes.SparseBlocks(matrix.shape, matrix.dtype, int(np.count_nonzero(matrix)), blocks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(codes, "_DENSE_ENTRIES", 20)
        codes.write_npy(folder / "codes.npy", sparse)
        codes.write_npz(folder / "codes.npz", sparse)
        write_blocks(
            folder / "codes.h5", {"kind": "codes"}, "codes", matrix.shape, matrix.dtype, sparse.dense()
        )
    with h5py.File(folder / "codes.h5") as file:
        found = [np.load(folder / "codes.npy"), load_npz(folder / "codes.npz").toarray(), file["codes"][()]]
    for array in (*found, Archive(folder / "codes.h5", Ranks()).read("codes")):
        np.testing.assert_array_equal(array, matrix, strict=True)


@pytest.mark.parametrize("spoil", [lambda data: data[:-1], lambda data: data[:-1] + b"x"])
def test_damage_to_a_spool_is_found(tmp_path, spoil):
    spool = Spool(tmp_path, Ranks(), 4)
    fill(spool, np.eye(8), 4, 8)
    saved, (path,) = spool.commit(), tmp_path.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert not Spool(tmp_path, Ranks(), 4).resume(saved)
    with pytest.raises(InputError, match="damaged"):
        Spooled(tmp_path, saved, np.dtype(float))
