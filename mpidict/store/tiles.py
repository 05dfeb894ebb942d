"""Finished pieces of a large result, kept beside the checkpoints so that those stay small."""

from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.snapshot import Snapshot
from mpidict.store.writing import write


class TileStore:
    """Arrays by the numbers of their frame and their tile, for one rank's use.

    Each is a file of its own, atomic and checksummed. Stores that share a `folder` are told apart by the
    `prefix` of their files' names.
    """

    def __init__(self, folder: Path, prefix: str = "") -> None:
        self._folder, self._prefix = folder, prefix

    def _path(self, numbers: tuple[int, int]) -> Path:
        return self._folder / f"{self._prefix}{numbers[0]}-{numbers[1]}.h5"

    def __setitem__(self, numbers: tuple[int, int], array: np.ndarray) -> None:
        try:
            self._folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {self._folder}: {error.strerror}") from error
        write(self._path(numbers), Ranks(), Snapshot({"kind": "piece"}, {"array": array}))

    def __getitem__(self, numbers: tuple[int, int]) -> np.ndarray:
        try:
            return Archive(self._path(numbers), Ranks()).read("array")
        except InputError as error:
            raise InputError(
                f"a finished piece of the run is lost ({error}); --overwrite starts it afresh"
            ) from error
