"""Who may read a file that takes the place of another, or that copies from another."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


def keep_access(new: Path, old: Path) -> None:
    """Give the `new` file or folder the owner, group, access list and mode of the `old` one, as far as is allowed."""
    status = old.stat()
    for owner in (-1, status.st_uid):
        with suppress(OSError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError, AttributeError):  # Most files have no such list, and some systems no such calls.
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    set_mode(new, stat.S_IMODE(status.st_mode))
    if new.stat().st_gid != status.st_gid:
        limit_access([new], [status])


def limit_access(paths: Iterable[Path], sources: list[os.stat_result]) -> None:
    """Shut the group and the others out of the `paths`, unless they can read all the `sources`."""
    if all(source.st_mode & stat.S_IROTH for source in sources):
        return
    groups = {source.st_gid if source.st_mode & stat.S_IRGRP else None for source in sources}
    for path in paths:
        status = path.stat()
        shut_out = stat.S_IRWXO | stat.S_IRWXG * (groups != {status.st_gid})
        set_mode(path, stat.S_IMODE(status.st_mode) & ~shut_out)


def set_mode(path: Path, mode: int) -> None:
    with suppress(
        PermissionError
    ):  # FAT and some network shares give every file one mode, and refuse another.
        path.chmod(mode)
