"""The container: what is written comes back, however it was written, or else is known to be damaged."""

import json
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive, DamagedError
from mpidict.store.snapshot import RowBlock, Snapshot
from mpidict.store.writing import write
from tests import launching
from tests.restarting import contents


@given(
    array=arrays.arrays(
        arrays.floating_dtypes() | arrays.integer_dtypes() | arrays.boolean_dtypes(),
        arrays.array_shapes(min_dims=0, min_side=0),
    ),
    text=st.text(),
)
def test_any_array_and_text_come_back(tmp_path_factory, array, text):
    path = tmp_path_factory.getbasetemp() / "any.h5"
    rows = np.atleast_1d(array.T)
    write(path, Ranks(), Snapshot({"text": text}, {"a/whole": array, "rows": RowBlock(rows, 0, len(rows))}))
    archive = Archive(path, Ranks())
    assert archive.values == {"text": text}
    np.testing.assert_array_equal(archive.read("a/whole"), array)
    np.testing.assert_array_equal(archive.read("rows"), rows, strict=True)


def test_a_flipped_byte_anywhere_is_noticed_or_harmless(tmp_path):
    path, atoms = tmp_path / "file.h5", np.arange(60.0).reshape(6, 10)
    write(path, Ranks(), Snapshot({"kind": "trial"}, {"dictionary": RowBlock(atoms, 0, 6), "a/b": atoms[0]}))
    whole, noticed = path.read_bytes(), 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            archive = Archive(path, Ranks())
        except DamagedError:
            noticed += 1
            continue
        assert archive.values == {"kind": "trial"}
        np.testing.assert_equal([archive.read("dictionary"), archive.read("a/b")], [atoms, atoms[0]])
    assert noticed > atoms.nbytes / 7


def test_a_file_that_is_not_ours_or_not_there(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["dictionary"] = np.eye(2)
    with pytest.raises(InputError, match="not an mpidict file"):
        Archive(tmp_path / "other.h5", Ranks())
    with pytest.raises(InputError, match="No such file"):
        Archive(tmp_path / "none.h5", Ranks())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The same rows from three ranks, of which one has none: with the driver that h5py has, and in turn."""
    folder = tmp_path_factory.mktemp("written")
    drivers = launching.script(
        """
        import pathlib, sys, time, types
        import h5py, numpy as np
        from mpi4py import MPI
        from mpidict.network.ranks import Ranks
        from mpidict.store.snapshot import RowBlock, Snapshot
        from mpidict.store.writing import write

        class Watched(h5py.File):
            def __init__(self, *arguments, **options):
                super().__init__(*arguments, **options)
                drivers.add(options.get("driver"))

        world, h5py.File = Ranks(MPI.COMM_WORLD), Watched
        start, stop = [(0, 2), (2, 2), (2, 7)][world.rank]
        rows = RowBlock(np.arange(70.0).reshape(7, 10)[start:stop], start, 7)
        for name in ("together", "in-turn"):
            drivers = set()
            write(pathlib.Path(sys.argv[1], f"{name}.h5"), world, Snapshot({"kind": "trial"}, {"rows": rows}))
            h5py.get_config = lambda: types.SimpleNamespace(mpi=False)
            if world.rank == 2:
                print("mpio" in drivers)
            # HDF5 counts time in seconds, so files that held the time would differ.
            time.sleep(name == "together")
        """,
        3,
        folder,
    )
    assert drivers.split() == [str(bool(h5py.get_config().mpi)), "False"]
    return folder


def test_writing_in_turn_gives_the_same_file_as_the_parallel_driver(written):
    np.testing.assert_equal(contents(written / "in-turn.h5")[1], {"rows": np.arange(70.0).reshape(7, 10)})
    assert (written / "in-turn.h5").read_bytes() == (written / "together.h5").read_bytes()


def test_the_checksums_are_as_documented(written):
    with h5py.File(written / "together.h5") as file:
        text = bytes(file["metadata"][()])
        assert (file.attrs["format_version"], file.attrs["metadata_crc32"]) == (2, zlib.crc32(text))
        pieces = [[start, stop, zlib.crc32(file["rows"][start:stop])] for start, stop in ((0, 2), (2, 7))]
        assert json.loads(text)["arrays"] == {"rows": {"shape": [7, 10], "dtype": "<f8", "pieces": pieces}}
