"""Refusing a header that declares far more than its file holds, before any room or time is spent on it."""

import math
import re
import zipfile
from pathlib import Path
from typing import Any

from mpidict.errors import InputError

_EMPTY_PER_FILLED = 100  # rows, columns or cells that a file may leave empty for each that it fills
_SPARE_ROWS = 2**16  # that may be empty besides
_SPARE_COLUMNS = 2**24  # likewise; hashed features leave nearly all columns empty
_SPARE_CELLS = 2**21  # likewise
_SMALL_SHEET = 2**24  # bytes of XML; a larger sheet is not searched, since it has many cells in any case
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def check_sparse(path: Path, matrix: Any) -> None:
    rows, columns = (size - _EMPTY_PER_FILLED * matrix.nnz for size in matrix.shape)
    if rows > _SPARE_ROWS or columns > _SPARE_COLUMNS:
        raise _too_empty(path, matrix.shape, matrix.nnz)


def check_written(path: Path, dataset: Any) -> None:
    """HDF5 reads whatever was never written to a `dataset` as its fill value."""
    if dataset.size > _SPARE_CELLS and not (dataset.is_virtual or dataset.external):
        chunks, stored = dataset.chunks, dataset.id.get_storage_size()
        written = dataset.id.get_num_chunks() * math.prod(chunks) if chunks else stored
        if dataset.size > _EMPTY_PER_FILLED * written:
            raise _too_empty(path, dataset.shape, written)


def check_sheets(path: Path) -> None:
    """calamine makes room for every cell up to the farthest, and ends the process if there is none."""
    with zipfile.ZipFile(path) as book:
        for sheet in book.infolist():
            is_small = sheet.filename.startswith("xl/worksheets/") and sheet.file_size < _SMALL_SHEET
            if is_small and (cells := _FILLED_CELL.findall(book.read(sheet))):
                letters = max({column for column, _ in cells}, key=lambda column: (len(column), column))
                width = sum(26**place * (letter - ord("@")) for place, letter in enumerate(letters[::-1]))
                height = max(int(row) for _, row in cells)
                if height * width > _SPARE_CELLS + _EMPTY_PER_FILLED * len(cells):
                    raise InputError(
                        f"{path} has a sheet of {len(cells):,} values that reaches row {height:,} and column "
                        f"{letters.decode()}: delete the stray cells"
                    )


def _too_empty(path: Path, shape: tuple[int, ...], entries: int) -> InputError:
    return InputError(
        f"{path} declares {' × '.join(f'{size:,}' for size in shape)} entries, but stores only {entries:,}: "
        "it is damaged or unfinished; save it again without the empty part"
    )
