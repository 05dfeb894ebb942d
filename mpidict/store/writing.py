"""Writing our own HDF5 files from many ranks: checkpoints, results, models and codes."""

import json
import math
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpidict.hdf5 import allocate, create_hdf5
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers
from mpidict.store.checksum import Checksum
from mpidict.store.shared_output import SharedOutput, is_parallel, replace_file, reserve
from mpidict.store.snapshot import FORMAT_VERSION, RowBlock, Snapshot, as_bytes, plain

# This is the room that HDF5's own structures take for each array.
_HEADROOM = 2**14
# HDF5 1.10's MPI driver refuses a single write of 2 GiB or more.
_WRITE_BYTES = 2**28


def write(path: Path, ranks: Ranks, snapshot: Snapshot, previous: Path | None = None) -> None:
    """Collective. The file that was at `path`, if any, is kept as `previous` if that is given."""
    rows = {name: array for name, array in snapshot.arrays.items() if isinstance(array, RowBlock)}
    offers = ranks.gather({name: _piece(own.data, own.start) for name, own in rows.items() if len(own.data)})

    def write_own(file: h5py.File) -> None:
        for name in names[ranks.rank]:
            _write_rows(file[name], rows[name].start, rows[name].data)

    # A link keeps leading to the file.
    path = path.resolve() if path.is_symlink() else path
    with SharedOutput(path, ranks, partial(replace_file, path=path, previous=previous)) as output:
        names = output.lay_out(lambda scratch: _lay_out(scratch, snapshot, offers))
        output.fill_hdf5(write_own, [rank for rank, own in enumerate(names) if own])


def write_blocks(
    path: Path,
    ranks: Ranks,
    workers: Workers,
    values: dict[str, Any],
    name: str,
    like: np.ndarray,
    blocks: Sequence[tuple[int, Callable[[], np.ndarray]]],
) -> None:
    """Collective. Store `values` and one array, with the shape and type of `like`, that no rank holds its part of.

    Each of this rank's `blocks` is a first row and what makes the rows from there. In the order of the ranks
    they make up the array.
    """
    size, checksums = like.nbytes + 2 * _HEADROOM, list[Checksum]()

    def lay_out(scratch: Path) -> None:
        reserve(scratch, size)
        with create_hdf5(scratch, checksummed=True) as file:
            allocate(file, name, like.shape, like.dtype)
        reserve(scratch, size)

    def write_own(file: h5py.File) -> None:
        def write_block(block: tuple[int, Callable[[], np.ndarray]]) -> Checksum:
            _write_rows(dataset, block[0], rows := block[1]())
            return Checksum.of(rows)

        dataset = file[name]
        # MPI is called from the main thread alone.
        checksums.extend(
            map(write_block, blocks) if is_parallel(ranks) else workers.each(write_block, blocks)
        )

    def label(scratch: Path) -> None:
        stops = np.cumsum([part.size for part in parts]) // (like.itemsize * math.prod(like.shape[1:]))
        pieces = [
            (start, stop, part.crc)
            for start, stop, part in zip([0, *stops], stops, parts, strict=False)
            if part.size
        ]
        metadata = _metadata(values, {name: {"shape": like.shape, "dtype": like.dtype.str, "pieces": pieces}})
        reserve(scratch, size + len(metadata))
        with h5py.File(scratch, "r+", libver=("v108", "v108"), locking=False) as file:
            _label(file, metadata)

    with SharedOutput(path, ranks) as output:
        output.lay_out(lay_out)
        output.fill_hdf5(write_own, range(ranks.size))
        parts = ranks.gather(Checksum.joined(checksums))
        output.on_root(label)


def _metadata(values: dict[str, Any], contents: dict[str, dict[str, Any]]) -> bytes:
    return json.dumps({"values": values, "arrays": contents}, default=plain).encode()


def _piece(data: np.ndarray, start: int) -> tuple[int, int, int]:
    return start, start + (len(data) if data.ndim else 1), zlib.crc32(as_bytes(data).data)


def _lay_out(
    scratch: Path, snapshot: Snapshot, offers: list[dict[str, tuple[int, int, int]]]
) -> list[list[str]]:
    """Write all but the ranks' rows, and return the names of the arrays that each rank is to fill."""
    writers: list[list[str]] = [[] for _ in offers]
    contents: dict[str, dict[str, Any]] = {}
    for name, array in snapshot.arrays.items():
        if isinstance(array, RowBlock):
            # Replicas offer the same rows, and may cut them differently. The first offer that goes on from a row
            # serves.
            owners = {
                offer[name][0]: rank for rank, offer in reversed(list(enumerate(offers))) if name in offer
            }
            pieces: list[tuple[int, int, int]] = []
            while (row := pieces[-1][1] if pieces else 0) != array.total:
                if row not in owners:
                    raise AssertionError(f"the ranks' rows of {name} do not make up the array")
                pieces.append(offers[owners[row]][name])
                writers[owners[row]].append(name)
            shape, dtype = (int(array.total), *array.data.shape[1:]), array.data.dtype
        else:
            shape, dtype, pieces = array.shape, array.dtype, [_piece(array, 0)]
        contents[name] = {"shape": shape, "dtype": dtype.str, "pieces": pieces}
    metadata = _metadata(snapshot.values, contents)
    size = sum(math.prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize for entry in contents.values())
    # HDF5 cannot close a file cleanly once the disk is full, so find that out before it opens one.
    reserve(scratch, size + len(metadata) + _HEADROOM * (len(contents) + 1))
    with create_hdf5(scratch, checksummed=True) as file:
        _label(file, metadata)
        for name, array in snapshot.arrays.items():
            if isinstance(array, RowBlock):
                allocate(file, name, contents[name]["shape"], array.data.dtype)
            else:
                file[name] = array
    reserve(scratch, scratch.stat().st_size)
    return writers


def _label(file: h5py.File, metadata: bytes) -> None:
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["metadata_crc32"] = zlib.crc32(metadata)
    file["metadata"] = np.bytes_(metadata)


def _write_rows(dataset: h5py.Dataset, start: int, rows: np.ndarray, within: tuple[int, ...] = ()) -> None:
    """`dataset[*within, start:start + len(rows)] = rows`, in writes that the MPI driver accepts."""
    if not rows.size:
        return
    if step := _WRITE_BYTES // (rows.nbytes // len(rows)):
        for first in range(0, len(rows), step):
            piece = rows[first : first + step]
            dataset[*within, start + first : start + first + len(piece)] = piece
    else:
        for index, row in enumerate(rows, start):
            _write_rows(dataset, 0, row, (*within, index))
