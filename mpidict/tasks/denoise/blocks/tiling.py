"""Cutting a frame into tiles that fit in memory, and joining them again.

A frame is (height, width, channels), or (depth, height, width, channels). A region slices all but the channels.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from mpidict.network.ranks import split_evenly

# This is the longest side that a tile may have.
TILE = 1024
# A tile of a volume has about so many samples, and a tile of an image with many channels at most the second number.
BLOCK_SAMPLES, _IMAGE_SAMPLES = 2**21, 2**23
_LEAST_SIDE = 32
# A frame that is smaller than this within its plane is mirrored out, so that every group finds its patches.
_LEAST_WORKING_SIDE = 40

Region = tuple[slice, ...]
Shape = tuple[int, ...]


class TileMapping(Protocol):
    """Where finished tiles are kept, under the numbers of their frame and their tile. A dict will do."""

    def __setitem__(self, numbers: tuple[int, int], array: np.ndarray, /) -> None: ...

    def __getitem__(self, numbers: tuple[int, int], /) -> np.ndarray: ...


def tile_side(shape: Sequence[int]) -> int:
    """The longest side of a frame's tiles. Where the frame is thin along one axis, they are longer along the others."""
    *sides, channels = shape
    room = (BLOCK_SAMPLES if len(sides) == 3 else _IMAGE_SAMPLES) / channels
    for count, length in zip(range(len(sides), 0, -1), sorted(sides), strict=True):
        if (side := round(room ** (1 / count))) <= length:
            break
        room /= length
    return min(TILE, max(_LEAST_SIDE, side))


class Tiling:
    """Regions of near equal size, at most `side` long, that make up a frame. They are numbered in C order."""

    def __init__(self, shape: Sequence[int], side: int) -> None:
        self.shape = tuple(shape)
        self.offsets = [split_evenly(length, -(-length // side)) for length in shape[:-1]]
        self._counts = [len(offsets) - 1 for offsets in self.offsets]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, index: int) -> Region:
        place = np.unravel_index(index, self._counts)
        return tuple(slice(*cuts[i : i + 2].tolist()) for cuts, i in zip(self.offsets, place, strict=True))

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape[:-1])

    def with_halo(self, index: int, halo: Sequence[int]) -> Region:
        return tuple(
            slice(max(0, part.start - margin), min(length, part.stop + margin))
            for part, margin, length in zip(self[index], halo, self.shape, strict=False)
        )

    def assemble(self, tile: Callable[[int], np.ndarray], region: Region) -> np.ndarray:
        """A `region` of the frame, from the tiles that overlap it."""
        spans = (
            range(cuts.searchsorted(part.start, "right") - 1, cuts.searchsorted(part.stop))
            for cuts, part in zip(self.offsets, region, strict=True)
        )
        joined = None
        for place in itertools.product(*spans):
            index = int(np.ravel_multi_index(place, self._counts))
            own, pixels = self[index], tile(index)
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(own, region, strict=True)
            )
            if joined is None:
                joined = np.empty((*extent(region), self.shape[-1]), pixels.dtype)
            joined[within(shared, region)] = pixels[within(shared, own)]
        assert joined is not None
        return joined


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def within(part: Region, region: Region) -> Region:
    """Where `part` lies in an array that holds `region`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, region, strict=True))


def working_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which the filters work on an array whose last two axes are its plane."""
    return (*shape[:-2], *(max(_LEAST_WORKING_SIDE, side) for side in shape[-2:]))


def mirrored(values: np.ndarray) -> np.ndarray:
    """The `values`, mirrored out to their `working_shape`."""
    more = [
        (0, wanted - side) for wanted, side in zip(working_shape(values.shape), values.shape, strict=True)
    ]
    return np.pad(values, more, "symmetric") if np.any(more) else values
