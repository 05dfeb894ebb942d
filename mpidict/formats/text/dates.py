"""A column of dates, read as the calendar days that it writes."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache
from pathlib import Path

from dateutil import parser

from mpidict.errors import InputError

_YEAR_FIRST = re.compile(r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?(?!\d)|\d{8}(?=T|(\d{6})?$)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_EPOCH = re.compile(r"(\d{9,10})(?:\d{3}|\.\d+)?$")  # seconds or milliseconds


def read_dates(path: Path, texts: Sequence[str], lines: Sequence[int], form: str | None = None) -> list[date]:
    """`form` is a `strptime` format. Without one, 01/02/2024 is read as the rest of its column demands."""
    day_first = not form and _day_first(path, texts, lines)
    days = []
    for text, line in zip(texts, lines, strict=True):
        try:
            days.append(datetime.strptime(text, form).date() if form else _day(text, day_first))
        except (ValueError, OverflowError, re.error) as error:
            wanted = (
                f"a date of the form {form}"
                if form
                else "a date; write it as 2024-01-31, or give --date-format"
            )
            raise InputError(f"{path}, line {line}: {text[:40]!r} is not {wanted}") from error
    return days


def _day_first(path: Path, texts: Sequence[str], lines: Sequence[int]) -> bool:
    found = [
        (match, line) for text, line in zip(texts, lines, strict=True) if (match := _YEAR_LAST.match(text))
    ]
    for match, _ in found:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for match, line in found:
        if match[2] != "." and int(match[1]) != int(match[3]):  # nobody writes the month first with dots
            raise InputError(
                f"{path}, line {line}: {match[0]!r} could have the day or the month first; "
                "say which with --date-format, as in %d/%m/%Y"
            )
    return True


def _day(text: str, day_first: bool) -> date:
    if match := _EPOCH.match(text):
        return datetime.fromtimestamp(int(match[1]), UTC).date()
    if match := _YEAR_FIRST.match(text):
        return _parse(re.sub(r"\D+", "-", match[0]), False)
    if match := _YEAR_LAST.match(text):
        day = _parse(f"{match[1]}/{match[3]}/{match[4]}", day_first)
        if day.day == int(match[1 if day_first else 3]):  # dateutil swaps a day and a month that do not fit
            return day
    elif re.search("[A-Za-z]{3}", text):  # With no month's name, the order would be a guess.
        return _parse(text, False)
    raise ValueError(text)


@lru_cache(4096)
def _parse(text: str, day_first: bool) -> date:
    """dateutil fills in what is missing, so a whole date is one that two defaults agree on."""
    (day,) = {
        parser.parse(text, default=datetime(n, n, n), dayfirst=day_first, ignoretz=True).date()
        for n in (1, 3)
    }
    return day
