"""Checksums of the pieces of an array, which can be joined without reading the pieces again."""

import zlib
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from mpidict.store.snapshot import as_bytes

# This is the polynomial of CRC-32, with the coefficient of x⁰ in the highest bit.
_POLYNOMIAL = 0xEDB88320


class Checksum(NamedTuple):
    """The CRC-32 of `size` bytes."""

    crc: int
    size: int

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        return cls(zlib.crc32(as_bytes(array).data), array.nbytes)

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """That of the parts end to end: appending n bytes multiplies a CRC by x⁸ⁿ, and adds their own."""
        crc = size = 0
        for part in parts:
            crc, size = _multiply(crc, _power_of_x(8 * part.size)) ^ part.crc, size + part.size
        return cls(crc, size)


def _multiply(first: int, second: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        product ^= second * (first >> bit & 1)
        second = second >> 1 ^ _POLYNOMIAL * (second & 1)
    return product


@cache
def _power_of_x(exponent: int) -> int:
    if exponent < 32:
        return 1 << 31 - exponent
    return _multiply(_power_of_x(exponent // 2), _power_of_x(exponent - exponent // 2))
