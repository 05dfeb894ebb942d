"""Finding out before any computing that the disk is too small."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpidict.errors import InputError
from mpidict.store.shared_output import reserve


def check_room(needs: Sequence[tuple[Path, int]]) -> None:
    """For so many more bytes in each folder. Space is claimed for a moment too, since free space knows no quota."""
    by_disk: dict[int, dict[Path, int]] = {}
    for folder, size in needs:
        own = by_disk.setdefault(folder.stat().st_dev, {})
        own[folder] = own.get(folder, 0) + max(0, size)
    for folders in by_disk.values():
        folder, size = next(iter(folders)), sum(folders.values())
        usage, cause = shutil.disk_usage(folder), None
        if usage.total and size > usage.free:
            cause = f"only {usage.free / 1e6:,.0f} MB are free"
        elif size:
            try:
                with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe-") as probe:
                    reserve(Path(probe.name), size)
            except OSError as error:
                cause = f"that cannot be had ({error.strerror})"
        if cause:
            where = " and ".join(map(str, folders))
            raise InputError(
                f"not enough disk space: the run needs {size / 1e6:,.0f} MB in {where}, and {cause}"
            )
