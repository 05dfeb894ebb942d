"""Writing a sparse matrix that comes a block of rows at a time, and is never in memory as a whole."""

import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

_DENSE_ENTRIES = 2**20


@dataclass(frozen=True)
class SparseBlocks:
    """`blocks` can be gone through many times. Each is a number of rows and their entries, `stored` in all.

    Entries are records of `row` within the block, `column` and `value`, in row-major order.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    stored: int
    blocks: Iterable[tuple[int, np.ndarray]]

    def dense(self) -> Iterator[np.ndarray]:
        """The rows, a few megabytes at a time."""
        height = max(1, _DENSE_ENTRIES // self.shape[1])
        for n_rows, entries in self.blocks:
            starts = range(0, n_rows, height)
            for start, some in zip(
                starts, np.split(entries, entries["row"].searchsorted(starts[1:])), strict=True
            ):
                rows = np.zeros((min(height, n_rows - start), self.shape[1]), self.dtype)
                rows[some["row"] - start, some["column"]] = some["value"]
                yield rows

    def row_pointers(self) -> Iterator[np.ndarray]:
        """The `indptr` of a CSR matrix, in pieces."""
        before = 0
        yield np.zeros(1, int)
        for n_rows, entries in self.blocks:
            yield before + np.bincount(entries["row"], minlength=n_rows).cumsum()
            before += len(entries)


def write_npy(path: Path, matrix: SparseBlocks) -> None:
    with path.open("wb") as file:
        _write_array(file, matrix.shape, matrix.dtype, matrix.dense())


def write_npz(path: Path, matrix: SparseBlocks) -> None:
    """A CSR array, for `scipy.sparse.load_npz`. The same matrix always gives the same bytes."""
    index = np.dtype(np.int32 if max(matrix.stored, *matrix.shape) < 2**31 else np.int64)
    members = {
        "format": ((), np.dtype("S3"), [np.array(b"csr")]),
        "_is_array": ((), np.dtype(bool), [np.array(True)]),
        "shape": ((2,), np.dtype(np.int64), [np.array(matrix.shape)]),
        "data": ((matrix.stored,), matrix.dtype, (entries["value"] for _, entries in matrix.blocks)),
        "indices": ((matrix.stored,), index, (entries["column"] for _, entries in matrix.blocks)),
        "indptr": ((matrix.shape[0] + 1,), index, matrix.row_pointers()),
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, (shape, dtype, pieces) in members.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                _write_array(file, shape, dtype, pieces)


def _write_array(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, pieces: Iterable[np.ndarray]
) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for piece in pieces:
        file.write(piece.astype(dtype, copy=False).tobytes())
