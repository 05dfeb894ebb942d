"""Opening an HDF5 file to read it, and making room for an array in one, whether it is ours or the user's."""

from pathlib import Path
from typing import Any

from mpidict.errors import InputError

# Unlocked first, because some network mounts refuse HDF5's locks. The others are for a file that this
# process has open already, which HDF5 opens again only with the very same setting.
_LOCKING = (False, None, True, "best-effort")


def open_hdf5(path: Path) -> Any:
    """An `h5py.File`, read-only. Where no way of opening it works, the error is that of the unlocked one."""
    import h5py

    errors = []
    for locking in _LOCKING:
        try:
            return h5py.File(path, "r", locking=locking)
        except BlockingIOError as error:
            raise InputError(f"cannot read {path}: another program has it open for writing") from error
        except OSError as error:
            errors.append(error)
    if "open for write" in str(errors[0]):
        raise InputError(
            f"cannot read {path}: a program is still writing it, or was stopped while it did; "
            "wait until that has finished, or else run `h5clear -s` on the file"
        )
    raise errors[0]


def allocate(group: Any, name: str, shape: tuple[int, ...], dtype: Any, **options: Any) -> Any:
    """A dataset whose place in the file is fixed at once, so that ranks can fill it independently."""
    import h5py

    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return group.create_dataset(
        name, shape, dtype, dcpl=early, fill_time="never", track_times=False, **options
    )
