"""The layout of `.npy` and sparse `.npz` files, known before their entries so that many writers can fill one in."""

import io
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class NpyLayout:
    """An array in row order in NumPy's format, which begins `start` bytes into a file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    start: int = 0

    @property
    def header(self) -> bytes:
        buffer = io.BytesIO()
        facts = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(buffer, facts)
        return buffer.getvalue()

    @property
    def first_entry(self) -> int:
        """Where the entries begin in the file."""
        return self.start + len(self.header)

    @property
    def stop(self) -> int:
        return self.first_entry + math.prod(self.shape) * self.dtype.itemsize


class NpzLayout:
    """A CSR array of `stored` entries, for `scipy.sparse.load_npz`. The same matrix always gives the same bytes.

    `members` are its arrays by name, and `constants` the contents of those that describe it.
    """

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, stored: int) -> None:
        self.constants = {
            "format": np.array(b"csr"),
            "_is_array": np.array(True),
            "shape": np.array(shape, np.int64),
        }
        index = np.dtype(np.int32 if max(stored, *shape) < 2**31 else np.int64)
        arrays = {name: (array.shape, array.dtype) for name, array in self.constants.items()}
        arrays |= {
            "data": ((stored,), dtype),
            "indices": ((stored,), index),
            "indptr": ((shape[0] + 1,), index),
        }
        self.members: dict[str, NpyLayout] = {}
        self.stop = 0
        for name, array in arrays.items():
            start = self.stop + len(_zip_entry(name, 0, 0).FileHeader(zip64=True))
            self.members[name] = NpyLayout(*array, start)
            self.stop = self.members[name].stop

    def close(self, path: Path, checksums: Mapping[str, int]) -> None:
        """Make a zip archive of a file that holds the members, given the CRC-32 of each with its header."""
        with path.open("r+b") as file:
            entries = []
            for name, member in self.members.items():
                entries.append(entry := _zip_entry(name, member.stop - member.start, checksums[name]))
                header = entry.FileHeader(zip64=True)
                entry.header_offset = file.seek(member.start - len(header))
                file.write(header)
            file.seek(self.stop)
            with zipfile.ZipFile(file, "w") as archive:  # writes its directory from where the file stands
                archive.filelist += entries
            file.truncate()


def _zip_entry(name: str, size: int, checksum: int) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(f"{name}.npy")
    entry.file_size = entry.compress_size = size
    entry.CRC, entry.external_attr = checksum, 0o600 << 16
    return entry
