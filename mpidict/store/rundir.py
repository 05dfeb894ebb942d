"""A run directory: its lock, its two checkpoints and its result."""

import errno
import fcntl
import os
import secrets
import shutil
import socket
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive, DamagedError
from mpidict.store.shared_output import PARTIAL
from mpidict.store.snapshot import Snapshot
from mpidict.store.visibility import check_shared
from mpidict.store.writing import write

_LOCK_PATIENCE = 5.0  # seconds; ranks outlive a killed launcher by a moment
_PROBE = ".probe-"


class RunDirectory:
    """Held for the length of a `with` block. All methods are collective.

    `spool` is a folder in which a job may keep output that is too large for its checkpoints, and
    `scratch` one for what need not outlast the block.
    """

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self.path, self._ranks = path, ranks
        self.checkpoint, self.previous = path / "checkpoint.h5", path / "checkpoint.previous.h5"
        self.result, self.summary, self.report = (
            path / "result.h5",
            path / "summary.json",
            path / "report.png",
        )
        self.states = (self.result, self.checkpoint, self.previous)  # the most advanced first
        self.receipt, self.spool = path / ".delivered.json", path / ".spool"
        self.scratch = path / ".scratch"
        self.files = (self.receipt, self.previous, self.checkpoint, self.result, self.summary, self.report)
        self._lock_path, self._damaged = path / ".lock", path / "checkpoint.damaged.h5"
        self._lock: IO[str] | None = None
        self._made: list[Path] = []

    def __enter__(self) -> Self:
        self._ranks.on_root(self._acquire)
        try:
            self._check_shared()
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is None:
            return
        shutil.rmtree(self.scratch, ignore_errors=True)
        if self._made and os.listdir(self.path) == [self._lock_path.name]:
            with suppress(OSError):  # a run that was refused leaves nothing behind
                self._lock_path.unlink()
                for folder in self._made:
                    folder.rmdir()
        self._lock.close()

    def _acquire(self) -> None:
        """The kernel drops the lock when its holder dies, so a killed job never blocks its restart."""
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            lock = self._open_lock()
            # The holder may have been a refused run, which takes its lock file away with it.
            if try_lock(lock) and os.fstat(lock.fileno()).st_nlink:
                break
            with lock:
                if time.monotonic() > deadline:
                    lock.seek(0)
                    raise InputError(
                        f"the run directory {self.path} is in use by another job ({lock.read()})"
                    )
            time.sleep(0.1)
        self._lock = lock
        # What a killed job was writing. The folder may be the user's own, with other jobs' output in it.
        for pattern in (f"{_PROBE}*", *(f".{path.stem}.*{PARTIAL}*" for path in self.files)):
            for leftover in self.path.glob(pattern):
                leftover.unlink(missing_ok=True)
        shutil.rmtree(self.scratch, ignore_errors=True)
        with suppress(OSError):  # on a full disk, saving will say so
            lock.truncate(0)
            os.write(lock.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())

    def _check_shared(self) -> None:
        """By a new file, as a folder on a node's own disk may hold the same names from an earlier job."""

        def make_probe() -> Path:
            probe = self.path / f"{_PROBE}{secrets.token_hex(4)}"
            with suppress(OSError):  # on a full disk, saving will say so
                probe.touch()
            return probe

        if self._ranks.size == 1:
            return
        probe = self._ranks.on_root(make_probe)
        try:
            if self._ranks.on_root(probe.exists):
                check_shared(probe, self._ranks, f"the run directory {self.path}", writing=True)
        finally:
            if self._ranks.is_root:
                probe.unlink(missing_ok=True)

    def _open_lock(self) -> IO[str]:
        try:
            self._made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            if not os.access(self.path, os.W_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            return self._lock_path.open("a+")
        except OSError as error:
            cause = "it is not a folder" if error.errno == errno.EEXIST else error.strerror
            raise InputError(f"cannot write to the run directory {self.path}: {cause}") from error

    def latest(self) -> Archive | None:
        """The result, or else the newest checkpoint that is whole; None for a new run."""
        present = self._ranks.on_root(lambda: [path for path in self.states if path.exists()])
        damage = []
        for path in present:
            try:
                archive = Archive(path, self._ranks)
            except DamagedError as error:
                damage.append(str(error))
                continue
            if damage:
                warnings.warn(f"{'; '.join(damage)}; going on from {path.name}", stacklevel=1)
            return archive
        if damage:
            count = (
                "both checkpoints are"
                if self.previous in present and self.checkpoint in present
                else "all saved state is"
            )
            raise InputError(
                f"cannot resume: {count} damaged ({'; '.join(damage)}). "
                "Nothing was deleted; --overwrite starts the run afresh"
            )
        return None

    def resume_from(self, archive: Archive) -> None:
        """Set a damaged newest checkpoint aside, or the next save would rotate it over the good one."""

        def set_aside() -> None:
            if archive.path == self.previous and self.checkpoint.exists():
                self.checkpoint.replace(self._damaged)

        self._ranks.on_root(set_aside)

    def clear(self) -> None:
        """Remove what an earlier run left, and nothing else."""

        def remove() -> None:
            for path in (*self.files, self._damaged):
                path.unlink(missing_ok=True)
            shutil.rmtree(self.spool, ignore_errors=True)

        self._ranks.on_root(remove)

    def save_checkpoint(self, snapshot: Snapshot) -> None:
        write(self.checkpoint, self._ranks, snapshot, self.previous)

    def save_result(self, snapshot: Snapshot) -> Archive:
        write(self.result, self._ranks, snapshot)
        return Archive(self.result, self._ranks)


def try_lock(file: IO[str]) -> bool:
    """False only if another holds the lock. The holder must not open the file again: closing it drops the lock.

    `lockf` holds across a GPFS cluster, where `flock` holds within a node. But release 0.1 takes `flock`
    alone, so that is asked first. NFS makes the two one lock, and so refuses the second of them to anybody.
    """
    exclusive = fcntl.LOCK_EX | fcntl.LOCK_NB

    def take(lock: Callable[[IO[str], int], object], operation: int) -> bool | None:
        """None if the file system has no such locks."""
        try:
            lock(file, operation)
        except OSError as error:
            return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
        return True

    if take(fcntl.flock, exclusive) is False:
        return False
    take(fcntl.flock, fcntl.LOCK_UN)
    if (across_nodes := take(fcntl.lockf, exclusive)) is False:
        return False
    on_node = take(fcntl.flock, exclusive)
    if across_nodes is None and on_node is None:
        warnings.warn(
            "this file system has no locks: see to it that only one job uses the run directory", stacklevel=1
        )
    return bool(across_nodes) or on_node is not False
