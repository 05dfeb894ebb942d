"""Labelled tables: for training, and later ones whose columns have to match."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.parts import listed
from mpidict.formats.tables.binary import holds_anndata
from mpidict.formats.tables.cells import AUTOMATIC, TableOptions, is_place
from mpidict.formats.tables.h5ad import list_obs
from mpidict.formats.tables.headings import REMARKS
from mpidict.formats.tables.labels import (
    match_labels,
    refuse_copied_labels,
    refuse_copied_target,
    refuse_near_duplicates,
)
from mpidict.formats.tables.matrices import Matrix, Table, open_table, read_labels, read_vector
from mpidict.formats.tables.numerals import decimal_mark, is_number, readings
from mpidict.formats.tables.outliers import ROW_REMEDY, warn_of_unlike_samples
from mpidict.tasks.classify.predictor import Standardizer
from mpidict.tasks.classify.signals import Dataset

MOST_ENTRIES = 2**27  # the first rank holds the whole table until it has sent the others their rows
_LABEL_NAME = re.compile("label|class|target", re.IGNORECASE)
_MANY_CLASSES = 20


@dataclass(frozen=True)
class TableFile:
    """A table to be read. `path` may be FILE:NAME. `labels` is a file of labels, for a table that has none."""

    path: Path
    labels: Path | None = None
    encoding: str | None = None
    options: TableOptions = AUTOMATIC


def read_training_table(file: TableFile, column: str | None) -> tuple[Matrix, dict[str, Any]]:
    """The table, and what `read_matching_table` needs to know of it. Labels are in `column`, or are looked for."""
    whole = open_table(file.path, True, file.encoding, file.options.header)
    opened = whole.ignoring(file.options.ignore_columns)
    if file.labels is None and column is None:
        column = _usual_labels(opened)
    table, cells = _read(file, opened, column), opened.cells
    assert table.labels is not None
    if column is None or _LABEL_NAME.fullmatch(_heading(opened, column)):
        for heading in filter(_LABEL_NAME.fullmatch, table.column_names or []):
            raise InputError(
                f"{file.path}: the column {heading!r} would be a feature, and is headed like labels; "
                "leave it out with --ignore-columns, or rename it if it is a measurement"
            )
    refuse_copied_labels(file.path, table.values, table.column_names, table.labels, apart=bool(file.labels))
    _warn_of_missing(file.path, table.values)
    standardized = Standardizer.fit(table.values, True, True).transform(table.values)
    warn_of_unlike_samples(file.path, standardized, table.row_names, ROW_REMEDY)
    source: dict[str, Any] = {"columns": table.column_names}
    if file.options.ignore_columns:
        source |= {"ignored": list(file.options.ignore_columns), "whole_width": len(whole.cells.columns)}
    if column is None:
        return table, source
    if opened.array and not is_place(column):
        return table, source | {"label_array": column}
    index = cells.find_column(column)
    name = cells.rows[0][index] if table.column_names else None
    return table, source | {"label_name": name, "label_place": index + 1, "width": len(cells.columns)}


def _heading(table: Table, column: str) -> str:
    cells = table.cells
    return cells.headings[cells.find_column(column)] if cells.rows and is_place(column) else column


def _usual_labels(table: Table) -> str:
    """The column named label, class or target, or else the last that holds no remarks."""
    path, headings = table.cells.path, table.cells.headings
    anndata = table.array is not None and holds_anndata(path)
    names = list_obs(path) if anndata else headings
    if len(named := list(filter(_LABEL_NAME.fullmatch, names))) == 1:
        return named[0]
    if anndata:
        raise InputError(f"name the labels of {path} with --label-column; its obs holds {listed(names)}")
    if named:
        raise InputError(
            f"{path} has the columns {listed(named)}, and any of them could hold the labels: name one with "
            "--label-column, and leave out the others with --ignore-columns"
        )
    lower_half = table.cells.rows[len(table.cells.rows) // 2 :]
    for back, name in enumerate(reversed(headings), 1):
        column = [row[-back] for row in lower_half]
        # In a table with no header, "memo" may be a class; and a column of notes may hold marks.
        if not REMARKS.fullmatch(name) or name in column or all(map(is_number, column)):
            break
    else:
        back = 1
    return str(-back)


def _find_labels(table: Table, source: dict[str, Any], by_name: bool) -> str | int | None:
    """The column or array that answers to the training table's labels, if there is one."""
    cells, name, place = table.cells, source.get("label_name"), source.get("label_place")
    if table.array and "label_array" in source:
        with suppress(InputError):
            read_vector(cells.path, source["label_array"])
            return source["label_array"]
    if cells.rows and name in cells.rows[0]:
        index = cells.rows[0].index(name)
        return cells.columns[index] if table.array or any(row[index] for row in cells.rows[1:]) else None
    return (
        cells.columns[place - 1] if place and len(cells.columns) == source["width"] and not by_name else None
    )


def _ignored_by_place(file: TableFile, width: int, source: dict[str, Any]) -> Sequence[str]:
    """What to leave out of a table whose columns have no names to be matched by."""
    if file.options.ignore_columns or "ignored" not in source:
        return file.options.ignore_columns
    if width == source["whole_width"]:
        return source["ignored"]
    if width == source.get("width") == source["whole_width"] - 1:
        raise InputError(
            f"{file.path} has a column fewer than the training table, which may be the labels or the one that was "
            "ignored: say with --ignore-columns which of its columns is no feature"
        )
    return ()


def read_matching_table(file: TableFile, source: dict[str, Any], n_features: int) -> Matrix:
    """Columns are matched by name where both tables have names, and else by place. Labels may be absent."""
    opened, names = (
        open_table(file.path, True, file.encoding, file.options.header),
        source.get("columns") or [],
    )
    cells = opened.cells
    by_name = bool(names) and cells.header is not False and set(names) <= set(cells.headings)
    if by_name:
        opened = replace(opened, cells=replace(cells, header=True))
    else:
        opened = opened.ignoring(_ignored_by_place(file, len(cells.columns), source))
    features = set(names) if by_name and all(names) else set()
    table = _read(file, opened, _find_labels(opened, source, by_name), features)
    values, found = table.values, table.column_names
    if names and found and found != names:
        if absent := [name for name in names if name not in found]:
            raise InputError(f"{file.path} lacks columns that the model was trained on: {listed(absent)}")
        if repeated := [name for name, count in Counter(found).items() if count > 1 and name in names]:
            raise InputError(
                f"{file.path} has several columns named {repeated[0]!r}: keep the training order"
            )
        places = {name: index for index, name in enumerate(found)}
        values = values[:, [places[name] for name in names]]
    if values.shape[1] != n_features:
        raise InputError(
            f"{file.path} has {values.shape[1]} columns of numbers, but the model was trained on {n_features}"
        )
    _warn_of_missing(file.path, values)
    return Matrix(values, table.row_names, names or None, table.labels)


def read_tables(
    train: TableFile, test: TableFile | None, column: str | None, loss: str | None, holdout: float, seed: int
) -> tuple[Dataset, Dataset | None, str]:
    """The training samples, the test samples, and the loss, which the labels decide if it is None."""
    table, source = read_training_table(train, column)
    assert table.labels is not None
    loss = loss or _suitable_loss(train.path, table.labels)
    values, labels = table.values, parse_labels(train.path, table.labels, loss)
    if loss == "logistic":
        refuse_near_duplicates(train.labels or train.path, table.labels)
    elif train.labels is None:
        refuse_copied_target(train.path, values, table.column_names, labels)
    if test is not None:
        other = read_matching_table(test, source, values.shape[1])
        if other.labels is None:
            raise InputError(
                f"{test.path} has no labels: give it the training table's column, or --test-labels"
            )
        found = match_labels(other.labels, list(set(table.labels))) if loss == "logistic" else other.labels
        testing = Dataset(other.values, parse_labels(test.path, found, loss))
        return Dataset(values, labels, source=source), testing, loss
    held = _hold_out(labels if loss == "logistic" else np.zeros(len(labels)), holdout, seed)
    kept = Dataset(values[~held], labels[~held], source=source)
    return kept, Dataset(values[held], labels[held]) if held.any() else None, loss


def parse_labels(path: Path, labels: list[str], loss: str) -> np.ndarray:
    """Classes stay text, and a regression's targets become numbers."""
    if loss == "logistic":
        return np.array(labels)
    mark, values = decimal_mark(labels, None) if any("," in label for label in labels) else ".", []
    for number, label in enumerate(labels, 1):
        found = {value for style, value in readings(label).items() if mark in (None, style)}
        if len(found) != 1 or not math.isfinite(value := found.pop()):
            problem = "could have either decimal mark" if len(found) > 1 else "is not a number"
            raise InputError(
                f"{path}: regression needs numbers, and the label {label!r} of sample {number} {problem}"
            )
        values.append(value)
    return np.array(values)


def _read(file: TableFile, opened: Table, column: str | int | None, features: Collection[str] = ()) -> Matrix:
    table = opened.matrix(column, features=features)
    count, width = table.values.shape
    if count * width > MOST_ENTRIES:
        raise InputError(f"{file.path} has {count:,} × {width:,} entries, and the limit is {MOST_ENTRIES:,}")
    values, labels = table.dense().astype(float), table.labels
    if file.labels is not None:
        labels = read_labels(file.labels, count=count, names=table.row_names, encoding=file.encoding)
    return Matrix(values, table.row_names, table.column_names, labels)


def _warn_of_missing(path: Path, values: np.ndarray) -> None:
    if missing := int(np.isnan(values).sum()):
        cells = f"{missing:,} of {values.size:,} cells"
        warnings.warn(f"{path}: {cells} are missing, and count as their column's training mean", stacklevel=2)


def _suitable_loss(path: Path, labels: list[str]) -> str:
    """Squared for numbers that take many values: over 10 with fractions, or else with few samples to each."""
    distinct = set(labels)
    scattered = len(distinct) > max(_MANY_CLASSES, len(labels) / 5)
    if all(map(is_number, distinct)):
        fractions = any(not value.is_integer() for label in distinct for value in readings(label).values())
        return "squared" if scattered or (fractions and len(distinct) > 10) else "logistic"
    if scattered and len(distinct) > len(labels) / 2:
        raise InputError(
            f"{path} has {len(distinct)} different labels for {len(labels)} samples, such as "
            f"{listed([label for label in labels if not is_number(label)], 3)}: name the right column with "
            "--label-column, or pass --loss logistic if these are classes"
        )
    return "logistic"


def _hold_out(groups: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """True for that fraction of each group, but never for its last sample."""
    rng, held = np.random.default_rng([seed, 0, 2]), np.zeros(len(groups), bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        held[rng.permutation(members)[: min(len(members) - 1, round(fraction * len(members)))]] = True
    return held
