"""Cutting a frame into tiles that fit in memory, and joining them again.

A frame is (height, width, channels), with a depth before those in a volume, and time before all in a shot. A region
slices all but the channels.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpidict.network.ranks import split_evenly

# This is the longest side that a tile may have.
TILE = 1024
# A tile of a volume has about so many samples, and a tile of an image with many channels at most the second number.
BLOCK_SAMPLES, _IMAGE_SAMPLES = 2**21, 2**23
_LEAST_SIDE = 32
# A tile of a shot has at most so many times, and shares the second number with the tile before and the one after. A
# still scene gains from every further time, and a moving one only from those nearby.
_STILL_TIMES, _MOVING_TIMES = (112, 16), (56, 8)
# A frame that is smaller than this within its plane is mirrored out, so that every group finds its patches. A shot
# finds them at other times, and would take the mirrored noise for detail, so it only needs room for its largest block.
WORKING_SIDE, WORKING_SIDE_OF_SHOTS = 40, 20

Region = tuple[slice, ...]
Shape = tuple[int, ...]


class TileMapping(Protocol):
    """Where finished tiles are kept, under the numbers of their frame and their tile. A dict will do."""

    def __setitem__(self, numbers: tuple[int, int], array: np.ndarray, /) -> None: ...

    def __getitem__(self, numbers: tuple[int, int], /) -> np.ndarray: ...


class TileSize(NamedTuple):
    """The longest `side` of a frame's tiles.

    Those of a shot have at most so many `times` of their own, and reach beyond them so that neighbours `overlap`.
    """

    side: int
    times: int = 0
    overlap: int = 0

    def as_json(self) -> dict[str, int]:
        in_time = {"tile_times": self.times, "tile_overlap": self.overlap}
        return {"tile_side": self.side} | (in_time if self.times else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "TileSize":
        return cls(stored["tile_side"], stored.get("tile_times", 0), stored.get("tile_overlap", 0))


def tile_side(shape: Sequence[int]) -> int:
    """The longest side of the tiles of an image or a volume."""
    *sides, channels = shape
    return _side_within(sides, (BLOCK_SAMPLES if len(sides) == 3 else _IMAGE_SAMPLES) / channels)


def series_tile_size(shape: Sequence[int], is_still: bool) -> TileSize:
    """A shot of volumes has larger tiles than one of images, since their margins in three directions cost more."""
    (length, *sides, channels), (times, overlap) = shape, _STILL_TIMES if is_still else _MOVING_TIMES
    room = BLOCK_SAMPLES * (len(sides) - 1) / channels / min(length, times + overlap)
    return TileSize(_side_within(sides, room), max(times, length * (length <= times + overlap)), overlap)


def _side_within(sides: Sequence[int], room: float) -> int:
    """Where the frame is thin along one axis, its tiles are longer along the others."""
    for count, length in zip(range(len(sides), 0, -1), sorted(sides), strict=True):
        if (side := round(room ** (1 / count))) <= length:
            break
        room /= length
    return min(TILE, max(_LEAST_SIDE, side))


def cross_fade(earlier: np.ndarray, later: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Values that are the same in both, as those that were left out are, stay exactly as they are."""
    with np.errstate(invalid="ignore"):
        return np.where(earlier == later, later, (1 - shares) * earlier + shares * later)


class Tiling:
    """Regions of near equal size that make up a frame. They are numbered in C order.

    Tiles of a shot overlap in time, and one fades into the next, since each has its own estimate of the baseline.
    """

    def __init__(self, shape: Sequence[int], size: TileSize) -> None:
        self.shape, self._reach = tuple(shape), size.overlap // 2
        sides = [size.times or size.side] + [size.side] * (len(shape) - 2)
        self.offsets = [
            split_evenly(length, -(-length // side)) for length, side in zip(shape, sides, strict=False)
        ]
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
        """What is `kept` of a tile, and a margin around it."""
        return self._widened(self.kept(index), halo)

    def kept(self, index: int) -> Region:
        """The region whose result is stored for a tile, which is its own and any overlap."""
        return self._with_overlap(self[index])

    def _with_overlap(self, region: Region) -> Region:
        return self._widened(region, [self._reach] + [0] * (len(region) - 1))

    def _widened(self, region: Region, margins: Sequence[int]) -> Region:
        return tuple(
            slice(max(0, part.start - margin), min(length, part.stop + margin))
            for part, margin, length in zip(region, margins, self.shape, strict=False)
        )

    def assemble(
        self,
        tile: Callable[[int], np.ndarray],
        region: Region,
        fade: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] = cross_fade,
    ) -> np.ndarray:
        """A `region` of the frame, from the tiles that overlap it. `fade` mixes two of them as `cross_fade` does."""
        spans = (
            range(cuts.searchsorted(part.start, "right") - 1, cuts.searchsorted(part.stop))
            for cuts, part in zip(self.offsets, self._with_overlap(region), strict=True)
        )
        joined = None
        for place in itertools.product(*spans):
            index = int(np.ravel_multi_index(place, self._counts))
            own, pixels = self.kept(index), tile(index)
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(own, region, strict=True)
            )
            if joined is None:
                joined = np.empty((*extent(region), pixels.shape[-1]), pixels.dtype)
            target, pixels = joined[within(shared, region)], pixels[within(shared, own)]
            steps = np.arange(
                shared[0].start, min(shared[0].stop, own[0].start + 2 * self._reach * bool(place[0]))
            )
            if count := len(steps):
                shares = ((steps - own[0].start + 0.5) / (2 * self._reach)).reshape(-1, *(1,) * len(region))
                target[:count] = fade(target[:count], pixels[:count], shares)
            target[count:] = pixels[count:]
        assert joined is not None
        return joined


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def within(part: Region, region: Region) -> Region:
    """Where `part` lies in an array that holds `region`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, region, strict=True))


def in_region(array: np.ndarray, region: Region) -> np.ndarray:
    """A view of a `region` that lies along the last axes of an `array`."""
    return array[(slice(None),) * (array.ndim - len(region)) + region]


def working_shape(shape: tuple[int, ...], least_side: int = WORKING_SIDE) -> tuple[int, ...]:
    """The shape in which the filters work on an array whose last two axes are its plane."""
    return (*shape[:-2], *(max(least_side, side) for side in shape[-2:]))


def mirrored(values: np.ndarray, least_side: int = WORKING_SIDE) -> np.ndarray:
    """The `values`, mirrored out to their `working_shape`."""
    more = [
        (0, wanted - side)
        for wanted, side in zip(working_shape(values.shape, least_side), values.shape, strict=True)
    ]
    return np.pad(values, more, "symmetric") if np.any(more) else values
