"""The one way in which many ranks write one file, so that it is either whole or not there.

The root lays the file out under a scratch name and reserves its space. Nothing is then left for the collective part
that could fail on one rank for want of room. The ranks fill in their own blocks, and the root gives the file its name.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np

from mpidict.errors import reporting
from mpidict.network.ranks import Ranks
from mpidict.store.access import keep_access
from mpidict.store.snapshot import as_bytes
from mpidict.store.visibility import check_shared

T = TypeVar("T")

PARTIAL = ".partial"
# A write of so many bytes is sent on to the disk at once.
_WORTH_FLUSHING = 2**20


def is_parallel(ranks: Ranks) -> bool:
    """Whether these ranks write HDF5 through the MPI driver."""
    return ranks.size > 1 and bool(h5py.get_config().mpi)


class SharedFile:
    """A file that this rank has open, as the others do. Any of its threads may write to it.

    If Linux's NFS client has the whole of a page in its cache, it sends all of it for a write to a part, and so undoes
    what another node wrote there. It reads no page of a file that is open only for writing, and those that the node has
    from laying the file out are dropped first.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_WRONLY)
        self.sync()
        self._drop_from_cache(0, 0)

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)

    def write(self, position: int, array: np.ndarray) -> None:
        rest, stop = as_bytes(array).data, position + array.nbytes
        while rest.nbytes:
            rest = rest[os.pwrite(self._descriptor, rest, stop - rest.nbytes) :]
        if array.nbytes >= _WORTH_FLUSHING:
            # Linux then starts writing it out, so that the disk works meanwhile and not only at the final fsync.
            self._drop_from_cache(position, array.nbytes)

    def _drop_from_cache(self, position: int, size: int) -> None:
        """A `size` of 0 reaches to the end of the file."""
        with suppress(OSError, AttributeError):  # Not every system has the call.
            os.posix_fadvise(self._descriptor, position, size, os.POSIX_FADV_DONTNEED)


class SharedOutput:
    """A file or folder that replaces `path` if its `with` block succeeds. That block and every method is collective.

    `publish` is given the scratch name at the end, if it takes more than renaming to put that in place.
    """

    def __init__(self, path: Path, ranks: Ranks, publish: Callable[[Path], None] | None = None) -> None:
        self._path, self._ranks = path, ranks
        self._publish = publish or partial(replace_file, path=path)
        # The name has never been used, since the ranks of a killed job may still be writing, or have left MPI's locks.
        self._scratch = ranks.broadcast(path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}{PARTIAL}"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        try:
            if failure is None:
                self.on_root(self._publish)
        finally:
            if self._ranks.is_root:
                _remove(self._scratch)

    def on_root(self, work: Callable[[Path], T]) -> T:
        """The root does its `work` on the scratch name, and all ranks get the result."""
        return self._ranks.on_root(lambda: self._reported(work))

    def lay_out(self, create: Callable[[Path], T]) -> T:
        """The root creates the file, and every rank makes sure that it can write there."""
        layout = self.on_root(create)
        # A collective opening would hang if it failed on some ranks only.
        check_shared(self._scratch, self._ranks, str(self._path), writing=True)
        return layout

    def on_each(self, work: Callable[[Path], T]) -> T:
        """Every rank does its `work` on the scratch name, all at once, and gets its own result."""
        return self._ranks.raise_collectively(lambda: self._reported(work))

    def fill(self, work: Callable[[SharedFile], T]) -> T:
        """As `on_each`, for work that writes plain bytes."""

        def own_part(scratch: Path) -> T:
            with closing(SharedFile(scratch)) as file:
                result = work(file)
                file.sync()
            return result

        return self.on_each(own_part)

    def fill_hdf5(self, work: Callable[[h5py.File], None], writers: Sequence[int]) -> None:
        """The ranks that are `writers` do their `work`: all at once through the MPI driver, or else in turn.

        Their writes must be independent, since a collective one would hang on a rank that has nothing to write.
        """
        ranks = self._ranks

        def own_part(scratch: Path, **driver: Any) -> None:
            with h5py.File(scratch, "r+", locking=False, **driver) as file:
                work(file)
            if ranks.rank in writers:
                sync(scratch)

        if is_parallel(ranks):
            self.on_each(partial(own_part, driver="mpio", comm=ranks.comm))
            return
        for turn in writers:
            self.on_each(own_part if turn == ranks.rank else lambda _: None)

    def _reported(self, work: Callable[[Path], T]) -> T:
        with reporting(self._path):
            return work(self._scratch)


def replace_file(scratch: Path, path: Path, previous: Path | None = None) -> None:
    """The file that was at `path`, if any, is kept as `previous` if that is given."""
    sync(scratch)
    if path.exists():
        keep_access(scratch, path)
        if previous:
            path.replace(previous)
    scratch.replace(path)
    sync(path.parent)


def _remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


def reserve(path: Path, size: int) -> None:
    """See that `path`, which is made if need be, has room for `size` bytes. Raises `OSError` if it has not."""
    # Where the file system cannot allocate, as on NFS before 4.2, glibc would write into every block instead.
    # It declines to on a file that is open to append, and then the free space is all there is to go by.
    with path.open("ab") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
                return
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, errno.EBADF):
                raise
        status, disk = os.fstat(file.fileno()), shutil.disk_usage(path)
        if disk.total and size - 512 * status.st_blocks > disk.free:  # some mounts report no size at all
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        file.truncate(max(size, status.st_size))


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)
