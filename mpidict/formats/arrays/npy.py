"""NumPy's `.npy`, of any number of axes."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding, only_one
from mpidict.formats.arrays.source import ArraySource, Location

NAME = "NumPy"


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. `file` is left at the first entry."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def write_npy_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": fortran, "shape": shape})


def open_npy(location: Location) -> list[ArraySource]:
    with location.path.open("rb") as file:
        shape, fortran, dtype = read_npy_header(file)
        array = RawArray(location.path, file.tell(), shape[::-1] if fortran else shape, dtype)
    axes = None if len(shape) != 2 else "XY" if fortran else "YX"
    encoding, chunk = Encoding(dtype.newbyteorder("=")), array.checked_chunk()
    return [
        ArraySource(
            NAME, array.shape, encoding, array.read, axes, axes_declared=False, fortran=fortran, chunk=chunk
        )
    ]


def npy_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    source = only_one(sources)
    encoding = converted_encoding(source)

    def create(scratch: Path) -> list[int]:
        with scratch.open("wb") as file:
            write_npy_header(file, source.shown_shape, encoding.dtype, source.fortran)
            return [file.tell()]

    return ArraySink(NAME, output.path, [SinkArray(source.letters, source.shape, encoding)], create)
