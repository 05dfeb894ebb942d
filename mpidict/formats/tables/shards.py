"""A folder of shards as one matrix of samples, as the activations of a neural network are kept."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.npy import locate_npy
from mpidict.formats.arrays.slices import in_natural_order
from mpidict.formats.parts import refuse_name
from mpidict.formats.tables import tensors
from mpidict.formats.tables.binary import NUMERIC, reporting_damage
from mpidict.formats.tables.streams import MatrixStream, RawStream, RowReader, check_finite

SUFFIXES = (".npy", tensors.SUFFIX)


def list_shards(folder: Path) -> list[Path]:
    """In numerical order of their names. Subfolders, hidden files and those of other types are passed over."""
    try:
        found = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
        found = [path for path in found if not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    if not found:
        raise InputError(f"{folder} is a folder with no .npy or .safetensors shards in it")
    return in_natural_order(sorted(found))


@dataclass(frozen=True)
class ShardStream(MatrixStream):
    """The rows of the `shards` one after another. `starts` has the first row of each, and then the number of rows."""

    shards: list[MatrixStream]
    starts: np.ndarray

    def grain(self) -> int:
        return self.shards[0].grain()

    def _shard_of(self, row: int) -> int:
        return int(self.starts.searchsorted(row, "right")) - 1

    @contextmanager
    def reader(self) -> Iterator[RowReader]:
        """A shard is open only while it is read, since there may be more of them than a process may have open."""

        def read(start: int, into: np.ndarray) -> None:
            while len(into):
                shard, first = self.shards[number := self._shard_of(start)], start - int(self.starts[number])
                part, into = into[: len(shard) - first], into[len(shard) - first :]
                own = part if shard.dtype == part.dtype else np.empty(part.shape, shard.dtype)
                with reporting_damage(shard.path), shard.reader() as read_shard:
                    read_shard(first, own)
                part[:], start = own, start + len(part)

        yield read

    def check(self, values: np.ndarray, rows: np.ndarray) -> None:
        """An entry that is refused is named by its shard, and its row in that."""
        for index in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            number, one = self._shard_of(rows[index]), slice(index, index + 1)
            check_finite(
                self.shards[number].path, values[one], self.allow_missing, rows[one] - self.starts[number]
            )


def open_shards(folder: Path, name: str | None, allow_missing: bool) -> ShardStream:
    """All axes of a shard but the last are samples. `name` picks a tensor in each file that has several."""
    shards = [open_rows(path, name, allow_missing) for path in list_shards(folder)]
    widths = [shard.shape[1] for shard in shards]
    usual = shards[widths.index(max(dict.fromkeys(widths), key=widths.count))]
    for shard in shards:
        if shard.shape[1] != usual.shape[1]:
            raise InputError(
                f"{shard.path} has {shard.shape[1]} features in its last axis, but {usual.path.name} has "
                f"{usual.shape[1]}; all the shards of a folder must have the same"
            )
    starts = np.cumsum([0, *map(len, shards)])
    dtype = np.result_type(np.float32, *{shard.dtype for shard in shards})
    return ShardStream(folder, (int(starts[-1]), usual.shape[1]), dtype, allow_missing, shards, starts)


def open_rows(path: Path, name: str | None, allow_missing: bool) -> MatrixStream:
    """The array of one `.npy` or `.safetensors` file, with all its axes but the last as rows."""
    if path.suffix.lower() == tensors.SUFFIX:
        return tensors.choose_tensor(path, tensors.list_tensors(path)[0], name).rows(allow_missing)
    refuse_name(path, name, "array")
    with reporting_damage(path):
        array, shape, fortran = locate_npy(path)
    dtype = array.dtype
    if dtype.kind not in NUMERIC or not shape:
        raise InputError(f"{path} holds {dtype.name} values of shape {shape}, not rows of real numbers")
    if fortran and sum(length > 1 for length in shape[:-1]) > 1:
        raise InputError(
            f"{path} has several leading axes in Fortran order; save numpy.ascontiguousarray of it"
        )
    rows = math.prod(shape[:-1]), shape[-1]
    return RawStream(path, rows, dtype.newbyteorder("="), allow_missing, dtype, array.offset, fortran)
