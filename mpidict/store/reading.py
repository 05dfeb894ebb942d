"""Reading a stored file. Ranks open it each on their own, so damage can fail a rank but never hang one."""

import copy
import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from mpidict.errors import InputError
from mpidict.hdf5 import open_hdf5
from mpidict.network.ranks import Ranks
from mpidict.store.migration import check_version, migrated
from mpidict.store.snapshot import as_bytes
from mpidict.store.visibility import check_shared

_CHUNK_BYTES = 2**24


class DamagedError(InputError):
    """A file that is not, or is no longer, what was written."""


class Archive:
    """A stored file that has passed its checksums. Opening is collective; `read` is not.

    `values` are those of the snapshot, in today's format, and `shapes` names its arrays.
    """

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self.path, self._prefix = path, ""
        metadata = ranks.on_root(lambda: _metadata(path))
        self.format_version: int = metadata["format_version"]
        self.values: dict[str, Any] = metadata["values"]
        self.shapes = {name: tuple(entry["shape"]) for name, entry in metadata["arrays"].items()}
        self.dtypes = {name: np.dtype(entry["dtype"]) for name, entry in metadata["arrays"].items()}
        check_shared(path, ranks)
        pieces = [(name, *piece) for name, entry in metadata["arrays"].items() for piece in entry["pieces"]]
        ranks.raise_collectively(lambda: self._verify(pieces[ranks.rank :: ranks.size]))

    def read(self, name: str, rows: slice | int | None = None) -> np.ndarray:
        """The array `name`, or some of its rows."""
        with _open(self.path) as file:
            return np.asarray(file[self._prefix + name][() if rows is None else rows])

    def within(self, prefix: str) -> Self:
        """The part of the file whose arrays begin with `prefix`, and whose values are under that key."""
        part = copy.copy(self)
        part.values, part._prefix = self.values[prefix], self._prefix + prefix
        names = [name for name in self.shapes if name.startswith(prefix)]
        part.shapes = {name.removeprefix(prefix): self.shapes[name] for name in names}
        part.dtypes = {name.removeprefix(prefix): self.dtypes[name] for name in names}
        return part

    def expect(self, *kinds: str) -> None:
        """Refuse a file of any other kind."""
        if self.values.get("kind") not in kinds:
            raise InputError(
                f"{self.path} holds a {self.values.get('kind')} model, not a {' or '.join(kinds)} one"
            )

    def _verify(self, pieces: list[tuple[str, int, int, int]]) -> None:
        with _open(self.path) as file:
            for name, start, stop, expected in pieces:
                dataset, checksum = file[name], 0
                step = max(1, _CHUNK_BYTES // max(1, math.prod(dataset.shape[1:]) * dataset.dtype.itemsize))
                for row in range(start, stop, step):
                    rows = slice(row, min(row + step, stop)) if dataset.shape else ...
                    checksum = zlib.crc32(as_bytes(dataset[rows]).data, checksum)
                if (checksum, dataset.shape, dataset.dtype) != (
                    expected,
                    self.shapes[name],
                    self.dtypes[name],
                ):
                    raise DamagedError(f"{self.path} is damaged: the checksum of /{name} does not match")


def read_values(path: Path) -> dict[str, Any]:
    """A stored file's values, on this rank alone and without verifying its arrays."""
    return _metadata(path)["values"]


def is_foreign(path: Path) -> bool:
    """Whether `path` is plainly of another kind than our files, as opposed to one of them, whole or damaged."""
    try:
        with open_hdf5(path) as file:
            return "format_version" not in file.attrs and "metadata" not in file
    except (OSError, RuntimeError, KeyError, ValueError):
        return os.access(path, os.R_OK) and path.suffix.lower() not in (".h5", ".hdf5")


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise DamagedError(f"{path} is damaged or is not an mpidict file: {error}") from error


def _metadata(path: Path) -> dict[str, Any]:
    if is_foreign(path):
        raise DamagedError(f"{path} is not an mpidict file, such as the result.h5 of a run")
    with _open(path) as file:
        version = int(file.attrs["format_version"])
        check_version(version, str(path))
        text = bytes(file["metadata"][()])
        if zlib.crc32(text) != file.attrs["metadata_crc32"]:
            raise DamagedError(f"{path} is damaged: the checksum of its metadata does not match")
        metadata = json.loads(text)
        return metadata | {"format_version": version, "values": migrated(metadata["values"], version)}
