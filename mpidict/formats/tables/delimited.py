"""Delimited text: finding its separator and splitting it into records, and the one CSV writer."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from mpidict.errors import InputError
from mpidict.formats.atomic import check_writable, replacing
from mpidict.formats.tables.numerals import is_number, is_word

Record = tuple[int, list[str]]  # the line it starts on, and its cells

WHITESPACE = " "
_ONE_COLUMN = "\0"  # no text holds it
_SEPARATORS = "\t;,|"  # rarest in ordinary cells first, which settles ties
_SAMPLE_RECORDS = 200
_SAMPLE_CHARACTERS = 1 << 18


def split_records(path: Path, text: str) -> tuple[list[Record], str]:
    """Return the records of `text` that have anything in them, and the separator."""
    # The csv module's limit on a field is global, and shorter than many documents.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = _find_separator(text)
        return _split(path, text, separator), separator
    finally:
        csv.field_size_limit(limit)


def _split(path: Path, text: str, separator: str) -> list[Record]:
    try:
        return list(_records(text, separator, strict=True))
    except csv.Error:
        pass
    unpadded = re.sub(f'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    try:
        return list(_records(unpadded, separator, strict=True))
    except csv.Error as error:
        if separator not in ("\t", _ONE_COLUMN):
            raise InputError(f"{path}, line {error}: a quoted cell does not end where it should") from None
    # Such files are often written with no quoting at all, so that a quotation mark is just text.
    return list(_records(text, separator, quoted=False))


def _records(text: str, separator: str, strict: bool = False, quoted: bool = True) -> Iterator[Record]:
    """Split `text`. A `csv.Error` raised here carries the line of the faulty record."""
    lines = io.StringIO(text)
    if separator == WHITESPACE:
        for number, line in enumerate(lines, 1):
            if '"' in line:
                cells = [inside or bare for inside, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
            else:
                cells = line.split()
            if any(cells):
                yield number, cells
        return
    reader = csv.reader(
        lines,
        delimiter=separator,
        skipinitialspace=True,
        strict=strict,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
    )
    number = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise csv.Error(number) from None


def _sample(text: str, separator: str) -> list[list[str]]:
    rows, size = [], 0
    for _, cells in islice(_records(text, separator), _SAMPLE_RECORDS):
        rows.append(cells)
        size += sum(map(len, cells))
        if size > _SAMPLE_CHARACTERS and len(rows) >= 12:
            break
    return [row for row in rows if not row[0].startswith(("#", "!"))] or rows


def _regularity(rows: list[list[str]]) -> float:
    """The share of `rows` that have the commonest number of cells, or 0 if they are not a table."""
    counts = Counter(len(row) for row in rows if len(row) > 1)
    if not counts:
        return 0.0
    share = max(counts.values()) / len(rows)
    ragged_table = len(rows[0]) > 1 and 2 * counts.total() > len(rows)
    titled_table = len(rows[-1]) > 1 and all(map(is_number, rows[-1][1:]))
    return share if share > 0.5 or ragged_table or titled_table else 0.0


def _find_separator(text: str) -> str:
    if (end := text.find("\n", 16 * _SAMPLE_CHARACTERS)) > 0:
        text = text[:end]
    samples = {separator: _sample(text, separator) for separator in _SEPARATORS if separator in text}
    scores = {separator: _regularity(rows) for separator, rows in samples.items()}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else _ONE_COLUMN
    if best == ",":
        # The commas may be decimal ones, in which case the cells they leave still hold the separator.
        rows = samples[","]
        for other in "\t;|":
            if scores.get(other) and _mostly_numbers(samples[other][-1], 0.9) and other in "".join(rows[-1]):
                return other
        if len(rows[0]) == 1 < len(rows) and all(
            re.fullmatch(r"-?\d+(,\d+)?", ",".join(r)) for r in rows[1:]
        ):
            return _ONE_COLUMN
    # Words are separated by spaces too, so spaces count only between numbers.
    spaced = _sample(text, WHITESPACE)
    if _regularity(spaced) and all(_mostly_numbers(row, 0.5) for row in spaced[len(spaced) // 2 :][:3]):
        if best == _ONE_COLUMN:
            return WHITESPACE
        if best in ",\t" and all(map(is_number, spaced[-1][1:])) and any(map(is_word, samples[best][-1][1:])):
            return WHITESPACE
    return best


def _mostly_numbers(cells: list[str], share: float) -> bool:
    """Whether `share` of the cells are numbers or missing, leaving aside a name at the start."""
    rest = cells[1:50]
    return bool(rest) and sum(not is_word(cell) for cell in rest) >= share * len(rest)


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV, whole or not at all. None and NaN become empty cells.

    Text that a spreadsheet would run as a formula gets an apostrophe in front; other text is unchanged.
    """
    path = Path(path)
    check_writable(path)
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_written, header))
        writer.writerows(map(_written, row) for row in rows)


def _written(value: object) -> str:
    if isinstance(value, str):
        text = value.replace("\r\n", "\n").replace("\r", "\n")
        formula = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
        return f"'{text}" if formula else text
    return "" if value is None or str(value) == str(math.nan) else str(value)
