"""Safetensors files, in which neural networks keep their weights and activations."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.parts import choose
from mpidict.formats.tables.binary import reporting_damage
from mpidict.formats.tables.streams import MatrixStream, RawStream, RowReader
from mpidict.formats.text.decoding import check_readable

SUFFIX = ".safetensors"
# NumPy has no bfloat16. It is the upper half of a float32, so its bits are read as whole numbers.
_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
_LONGEST_HEADER = 10**8  # bytes, by the format's own limit


class Tensor(NamedTuple):
    """One tensor of a file. `kind` is the format's name for its type, and its bytes begin at `offset`."""

    path: Path
    kind: str
    shape: tuple[int, ...]
    offset: int

    def rows(self, allow_missing: bool = False) -> MatrixStream:
        """The tensor as a matrix, in which all its axes but the last are rows."""
        if self.kind not in _TYPES or not self.shape:
            raise InputError(
                f"{self.path} holds a tensor of {self.kind} and shape {self.shape}; "
                "save one of float32, float16 or bfloat16 with at least one axis"
            )
        shape, stored = (math.prod(self.shape[:-1]), self.shape[-1]), np.dtype(_TYPES[self.kind])
        raw = RawStream(self.path, shape, stored.newbyteorder("="), allow_missing, stored, self.offset, False)
        return (
            _Bfloat16Stream(self.path, shape, np.dtype(np.float32), allow_missing, raw)
            if self.kind == "BF16"
            else raw
        )


@dataclass(frozen=True)
class _Bfloat16Stream(MatrixStream):
    bits: RawStream

    def grain(self) -> int:
        return self.bits.grain()

    @contextmanager
    def reader(self) -> Iterator[RowReader]:
        def read(start: int, into: np.ndarray) -> None:
            read_bits(start, halves := np.empty(into.shape, np.uint16))
            np.left_shift(halves, 16, out=into.view(np.uint32), dtype=np.uint32)

        with self.bits.reader() as read_bits:
            yield read


def list_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors of a file by name, and its metadata.

    The library is not used here: it maps the whole file, and does not tell where a tensor lies.
    """
    check_readable(path)
    with reporting_damage(path), path.open("rb") as file:
        size, start = path.stat().st_size, 8 + int.from_bytes(file.read(8), "little")
        if start > min(size, _LONGEST_HEADER):
            raise ValueError(f"it is cut short, or has no header of {start:,} bytes")
        header = dict(json.loads(file.read(start - 8)))
        metadata, tensors, end = dict(header.pop("__metadata__", None) or {}), {}, 0
        for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
            kind, shape, (first, stop) = str(entry["dtype"]), tuple(entry["shape"]), entry["data_offsets"]
            if first != end or any(type(number) is not int or number < 0 for number in (*shape, first, stop)):
                raise ValueError(f"the place or the shape of {name!r} is impossible")
            if kind in _TYPES and stop - first != math.prod(shape) * np.dtype(_TYPES[kind]).itemsize:
                raise ValueError(f"{name!r} has {stop - first:,} bytes, which do not fit its shape {shape}")
            tensors[name], end = Tensor(path, kind, shape, start + first), stop
        if start + end != size:
            raise ValueError(f"it is cut short or padded, with {size:,} bytes for {start + end:,}")
    return dict(sorted(tensors.items())), metadata


def choose_tensor(path: Path, tensors: dict[str, Tensor], name: str | None) -> Tensor:
    """The one with that `name`, or else the only one of real numbers that has rows. Token numbers may lie beside it."""
    real = [key for key, tensor in tensors.items() if tensor.kind in _TYPES]
    sensible = [key for key in real if len(tensors[key].shape) > 1] or real or list(tensors)
    return tensors[choose(path, name, list(tensors), sensible, "tensor")]


def write_tensors(path: Path, tensors: Mapping[str, np.ndarray], metadata: dict[str, str]) -> None:
    from safetensors import SafetensorError
    from safetensors.numpy import save_file

    try:
        save_file({name: np.ascontiguousarray(array) for name, array in tensors.items()}, path, metadata)
    except SafetensorError as error:
        raise OSError(str(error)) from error
