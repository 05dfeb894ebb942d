"""NumPy's `.npy`, of any number of axes."""

from pathlib import Path

import numpy as np

from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import Target, Volume, lengths, shown_axes, unscaled_type
from mpidict.formats.tables.binary import read_npy_header


def open_npy(path: Path, _: str | None) -> Volume:
    with path.open("rb") as file:
        shape, fortran, dtype = read_npy_header(file)
        array = RawArray(path, file.tell(), shape[::-1] if fortran else shape, dtype)
    axes = None if len(shape) != 2 else "XY" if fortran else "YX"
    return Volume(
        "npy", array.shape, dtype.newbyteorder("="), array.read, axes, fortran, array.checked_chunk()
    )


def npy_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    dtype = dtype or unscaled_type(volume)
    facts = {
        "descr": dtype.str,
        "fortran_order": volume.fortran,
        "shape": lengths(volume, shown_axes(volume)),
    }

    def create(scratch: Path) -> int:
        with scratch.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, facts)
            return file.tell()

    return Target(
        volume.axes or "", dtype, create, no_data=volume.no_data if volume.scaling == (1, 0) else None
    )
