"""An array that lies uncompressed and in one piece in a file, as in `.npy`, NIfTI, MRC, FITS and many TIFF files.

It is read with plain reads, since the pages of a memory map would count as this process's memory.
"""

import gzip
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.source import Box

# A read of fewer bytes than this takes no less time.
_SHORT_READ = 2**13
# Deflate cannot shrink anything by more than this factor.
_BEST_DEFLATION = 1032


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_unzipped(path: Path) -> IO[bytes]:
    return gzip.open(path) if is_gzipped(path) else path.open("rb")  # type: ignore[return-value]


@dataclass(frozen=True)
class RawArray:
    """The array lies in C order, from `offset` bytes into the file or into what it unzips to."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def stop(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def checked_chunk(self) -> tuple[int, ...] | None:
        """The `chunk` of a source that reads this array. A file that is too short is refused."""
        is_zipped = is_gzipped(self.path)
        if self.path.stat().st_size * (_BEST_DEFLATION if is_zipped else 1) < self.stop:
            raise self._truncation()
        return (1,) * len(self.shape) if is_zipped else None

    def _truncation(self) -> InputError:
        return InputError(f"the file is truncated: it is too small for its {self.shape} array")

    @cached_property
    def _unzipped(self) -> IO[bytes] | None:
        """This is kept open, because gzip can only seek by reading."""
        return open_unzipped(self.path) if is_gzipped(self.path) else None

    def read(self, box: Box) -> np.ndarray:
        wide, run = list(box), self.dtype.itemsize
        for axis in reversed(range(1, len(box))):
            if run * (self.shape[axis] - 2 * (box[axis].stop - box[axis].start)) > _SHORT_READ:
                break
            wide[axis], run = slice(0, self.shape[axis]), run * self.shape[axis]
        block = np.empty([part.stop - part.start for part in wide], self.dtype)
        with self.path.open("rb") as plain:
            file = self._unzipped or plain
            for position, piece in self._runs(tuple(wide), block):
                file.seek(position)
                if file.readinto(piece) < len(piece):  # type: ignore[attr-defined]
                    raise self._truncation()
        inner = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True))
        return np.ascontiguousarray(block[inner], self.dtype.newbyteorder("="))

    def write(self, write: Callable[[int, np.ndarray], None], box: Box, block: np.ndarray) -> None:
        """Write a `block` through a function that writes bytes at a position."""
        for position, piece in self._runs(box, np.ascontiguousarray(block, self.dtype)):
            write(position, piece)

    def _runs(self, box: Box, block: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Where each unbroken piece of a `block` lies in the file, and its bytes."""
        cut = max((axis for axis, length in enumerate(block.shape) if length < self.shape[axis]), default=0)
        starts = np.zeros(1, np.int64)
        for axis, (part, length) in enumerate(zip(box, self.shape, strict=True)):
            starts = (
                starts[:, None] * length + np.arange(part.start, part.stop if axis < cut else part.start + 1)
            ).ravel()
        pieces = block.reshape(len(starts), -1).view(np.uint8)
        return zip((self.offset + starts * self.dtype.itemsize).tolist(), pieces, strict=True)
