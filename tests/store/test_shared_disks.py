"""What the file systems and libraries of clusters refuse, by faults injected to stand in for them."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.sparse import csr_array

from mpidict.errors import InputError
from mpidict.formats.tables.binary import read_array
from mpidict.network.mounts import mounts
from mpidict.network.ranks import Ranks
from mpidict.store import writing
from mpidict.store.reading import Archive
from mpidict.store.shared_output import SharedOutput
from mpidict.store.snapshot import RowBlock, Snapshot
from mpidict.store.visibility import is_node_local
from tests import launching

ATOMS = np.arange(210.0).reshape(7, 5, 6)
MODEL = Snapshot({"kind": "trial"}, {"dictionary": RowBlock(ATOMS, 0, 7)})


@pytest.mark.parametrize("limit", [8, 40, 100, 240, 500])
def test_no_single_write_passes_the_limit_even_where_one_row_does(tmp_path, monkeypatch, limit):
    sizes, real = [], h5py.Dataset.__setitem__

    def watched(dataset, where, values):
        sizes.append(values.nbytes)
        real(dataset, where, values)

    monkeypatch.setattr(h5py.Dataset, "__setitem__", watched)
    monkeypatch.setattr(writing, "_WRITE_BYTES", limit)
    writing.write(tmp_path / "file.h5", Ranks(), MODEL)
    assert (max(sizes) <= limit, sum(sizes)) == (True, ATOMS.nbytes)
    np.testing.assert_array_equal(Archive(tmp_path / "file.h5", Ranks()).read("dictionary"), ATOMS)


@pytest.fixture
def no_allocation(monkeypatch):
    """glibc's `posix_fallocate` on a file system without the system call."""

    def emulated(descriptor, *_):
        assert fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_APPEND, "glibc would write into every block"
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))

    monkeypatch.setattr(os, "posix_fallocate", emulated)


@pytest.mark.parametrize(("total", "free", "fits"), [(2**30, 2**20, True), (0, 0, True), (2**30, 999, False)])
def test_a_disk_that_cannot_allocate_is_asked_for_its_free_space(
    tmp_path, monkeypatch, no_allocation, total, free, fits
):
    usage = shutil.disk_usage(tmp_path)._replace(total=total, free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    if fits:
        writing.write(tmp_path / "file.h5", Ranks(), MODEL)
        np.testing.assert_array_equal(Archive(tmp_path / "file.h5", Ranks()).read("dictionary"), ATOMS)
    else:
        with pytest.raises(InputError, match=r"file\.h5: No space left on device"):
            writing.write(tmp_path / "file.h5", Ranks(), MODEL)
        assert not list(tmp_path.iterdir())


@pytest.fixture
def files(tmp_path):
    writing.write(tmp_path / "model.h5", Ranks(), MODEL)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("dense", data=ATOMS[0], chunks=(1, 1))  # so that the library reads it
        file["vector"], sparse = ATOMS[0, 0], csr_array(ATOMS[1])
        for name in ("data", "indices", "indptr"):
            file[f"sparse/{name}"] = getattr(sparse, name)
        file["sparse"].attrs["shape"] = sparse.shape
    return tmp_path / "model.h5", tmp_path / "data.h5"


def assert_readable(model, data):
    stream = read_array(data, "dense")
    assert stream.grain() == 1
    found = [stream[:], read_array(data, "sparse").toarray(), read_array(data, "vector", vector=True)]
    np.testing.assert_equal(found, [ATOMS[0], ATOMS[1], ATOMS[0, 0]])
    np.testing.assert_array_equal(Archive(model, Ranks()).read("dictionary"), ATOMS)


@pytest.mark.parametrize("number", [37, 524])
def test_files_open_on_a_mount_that_refuses_locks(files, monkeypatch, number):
    class Refusing(h5py.File):
        def __init__(self, *arguments, locking=None, **options):
            if locking is not False and not isinstance(arguments[0], h5py.h5f.FileID):
                raise OSError(number, f"unable to lock file, errno = {number}")
            super().__init__(*arguments, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", Refusing)
    assert_readable(*files)


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_files_open_while_the_caller_has_them_open_in_h5py(files, mode, locking):
    with ExitStack() as stack:
        for path in files:
            stack.enter_context(h5py.File(path, mode, locking=locking))
        assert_readable(*files)


@contextmanager
def another_job(folder, source):
    """A process that has run `source`, and waits."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": launching.environment()}
    with subprocess.Popen([sys.executable, "-uc", f"{source}\nprint(); input()"], cwd=folder, **pipes) as job:
        try:
            assert job.stdout.readline()
            yield job
        finally:
            job.kill()


def test_a_file_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    writer = another_job(tmp_path, "import h5py; f = h5py.File('busy.h5', 'w', libver='latest'); f.flush()")
    with writer, pytest.raises(InputError, match=r"busy\.h5: another program has it open for writing"):
        read_array(tmp_path / "busy.h5", None)


def test_nfs_has_no_page_that_it_could_send_whole(tmp_path, monkeypatch):
    """Its client reads pages only of a file that is open for reading, and keeps those that were written whole."""
    calls = []

    def watched(name, real):
        def call(descriptor, *rest):
            calls.append((name, fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE, *rest[-3:]))
            return real(descriptor, *rest)

        return call

    with SharedOutput(tmp_path / "file", Ranks()) as output:
        output.lay_out(lambda scratch: scratch.write_bytes(b"header and room"))
        with monkeypatch.context() as patch:
            for name in ("fsync", "posix_fadvise", "pwrite"):
                patch.setattr(os, name, watched(name, getattr(os, name)))
            output.fill(lambda file: file.write(11, np.frombuffer(b"data", np.uint8)))
    assert [call[:2] for call in calls] == [
        (name, os.O_WRONLY) for name in ("fsync", "posix_fadvise", "pwrite", "fsync")
    ]
    assert calls[1][2:] == (0, 0, os.POSIX_FADV_DONTNEED)
    assert (tmp_path / "file").read_bytes() == b"header and data"


def test_a_nodes_own_disk_is_known_by_its_mount_point(tmp_path):
    lines = ["1 0 0:21 / / rw - nfs server:/ rw", "2 1 0:35 /@ /own\\040disk rw - btrfs /dev/sda rw"]
    (tmp_path / "mountinfo").write_text(
        "\n".join([*lines, "3 2 0:22 / /own\\040disk/net rw - nfs server:/a rw"])
    )
    paths = ("/own disk/a", "/own disk/net/a", "/own disks/a")
    assert [is_node_local(Path(path), mounts(tmp_path)) for path in paths] == [True, False, False]
