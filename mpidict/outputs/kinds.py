"""The kinds of output: a whole file or store, an array in a Zarr store, and a dataset in an HDF5 file."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xxhash

from mpidict.errors import InputError
from mpidict.formats.arrays.hdf5_output import add_dataset
from mpidict.formats.arrays.source import Box, slabs
from mpidict.formats.arrays.zarr_output import arrays_in, consolidate_again
from mpidict.formats.arrays.zarr_store import METADATA_FILES
from mpidict.formats.parts import is_zarr, listed
from mpidict.hdf5 import open_hdf5
from mpidict.store.access import set_mode
from mpidict.store.inputs import Status, chunks_of, hash_chunk
from mpidict.store.shared_output import sync

# A piece of an output is the name of the member that it belongs to, and a function that gives its digest.
Piece = tuple[str, Callable[[], bytes]]

# File managers leave these in any folder that they show.
_LITTER = (".DS_Store", "Thumbs.db")


@dataclass(frozen=True)
class Output:
    """The file or store at `path`, which is written whole.

    Its `sources` are the inputs that it is the result of, as the user named them.
    """

    path: Path
    sources: tuple[Path, ...] = ()

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def target(self) -> Path:
        """The file or store that `path` leads to."""
        return self.path.resolve()

    @property
    def home(self) -> Path:
        """The folder in which the output is claimed, and written before it gets its name."""
        return self.target.parent

    @property
    def name(self) -> str:
        """The name that is claimed within the home."""
        return self.target.name

    @property
    def holder(self) -> Path:
        """The file or folder that holds the output's bytes."""
        return self.path

    def within(self, path: Path) -> Path:
        """The output's `holder` if its file or store is at `path`."""
        return path

    def check_writable(self) -> None:
        holder = self.holder
        if holder.is_dir():
            # A store is replaced as a file is. Any other folder might hold anything.
            if not is_zarr(holder) and (self.path.suffix.lower() != ".zarr" or any(holder.iterdir())):
                raise InputError(f"cannot write {self}: it is a folder")
        elif holder.exists() and not (holder.is_file() and os.access(holder, os.W_OK)):
            raise InputError(f"cannot write {self}: it is read-only or not a regular file")

    def statuses(self, path: Path) -> dict[str, Status]:
        """The files that hold the output if it is at `path`, by their names within it. A free name has none."""
        holder = self.within(path)
        if not holder.is_dir():
            return {"": Status.of(holder.stat())} if holder.exists() else {}
        files = (file for file in holder.rglob("*") if file.is_symlink() or not file.is_dir())
        return {
            str(file.relative_to(holder)): Status.of(file.lstat())
            for file in files
            if file.name not in _LITTER
        }

    def pieces(self, path: Path) -> list[Piece]:
        """What there is of the output at `path`, in pieces that ranks and threads can share out."""
        holder = self.within(path)
        return [
            (name, partial(_file_digest, holder / name, bool(name), *chunk))
            for name, status in self.statuses(path).items()
            for chunk in chunks_of(status.size)
        ]

    def refusal(self, cause: str) -> InputError:
        """Why what is there now may not be replaced, and what the user can do."""
        cures = "name another output, move this one away, or pass --overwrite to replace it"
        if self.holder.is_dir() and arrays_in(self.holder):
            cures = f"add an array to it with -o {self}:NAME, {cures}"
        return InputError(f"{self} {cause}; {cures}")

    def catch_up(self, staged: Path) -> None:
        """Bring what is `staged` up to date, since the file or store at `path` has changed while it was written."""

    def publish(self, staged: Path) -> None:
        """Give what is `staged` the output's name."""
        _move(staged, self.target)


@dataclass(frozen=True, kw_only=True)
class Part(Output):
    """What is called `part` in the file or store at `path`. Other jobs may add other parts meanwhile."""

    part: str

    def __str__(self) -> str:
        return f"{self.path}:{self.part}"

    @property
    def name(self) -> str:
        return f"{self.target.name}/{self.part}"


class ZarrArray(Part):
    """An array that is added to a Zarr store, along with any groups above it that do not exist yet."""

    @cached_property
    def home(self) -> Path:
        """Readers warn of strange files within a store, so it is written from outside wherever that can be done."""
        store, beside = self.target, self.target.parent
        return store if store.exists() and (store.is_mount() or not os.access(beside, os.W_OK)) else beside

    @property
    def holder(self) -> Path:
        return self.within(self.path)

    def within(self, path: Path) -> Path:
        return path / self.part

    def check_writable(self) -> None:
        if arrays_in(self.holder):
            raise InputError(f"cannot write {self.path}: {self.part} is a group; name an array")
        super().check_writable()

    def publish(self, staged: Path) -> None:
        target = self.target
        for name in self.part.split("/"):
            if not is_zarr(target):
                break
            staged, target = staged / name, target / name
        if target.exists() and target != self.within(self.target):
            staged.replace(target)  # This fails unless the folder is empty, and so loses nothing.
        else:
            _move(staged, target)
        modes = {
            path: path.stat().st_mode for path in map(self.path.joinpath, METADATA_FILES) if path.exists()
        }
        consolidate_again(self.path)
        for path, mode in modes.items():
            set_mode(path, mode)


class Hdf5Dataset(Part):
    """A dataset that is added to a copy of its file, which then replaces that file."""

    def pieces(self, path: Path) -> list[Piece]:
        if not path.exists():
            return []
        try:
            with open_hdf5(path) as file:
                if self.part not in file:
                    return []
                if hasattr(file.get(self.part), "keys"):
                    raise InputError(f"cannot write {self.path}: {self.part} is a group; name a dataset")
                shape = getattr(file.get(self.part), "shape", None)
        except OSError as error:
            raise InputError(f"cannot add to {self.path}, which does not open as HDF5: {error}") from error
        if not shape or not all(shape):  # No output is a broken link, a single value or empty.
            return [("", bytes)]
        return [("", partial(_dataset_digest, path, self.part, box)) for box in slabs(shape)]

    def catch_up(self, staged: Path) -> None:
        if self.path.exists():
            add_dataset(staged, self.part, self.path, merged := staged.with_name(f".{staged.name}"))
            merged.replace(staged)


def refuse_other_arrays(store: Path, written: Collection[str]) -> None:
    """Refuse to replace a Zarr `store` that has other arrays than the `written` ones, whatever the options say."""
    if others := sorted(arrays_in(store) - set(written)):
        raise InputError(
            f"{store} holds arrays that this run would not write ({listed(others)}); "
            f"add the result to them with -o {store}:NAME, or name another output"
        )


def _move(staged: Path, target: Path) -> None:
    """A folder cannot be renamed over another, so the old one first moves to where it is removed with the claim."""
    sync(staged)
    if target.is_dir():
        refuse_other_arrays(target, arrays_in(staged))
        target.rename(staged.with_name(f".{staged.name}"))
    staged.replace(target)
    sync(target.parent)


def _file_digest(file: Path, is_member: bool, index: int, is_last: bool) -> bytes:
    if is_member and file.is_symlink():
        return os.fsencode(file.readlink())
    return hash_chunk(file, index, is_last, xxhash.xxh3_128())


def _dataset_digest(path: Path, name: str, box: Box) -> bytes:
    with open_hdf5(path) as file:
        dataset = file[name]
        attributes = {key: np.asarray(value).tolist() for key, value in sorted(dataset.attrs.items())}
        digest = xxhash.xxh3_128(repr((dataset.shape, dataset.dtype.str, attributes)).encode())
        digest.update(dataset[box].tobytes())
        return digest.digest()
