"""NumPy's `.npy`, of any number of axes."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.appearance import Picture, usual_channels
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.pictures.sources import TooLargeError, allows_picture, check_size, picture_source
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import ArraySource, Location

NAME = "NumPy"


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. `file` is left at the first entry."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def locate_npy(path: Path) -> tuple[RawArray, tuple[int, ...], bool]:
    """Where the samples lie, the shape that NumPy shows, and whether that is the reverse of the file's."""
    with path.open("rb") as file:
        shape, fortran, dtype = read_npy_header(file)
        array = RawArray(path, file.tell(), shape[::-1] if fortran else shape, dtype)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded: save a plain array")
    if path.stat().st_size < array.stop:
        raise InputError(f"{path} is truncated: it is too small for its {shape} array")
    return array, shape, fortran


def open_npy(location: Location) -> list[ArraySource]:
    """Real numbers of (height, width) or (height, width, 1 to 4 channels) are a picture, unless they are too many."""
    array, shape, fortran = locate_npy(location.path)
    axes = None if len(shape) != 2 else "XY" if fortran else "YX"
    encoding = Encoding(array.dtype.newbyteorder("="))
    source = ArraySource(NAME, array.shape, encoding, array.read, axes, axes_declared=False, fortran=fortran)
    is_image = len(shape) in (2, 3) and all(shape) and shape[2:] <= (4,) and array.dtype.kind in "buif"
    if is_image and allows_picture(location.axes, len(shape)):
        with suppress(TooLargeError):
            check_size(shape[0] * shape[1])
            samples, picture = array.read(source.whole), Picture(**usual_channels((*shape, 1)[2]))
            bits = 8 * samples.itemsize
            return [
                picture_source(NAME, samples.T if fortran else samples, bits, picture, axes_declared=False)
            ]
    return [source]


def npy_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    (source,) = sources
    is_bilevel = source.encoding.greatest == 1 and not source.has_missing
    encoding = Encoding(np.dtype(bool)) if is_bilevel else converted_encoding(source)
    header = {"descr": encoding.dtype.str, "fortran_order": source.fortran, "shape": source.shown_shape}

    def create(scratch: Path) -> list[int]:
        with scratch.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            return [file.tell()]

    return ArraySink(NAME, output.path, [SinkArray(source.letters, source.shape, encoding)], create)
