"""How many rows of a table are its header. A guess about a row that could be data comes with a warning."""

import warnings
from typing import Any

import numpy as np

from mpidict.formats.tables.cells import Cells
from mpidict.formats.tables.headings import INDEX, LABEL, REMARKS, TEXT
from mpidict.formats.tables.numerals import is_number, is_word, mostly_words, readings

_SAMPLE = 100  # rows, and columns, that the first row is compared with
_YEARS = range(1900, 2101)


def count_header_rows(cells: Cells, numeric: list[int], stop: int) -> int:
    """For a table that has numbers in the columns `numeric`, down to the row `stop`."""
    rows, count = cells.rows, 0
    if cells.header is False:
        return 0
    while count < stop - 1 and mostly_words([rows[count][index] for index in numeric[:_SAMPLE]]):
        count += 1
    if count > 1 and len(numeric) > 1:
        warnings.warn(
            f"{cells.path}: the first {count} rows are text, and were read as headers", stacklevel=2
        )
    if cells.header:
        return max(count, 1)
    if count:
        mixed = count == 1 and any(is_number(rows[0][index]) for index in numeric)
        _guessed(cells, header=True, sure=not (mixed and rows[0][0]) or _has_usual_heading(cells))
        return count
    sample = rows[: min(stop, _SAMPLE)]
    return _guessed(cells, *_numbers_as_header(sample, numeric[:_SAMPLE], _has_usual_heading(cells)))


def has_text_header(cells: Cells, text: int, named: bool) -> bool:
    """Whether a table of documents in the column `text` has a header, as it must if a column was `named`."""
    if cells.header is not None:
        return cells.header
    first, below = cells.rows[0], cells.rows[1:_SAMPLE]
    words = len(first[text].split())
    others = [(first[index], [row[index] for row in below]) for index in range(len(first)) if index != text]
    over_numbers = any(
        not is_number(cell) and all(map(is_number, column)) and (cell or words <= 2)
        for cell, column in others
    )
    short_heading = words <= 2 and (TEXT.fullmatch(first[text]) or REMARKS.fullmatch(first[text]))
    if named or (words <= 2 and (over_numbers or _has_usual_heading(cells))):
        return True
    if words > 2 or any(is_number(cell) or (cell and cell in column) for cell, column in others):
        return _guessed(cells, header=False, sure=not over_numbers)
    # "Review text" is a heading, but "Cover story" could be a document.
    return _guessed(cells, header=words < 2 or bool(short_heading), sure=words < 2 and bool(short_heading))


def _guessed(cells: Cells, header: bool, sure: bool) -> bool:
    """Return `header`, and warn of what was in doubt."""
    if not sure:
        row = ", ".join(cell[:20] for cell in cells.rows[0][:4]) + "…" * (len(cells.rows[0]) > 4)
        reading = (
            "a header; if it is data, pass --header no"
            if header
            else "data; if it is a header, pass --header yes"
        )
        warnings.warn(f"{cells.path}: line {cells.lines[0]} ({row}) was read as {reading}", stacklevel=3)
    if cells.doubtful_title and not header:
        warnings.warn(
            f"{cells.path}: line {cells.doubtful_title} was left out as a title; if it is data, pass --header no",
            stacklevel=3,
        )
    return header


def _has_usual_heading(cells: Cells) -> bool:
    """Whether the first row has a cell such as `id` or `label`, which is not one of its column's values."""
    return len(cells.rows) > 1 and any(
        cell
        and (INDEX.fullmatch(cell) or (LABEL.fullmatch(cell) and " " not in cell))
        and not any(row[index] == cell for row in cells.rows[1:])
        # Beside `ann_id` and `bob_id`, neither is a heading.
        and not any(heading.fullmatch(cells.rows[1][index] or "-") for heading in (INDEX, LABEL))
        for index, cell in enumerate(cells.rows[0])
    )


def _numbers_as_header(rows: list[list[str]], numeric: list[int], usual_heading: bool) -> tuple[bool, bool]:
    """Whether a first row of numbers names the columns, and whether that is sure.

    Years, wavelengths and sample numbers have traits that the rows below lack. One trait may be chance.
    """
    columns = [index for index in numeric if is_number(rows[0][index])]
    if len(rows) < 2 or not columns:
        return usual_heading, True
    values = np.array([[_magnitude(row[index]) for index in columns] for row in rows])
    first, below, count = values[0], values[1:], len(columns)
    if len(set(first)) < count:
        return usual_heading, not usual_heading

    def only_first(trait: Any) -> bool:
        return bool(trait[0] and not trait[1:].any())

    steps, integers = np.diff(values), bool((first % 1 == 0).all())
    even = count > 2 and only_first(np.isclose(steps, steps[:, :1], rtol=1e-3, atol=0).all(1) & steps.all(1))
    ordered = count > 4 and only_first((steps > 0).all(1) | (steps < 0).all(1))
    whole = integers and np.mean(np.mean(below % 1 > 0, axis=0) > 0.5) >= 0.5
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    far = len(below) > 7 and np.mean((first < 2 * low - high) | (first > 2 * high - low)) > 0.5
    years = count > 1 and only_first(np.isin(values, _YEARS).all(1))
    counting = count > 1 and first.tolist() == list(range(count))
    worded = any(is_word(cell) and is_number(last) for cell, last in zip(rows[0], rows[-1], strict=True))
    # As R and pandas write it: nothing above the rows' names, or above their running numbers.
    names = [row[0] for row in rows[1:]]
    index = integers and len(set(names)) == len(names) and all(map(str.isdecimal, names))
    sequence = even or years or (counting and (whole or worded or count > 2))
    long = count > 8 and integers and (ordered or whole)
    traits = sum(map(bool, (sequence, years, ordered, whole, far, long, worded)))
    if usual_heading or (not rows[0][0] and (index or mostly_words(names))):
        return True, sequence or counting or traits > 0 or (usual_heading and integers)
    if traits < 2:
        refused = any(is_word(rows[0][index]) for index in numeric)  # with a message of its own
        return False, not traits or refused or (count < 3 and not worded)
    return True, traits > 2 and sequence


def _magnitude(cell: str) -> float:
    """The number in `cell`, with a mark that could be either kind read as decimal; NaN if there is none."""
    value = min(readings(cell).values(), key=abs, default=np.nan)
    return value if abs(value) < 1e300 else np.nan
