import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpidict.errors import InputError
from mpidict.formats.tables import streams
from mpidict.formats.tables.matrices import read_matrix
from mpidict.network.workers import Workers

VALUES = np.arange(900.0).reshape(-1, 3)
RUNS = st.lists(st.tuples(st.integers(0, 299), st.integers(1, 120)), max_size=8)


@pytest.fixture(scope="module")
def workers():
    workers = Workers(3)
    yield workers
    workers.close()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Streams of every kind, each with the array that it holds."""
    folder = tmp_path_factory.mktemp("streams")
    arrays = {"rows": VALUES, "columns": np.asfortranarray(VALUES), "swapped": VALUES.astype(">f4")}
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    with h5py.File(folder / "x.h5", "w", userblock_size=512) as file:
        file["plain"], file["swapped"], file["flags"] = VALUES, VALUES.astype(">i2"), VALUES % 7 > 2
        file["matlab"] = VALUES.T
        file.create_dataset("chunks", data=VALUES, chunks=(64, 2), compression="gzip")
        file.create_dataset("matlab-chunks", data=VALUES.T, chunks=(2, 7))
        file.create_dataset("unwritten", VALUES.shape, float, fillvalue=4)
        file.create_dataset("external", data=VALUES, external=str(folder / "x.raw"))
        twelve_bits = h5py.h5t.STD_U16LE.copy()
        twelve_bits.set_precision(12)
        twelve_bits.set_offset(4)
        h5py.h5d.create(file.id, b"packed", twelve_bits, h5py.h5s.create_simple(VALUES.shape))
        file["packed"][...] = VALUES
        for name in ("matlab", "matlab-chunks"):
            file[name].attrs["MATLAB_class"] = "double"
        expected = {f"x.h5:{name}": VALUES for name in file} | {f"{name}.npy": VALUES for name in arrays}
    expected |= {"x.h5:flags": VALUES % 7 > 2, "x.h5:unwritten": 0 * VALUES + 4}
    return [(read_matrix(folder / name).values, array) for name, array in expected.items()]


@given(RUNS, st.sampled_from([20, 200, 2**20]), st.booleans())
def test_a_stream_gives_any_rows_of_its_array(stored, workers, runs, span, threaded):
    rows = np.array([row % 300 for start, length in runs for row in range(start, start + length)], int)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_SPAN_ENTRIES", span)
        for stream, array in stored:
            np.testing.assert_array_equal(stream.take(rows, workers if threaded else None), array[rows])


def test_threads_name_the_first_bad_entry_by_its_row_in_the_file(tmp_path, workers, monkeypatch):
    monkeypatch.setattr(streams, "_SPAN_ENTRIES", 60)
    np.save(tmp_path / "x.npy", np.where(VALUES > 600, np.inf, VALUES))
    with pytest.raises(InputError, match="row 201, column 2"):
        read_matrix(tmp_path / "x.npy").values.take(np.arange(50, 300), workers)
