"""A new file for some arrays, which many ranks can fill a box at a time."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from mpidict.formats.arrays.decoding import quiet_libraries
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.source import ArraySource, Box


@dataclass(frozen=True)
class SinkArray:
    """How a new file holds the source with the number `image`, or a smaller copy of it.

    Attributes
    ----------
    axes, shape : in the order of the file. There may be axes of length 1 that the source lacks.
    level : above zero for a level of a pyramid, which is made from the array before it.
    chunk : the shape of the pieces that must each be written whole, if there are such.
    """

    axes: str
    shape: tuple[int, ...]
    encoding: Encoding
    byte_order: Literal["<", ">", "="] = "="
    image: int = 0
    level: int = 0
    chunk: tuple[int, ...] | None = None


class Statistics(NamedTuple):
    least: float
    greatest: float
    mean: float
    deviation: float


@dataclass(frozen=True)
class ArraySink:
    """The file or folder at `path`. All functions here are given the scratch name under which it is first written.

    Attributes
    ----------
    format : it equals the sources' own only if the sink is made from their header.
    create : writes all but the arrays. For each it returns the offset of its bytes, or the name of its HDF5 dataset.
    write_chunks : for a format that has neither, writes a box of the array with the given number.
    set_statistics : for a format whose header has them, records those of the first array's values.
    finish : for a sink that is not simply renamed, makes its files. It is also given a function that says, for the
        path of an output, where that is to be written.
    one_process : whether it is encoded whole, so that one process must do all of this.
    holds_floats : whether it stores values as they are. If not, they are scaled from black to white.
    extra_bytes : roughly how much the file holds beside the arrays.
    copy_of : the file or store whose other contents it copies, if it does.
    members : the paths of all the arrays in a store that it writes whole.
    warnings : what is lost even though the format is the input's own.
    """

    format: str
    path: Path
    arrays: Sequence[SinkArray]
    create: Callable[[Path], Sequence[int | str]]
    write_chunks: Callable[[Path, int, Box, np.ndarray], None] | None = None
    set_statistics: Callable[[Path, Statistics], None] | None = None
    finish: Callable[[Path, Callable[[Path], Path]], None] | None = None
    one_process: bool = False
    holds_floats: bool = True
    extra_bytes: int = 0
    copy_of: Path | None = None
    members: Collection[str] = ()
    warnings: tuple[str, ...] = ()


def whole_sink(
    name: str, path: Path, arrays: Sequence[SinkArray], write: Callable[[Path, list[np.ndarray]], None]
) -> ArraySink:
    """A file that is compressed as it is written, so that `write` must be given the samples of all its `arrays`."""
    blocks: list[np.ndarray] = []

    def create(scratch: Path) -> list[int]:
        scratch.touch()
        return []

    def write_chunks(scratch: Path, number: int, _: Box, block: np.ndarray) -> None:
        blocks[number:] = [block]
        if len(blocks) == len(arrays):
            with quiet_libraries():
                write(scratch, blocks)

    whole = [replace(array, chunk=array.shape) for array in arrays]
    return ArraySink(name, path, whole, create, write_chunks, one_process=True)


def converted_encoding(source: ArraySource, types: str = "", can_mark: bool = False) -> Encoding:
    """How another format holds the values of a `source`: unscaled, in the first of its `types` that is wide enough.

    Missing values become NaN, for which whole numbers become floats, unless the format `can_mark` one as missing.
    """
    own, dtype, marks = source.encoding, source.encoding.value_type, tuple[float, ...]()
    if dtype.kind in "iu" and can_mark:
        values = (mark + int(own.intercept) for mark in own.no_data)
        marks = tuple(int(one) for one in values if np.iinfo(dtype).min <= one <= np.iinfo(dtype).max)[:1]
    if source.has_missing and not marks:
        dtype = np.result_type(dtype, np.float32)
    if choices := [one for one in map(np.dtype, types.split()) if (one.kind == "c") == (dtype.kind == "c")]:
        dtype = next((one for one in choices if np.can_cast(dtype, one)), choices[-1])
    return Encoding(dtype, no_data=marks if dtype.kind != "f" else ())
