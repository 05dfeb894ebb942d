"""Numbers as people write them: decimal commas, thousands marks, typographic minus signs, NA."""

import re
from collections.abc import Iterable, Sequence

_MISSING = frozenset({"", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "?", "-", "."})
_PLAIN = str.maketrans("−–’\u00a0\u202f\u2009dD", "--'   ee")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_STYLES = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[,' ]\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[.' ]\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty or one of the usual spellings of a missing value."""
    return cell.lower() in _MISSING


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes it a number: `1,234` has two, `abc` none."""
    plain = cell.translate(_PLAIN)
    return {
        mark: float(re.sub(f"[{'.' if mark == ',' else ','}' ]", "", plain).replace(",", "."))
        for mark, style in _STYLES.items()
        if style.fullmatch(plain)
    }


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    plain = cell.translate(_PLAIN)
    return any(style.fullmatch(plain) for style in _STYLES.values())


def is_word(cell: str) -> bool:
    """Whether `cell` is neither a number nor a missing value."""
    return not (is_missing(cell) or is_number(cell))


def mostly_words(cells: Sequence[str]) -> bool:
    """Whether more of `cells` are words than numbers."""
    return sum(map(is_word, cells)) > sum(map(is_number, cells))


def decimal_mark(cells: Iterable[str], separator: str | None) -> str | None:
    """The decimal mark that `cells` show, or None if they show both or leave it open."""
    shown: set[str] = set()
    for cell in cells:
        # Once a mark is known, only a cell with the other one can contradict it.
        if ("," in cell and "," not in shown) or ("." in cell and "." not in shown):
            marks = readings(cell)
            if len(marks) == 1:
                shown.update(marks)
    if not shown and separator == ";":
        return ","  # spreadsheets separate by semicolons where the comma is taken
    return shown.pop() if len(shown) == 1 else None
