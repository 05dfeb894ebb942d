import zipfile
import zlib
from contextlib import closing

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import load_npz

from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers
from mpidict.store import spool
from mpidict.store.checksum import Checksum
from mpidict.store.reading import Archive
from mpidict.store.spool import Spool, Spooled, as_entries
from mpidict.tasks.dictionary.code_files import CodeWriter


def fill(into, matrix, block, stop):
    for start in range(into.done, stop, block):
        part = matrix[start : min(start + block, stop)]
        into.append(len(part), np.array_split(as_entries(*part.nonzero(), part[part != 0]), 2))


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
    with pytest.MonkeyPatch.context() as patch, closing(Workers(2)) as workers:
        patch.setattr(spool, "_BLOCK_ENTRIES", 20)
        with Spooled(folder / "spool", second.commit(), matrix.shape, matrix.dtype, Ranks()) as codes:
            for name in ("codes.npy", "codes.npz", "codes.h5"):
                CodeWriter(codes, Ranks(), workers).write(folder / name)
    with zipfile.ZipFile(folder / "codes.npz") as archive:
        assert archive.testzip() is None
    with h5py.File(folder / "codes.h5") as file:
        found = [np.load(folder / "codes.npy"), load_npz(folder / "codes.npz").toarray(), file["codes"][()]]
    for array in (*found, Archive(folder / "codes.h5", Ranks()).read("codes")):
        np.testing.assert_array_equal(array, matrix, strict=True)


@pytest.mark.parametrize(
    "spoil", [lambda data: data[:-1], lambda data: data[:-1] + b"x", lambda data: b"\xff" * 8 + data[8:]]
)
def test_damage_to_a_spool_is_found(tmp_path, spoil):
    written = Spool(tmp_path, Ranks(), 4)
    fill(written, np.eye(8), 4, 8)
    saved, (path,) = written.commit(), tmp_path.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert not Spool(tmp_path, Ranks(), 4).resume(saved)
    with pytest.raises(InputError, match="damaged"):
        Spooled(tmp_path, saved, (8, 8), np.dtype(float), Ranks())


@given(st.lists(st.binary(max_size=300), max_size=5), st.integers(0, 200_000))
def test_checksums_join_as_their_bytes_do(parts, zeros):
    parts = [*parts, bytes(zeros), b"end"]
    joined = Checksum.joined(Checksum.of(np.frombuffer(part, np.uint8)) for part in parts)
    assert joined == (zlib.crc32(b"".join(parts)), sum(map(len, parts)))
