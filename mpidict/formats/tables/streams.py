"""Matrices that stay on disk and are read a block of rows at a time.

A memory map would be shorter, but every page it touches counts towards resident memory.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mpidict.errors import InputError, MissingValueError
from mpidict.formats.arrays.encoding import Encoding
from mpidict.network.workers import Workers

_COLUMN_GRAIN = 1024  # rows; in a file laid out by columns, every read costs a seek for each column
_SPAN_ENTRIES = 2**20  # that one thread reads and checks at a time

# Fills an array with the rows from a given one on.
RowReader = Callable[[int, np.ndarray], None]


def check_finite(
    path: Path,
    values: np.ndarray,
    allow_missing: bool,
    rows: np.ndarray | None = None,
    columns: Sequence[int] | None = None,
) -> None:
    """Refuse the first infinite entry of a dense block, or NaN unless allowed, by row and column.

    `rows` and `columns` are its indices in the file, if it is not the whole.
    """
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            place = int(row if rows is None else rows[row]), int(columns[column] if columns else column)
            raise bad_entry(path, *place, float(values[row, column]))


def bad_entry(path: Path, row: int, column: int, value: float) -> InputError:
    """The error for an entry that is not finite, at indices counted from 0."""
    kind, cause = (MissingValueError, "missing (NaN)") if np.isnan(value) else (InputError, "infinite")
    return kind(f"{path}, row {row + 1}, column {column + 1}: the value is {cause}")


@dataclass(frozen=True)
class MatrixStream(ABC):
    """`stream[a:b]` reads and checks those rows; `numpy.asarray(stream)` reads them all."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    allow_missing: bool
    columns: tuple[int, ...] | None = field(default=None, kw_only=True)  # the file's, if it has just some

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def grain(self) -> int:
        """How many rows it is about as quick to read through as to skip."""

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.take(np.arange(*rows.indices(len(self))))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def take(self, rows: np.ndarray, workers: Workers | None = None) -> np.ndarray:
        """Read and check any rows, with the file opened once. Runs of consecutive rows are quickest."""
        taken = np.empty((len(rows), self.shape[1]), self.dtype)
        if not len(rows):
            return taken

        def read_spans(spans: list[list[_Run]]) -> None:
            for runs in spans:
                first = runs[0].row
                if len(runs) == 1:
                    read(first, taken[runs[0].places])
                    continue
                read(
                    first,
                    span := np.empty((max(run.stop for run in runs) - first, self.shape[1]), self.dtype),
                )
                for run in runs:
                    taken[run.places] = span[run.row - first : run.stop - first]

        def check(part: slice) -> None:
            self.check(taken[part], rows[part])

        most = max(1, _SPAN_ENTRIES // self.shape[1])
        try:
            spans = _spans(rows, self.grain(), most)
            with self.reader() as read:
                if workers:
                    workers.map(lambda some: read_spans(spans[some]), len(spans), max(1, len(spans) // 8))
                else:
                    read_spans(spans)
        except InputError:
            raise
        except (
            OSError,
            RuntimeError,
            ValueError,
        ) as error:  # The codecs raise the last two on a damaged chunk.
            raise InputError(f"cannot read {self.path}: {error}") from error
        if workers:
            workers.map(check, len(rows), max(1, most // 4))
        else:
            check(slice(None))
        return taken

    def check(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Refuse the first entry that is not finite among the `values` of those `rows`."""
        check_finite(self.path, values, self.allow_missing, rows, self.columns)

    def select(self, columns: Sequence[int]) -> "MatrixStream":
        """A stream of just those columns, given by index. The others are not checked."""
        shape = len(self), len(columns)
        return _SelectedColumns(
            self.path, shape, self.dtype, self.allow_missing, self, columns=tuple(columns)
        )

    @abstractmethod
    def reader(self) -> AbstractContextManager[RowReader]:
        """Holds the file open. Any thread may call the reader."""


class _Run(NamedTuple):
    """Consecutive rows of the file, from `row` to `stop`, and their `places` among the rows asked for."""

    row: int
    stop: int
    places: slice


def _spans(rows: np.ndarray, grain: int, most: int) -> list[list[_Run]]:
    """The runs in `rows`, in the file's order, grouped where reading through is quicker than skipping."""
    most = -(-most // grain) * grain  # so that no chunk of the file is unpacked for two spans
    starts = np.flatnonzero(np.append(True, (np.diff(rows) != 1) | (rows[1:] % most == 0)))
    stops = np.append(starts[1:], len(rows))
    spans: list[list[_Run]] = []
    for row, start, stop in sorted(zip(rows[starts].tolist(), starts.tolist(), stops.tolist(), strict=True)):
        if (
            grain == 1
            or not spans
            or row - spans[-1][-1].stop >= grain
            or row // most > spans[-1][0].row // most
        ):
            spans.append([])
        spans[-1].append(_Run(row, row + stop - start, slice(start, stop)))
    return spans


@dataclass(frozen=True)
class _SelectedColumns(MatrixStream):
    whole: MatrixStream

    def grain(self) -> int:
        return self.whole.grain()

    @contextmanager
    def reader(self) -> Iterator[RowReader]:
        def read(start: int, into: np.ndarray) -> None:
            read_whole(start, block := np.empty((len(into), self.whole.shape[1]), self.dtype))
            into[:] = block[:, self.columns]

        with self.whole.reader() as read_whole:
            yield read


@dataclass(frozen=True)
class RawStream(MatrixStream):
    """An array that lies in one piece from `offset`: that of a `.npy` file, or a contiguous HDF5 dataset."""

    stored: np.dtype  # with the file's byte order
    offset: int
    fortran: bool

    def grain(self) -> int:
        return _COLUMN_GRAIN if self.fortran else 1

    @contextmanager
    def reader(self) -> Iterator[RowReader]:
        rows, columns = self.shape

        def read(start: int, into: np.ndarray) -> None:
            if self.fortran:
                block = np.empty(into.shape[::-1], self.stored)
                for column in range(columns):
                    self._fill(file.fileno(), block[column], column * rows + start)
                into[:] = block.T
            else:
                self._fill(file.fileno(), into, start * columns)
                if not self.stored.isnative:
                    into.byteswap(inplace=True)

        with self.path.open("rb", buffering=0) as file:
            yield read

    def _fill(self, descriptor: int, target: np.ndarray, entry: int) -> None:
        buffer, position = target.reshape(-1).view(np.uint8).data, self.offset + entry * self.stored.itemsize
        while buffer.nbytes:
            count = os.preadv(descriptor, [buffer], position)
            if not count:
                raise OSError("the file is cut short")
            buffer, position = buffer[count:], position + count


@dataclass(frozen=True)
class EncodedStream(MatrixStream):
    """An array that only its library can read, as when it is chunked, or whose samples must be decoded.

    `opened` holds it open as something that can be sliced. It is `transposed` if it is stored as MATLAB's are.
    """

    opened: Callable[[], AbstractContextManager[Any]]
    encoding: Encoding
    transposed: bool
    chunks: tuple[int, ...] | None

    def grain(self) -> int:
        return self.chunks[self.transposed] if self.chunks else _COLUMN_GRAIN if self.transposed else 1

    @contextmanager
    def reader(self) -> Iterator[RowReader]:
        def read(start: int, into: np.ndarray) -> None:
            rows = slice(start, start + len(into))
            samples = array[:, rows].T if self.transposed else array[rows]
            into[:] = self.encoding.decode(np.asarray(samples, self.encoding.dtype))

        with self.opened() as array:
            yield read
