"""Samples and features that are wholly unlike the rest of their table, as annotation taken for data is."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mpidict.formats.parts import listed

ROW_REMEDY, COLUMN_REMEDY = "check its row", "--ignore-columns leaves out a column"
# How many times as far out as the farthest of the rest. Features differ more among themselves than samples do.
_SAMPLE_GAP, _FEATURE_GAP = 3.0, 5.0
_MOST = 5  # more that are far out together are a group of their own
_FEWEST_LINES, _FEWEST_CELLS = 7, 4
_NO_CORRELATION, _FEWEST_CORRELATED = 0.3, 50  # with fewer cells, chance alone reaches that correlation
_PROBE = 500  # cells of a line that are looked at


def warn_of_unlike_samples(path: Path, values: np.ndarray, names: Sequence[str] | None, remedy: str) -> None:
    """Name the rows of `values` that are far from the median row in most cells, or alone in not following it."""
    _warn(path, "sample", _unlike(values, _SAMPLE_GAP, _uncorrelated), names, remedy)


def warn_of_unlike_features(path: Path, values: np.ndarray, names: Sequence[str] | None, remedy: str) -> None:
    """Name the columns of `values` whose level or spread is far beyond that of the others."""
    _warn(path, "feature", _unlike(values.T, _FEATURE_GAP, _widely_spread), names, remedy)


def _warn(path: Path, kind: str, found: list[int], names: Sequence[str] | None, remedy: str) -> None:
    if found:
        named = listed([names[i] for i in found]) if names else ", ".join(str(i + 1) for i in found)
        subject = f"{kind}s {named} are" if found[1:] else f"{kind} {named} is"
        warnings.warn(
            f"{path}: {subject} wholly unlike the rest, and may not be data; {remedy}", stacklevel=3
        )


def _unlike(lines: np.ndarray, gap: float, other_test: Callable[[np.ndarray], set[int]]) -> list[int]:
    if len(lines) < _FEWEST_LINES or lines.shape[1] < _FEWEST_CELLS:
        return []
    lines = lines[:, :: -(-lines.shape[1] // _PROBE)].astype(float)
    lines /= np.nan_to_num(np.abs(lines)).max() or 1  # squares then cannot overflow
    deviations = np.abs(lines - _median(lines.T))
    return sorted(_beyond_gap(_median(deviations), _mean(deviations), gap) | other_test(lines))


def _widely_spread(lines: np.ndarray) -> set[int]:
    spreads = _mean(np.abs(lines - _median(lines)[:, None]))
    return _beyond_gap(spreads, spreads, _FEATURE_GAP)


def _uncorrelated(lines: np.ndarray) -> set[int]:
    """Samples share their features' levels. A column of lengths does not, even if it is on the same scale."""
    if lines.shape[1] < _FEWEST_CORRELATED:
        return set()
    centred = np.nan_to_num(lines - _mean(lines)[:, None])
    typical = _median(centred.T)
    lengths = np.linalg.norm(centred, axis=1) * np.linalg.norm(typical)
    distances = 1 - centred @ typical / np.where(lengths > 0, lengths, 1)
    found = _beyond_gap(distances, distances, _SAMPLE_GAP)
    return {line for line in found if distances[line] > 1 - _NO_CORRELATION}


def _beyond_gap(distances: np.ndarray, usual: np.ndarray, gap: float) -> set[int]:
    """The few whose `distances` are `gap` times those of all the rest, and the rest's `usual` ones too."""
    order = np.argsort(-distances, kind="stable")
    for count in range(min(_MOST, len(order) // 4), 0, -1):
        # In sparse data most cells equal the median, and then so does the next distance.
        rest = max(distances[order[count]], np.quantile(usual[order[count:]], 0.9))
        if 0 < gap * rest < distances[order[count - 1]]:
            return set(order[:count].tolist())
    return set()


def _median(lines: np.ndarray) -> np.ndarray:
    """Each row's lower median, or 0 if all its cells are missing. Far quicker than `nanmedian`."""
    middle = np.maximum((~np.isnan(lines)).sum(axis=1) - 1, 0) // 2
    return np.nan_to_num(np.sort(lines, axis=1)[np.arange(len(lines)), middle])


def _mean(lines: np.ndarray) -> np.ndarray:
    return np.nansum(lines, axis=1) / np.maximum((~np.isnan(lines)).sum(axis=1), 1)
