"""Making sure that all nodes see what the first rank sees."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path

from mpidict.errors import InputError
from mpidict.network.mounts import Mount
from mpidict.network.ranks import Ranks

_PATIENCE = 2.0  # seconds for a new file to show on another node
_NODE_LOCAL = {"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "ramfs", "tmpfs", "xfs", "zfs"}


def check_shared(path: Path, ranks: Ranks, what: str | None = None, writing: bool = False) -> None:
    """Collective. Refuse a file of the first rank's that another cannot open. The message calls it `what`."""
    if ranks.size > 1:
        ranks.raise_collectively(lambda: reach(path, ranks, what, writing))


def reach(path: Path, ranks: Ranks, what: str | None = None, writing: bool = False) -> os.stat_result:
    """This rank's part of `check_shared`. Returns the file's status, which NFS brings up to date on opening."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            if path.is_dir():
                return path.stat()
            with path.open("r+b" if writing else "rb") as file:
                return os.fstat(file.fileno())
        except OSError as error:
            if not isinstance(error, FileNotFoundError) or time.monotonic() > deadline:
                raise InputError(
                    f"rank {ranks.rank} on {socket.gethostname()} cannot {'write to' if writing else 'read'} "
                    f"{what or path}, though rank 0 can ({error.strerror}); use a folder that all nodes share"
                ) from error
        # NFS remembers that a name was missing until its folder is opened again.
        for folder in reversed(path.parents):
            with suppress(OSError):
                os.close(os.open(folder, os.O_RDONLY))
        time.sleep(0.1)


def is_node_local(path: Path, mounts: list[Mount]) -> bool:
    """Whether only this node can have mounted the file system of `path`.

    That is found by the path, since btrfs gives its files other device numbers than its mounts.
    """
    real = path.resolve() if mounts else path
    # Of two mounts at one point, the later hides the earlier.
    above = [mount for mount in reversed(mounts) if real.is_relative_to(mount.point)]
    return bool(above) and max(above, key=lambda mount: len(mount.point)).kind in _NODE_LOCAL
