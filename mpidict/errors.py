"""What mpidict raises and warns of, and the checks on settings that every layer shares."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause; commands exit with status 2."""


class MissingValueError(InputError):
    """A table or matrix has an empty cell or NaN where none is allowed."""


class NotTextError(InputError):
    """A file that was to be read as text holds something else."""


class ConvergenceWarning(UserWarning):
    """A solver reached its limit before its tolerance."""


@contextmanager
def reporting(name: object) -> Iterator[None]:
    """Turn a failure to write the file of that `name` into a message. HDF5 gives the cause only in its text."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        found = re.search(r"errno = (\d+)", str(error))
        number = getattr(error, "errno", None) or (found and int(found[1]))
        cause = os.strerror(number) if number else str(error)
        raise InputError(f"cannot write {name}: {cause}. What was saved before is untouched") from error


def check_number(name: str, value: object, *, zero: bool = True) -> None:
    """Refuse all but a finite number above zero, or zero itself if that is allowed."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise InputError(
            f"{name} must be a {'number, 0 or more' if zero else 'number above 0'}; got {value!r}"
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse all but a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse all but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
