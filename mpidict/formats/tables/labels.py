"""Labels that are spelled differently and may mean the same."""

import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from mpidict.formats.parts import listed
from mpidict.formats.tables.numerals import readings

_TRUTH = {"false": 0.0, "true": 1.0}
_MOST_SHOWN = 5


def warn_of_near_duplicates(labels: Iterable[object]) -> None:
    """Name the labels that differ only in case, width, spaces, a final stop, or the spelling of a number."""
    groups = defaultdict(list)
    for label, count in Counter(label for label in labels if isinstance(label, str)).most_common():
        groups[_meaning(label)].append(f"{str(label)!r} ({count})")
    if found := [" and ".join(group) for group in groups.values() if len(group) > 1]:
        more = f"; and {len(found) - _MOST_SHOWN} more" if found[_MOST_SHOWN:] else ""
        warnings.warn(
            f"labels that are spelled almost alike count as different classes: {'; '.join(found[:_MOST_SHOWN])}{more}",
            stacklevel=2,
        )


def match_labels(labels: Sequence[str], classes: Sequence[object]) -> list[str]:
    """`labels`, with any that can mean just one of `classes` spelled as that class is.

    Equal numbers match silently, and words with a warning.
    """
    names, meanings = set(map(str, classes)), defaultdict(list)
    for name in names:
        meanings[_meaning(name)].append(name)
    others = [label for label in dict.fromkeys(labels) if label not in names]
    matched = {label: found[0] for label in others if len(found := meanings[_meaning(label)]) == 1}
    if words := [label for label in matched if isinstance(_meaning(label), str)]:
        taken = listed([matched[label] for label in words], _MOST_SHOWN)
        warnings.warn(f"labels spelled {listed(words, _MOST_SHOWN)} were taken for {taken}", stacklevel=2)
    return [matched.get(label, label) for label in labels]


def _meaning(label: str) -> str | float:
    folded = unicodedata.normalize("NFKC", label).casefold()
    # The category Cf holds the spaces of no width.
    text = "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf").rstrip(".。")
    # In a code such as 1e2 or 1d2 the letter is no exponent, but NumPy writes 1 as 1.0e+00.
    plain = not any(map(str.isalpha, text.replace("e+", "").replace("e-", "")))
    values = set(readings(text).values()) if plain else set()
    return values.pop() if len(values) == 1 else _TRUTH.get(text, text or label)
