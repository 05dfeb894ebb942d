"""Finding out before any computing that the disk is too small."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpidict.errors import InputError
from mpidict.store.shared_output import reserve


def check_free(folders: Sequence[Path], size: int) -> None:
    """For so many more bytes in some `folders` on one disk."""
    usage = shutil.disk_usage(folders[0])
    if usage.total and size > usage.free:
        raise _lack(folders, size, f"only {usage.free / 1e6:,.0f} MB are free")


def check_room(needs: Sequence[tuple[Path, int]]) -> None:
    """For so many more bytes in each folder. Space is claimed for a moment too, since free space knows no quota."""
    by_disk: dict[int, dict[Path, int]] = {}
    for folder, size in needs:
        own = by_disk.setdefault(folder.stat().st_dev, {})
        own[folder] = own.get(folder, 0) + max(0, size)
    for sizes in by_disk.values():
        check_free(folders := list(sizes), size := sum(sizes.values()))
        try:
            with tempfile.NamedTemporaryFile(dir=folders[0], prefix=".probe-") as probe:
                reserve(Path(probe.name), max(1, size))
        except OSError as error:
            raise _lack(folders, size, f"that cannot be had ({error.strerror})") from error


def _lack(folders: Sequence[Path], size: int, cause: str) -> InputError:
    where = " and ".join(map(str, folders))
    return InputError(f"not enough disk space: the run needs {size / 1e6:,.0f} MB in {where}, and {cause}")
