"""The courses of a still scene, in blocks of neighbouring places. A course is what one place shows over time.

Series here are (channels, frames, height, width), or have a depth before the height. A pass over a still scene has
sizes, strides and cells along the axes of space alone, and takes all of a tile's frames at once.
"""

import itertools
import math

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Region, Shape, extent
from mpidict.tasks.denoise.filters.filter import Cell, search_window
from mpidict.tasks.denoise.filters.groups import kaiser_window
from mpidict.tasks.denoise.noise.patches import cosine_basis

# How many blocks a cell has along each side, by the number of axes in space.
BLOCKS_A_SIDE = {2: 4, 3: 3}


class CourseBlocks:
    """The blocks of `size` places whose first corners make up a `cell`. They lie within `region`."""

    def __init__(self, cell: Cell, size: Shape) -> None:
        self.region, self._size = search_window(cell, size, 0), size
        self._boxes: list[Region] = [
            tuple(slice(start, start + side) for start, side in zip(corner, size, strict=True))
            for corner in itertools.product(*((axis - axis[0]).tolist() for axis in cell))
        ]
        self._basis = cosine_basis(size).astype(np.float32)

    def transform(self, series: np.ndarray) -> np.ndarray:
        """The courses of each block's cosine coefficients, as (channels, blocks, coefficients, frames).

        The transform is orthonormal, so each course has white noise of the same level as the series has.
        """
        window = series[:, :, *self.region]
        blocks = np.stack([window[:, :, *box] for box in self._boxes], axis=1)
        return self._basis @ blocks.reshape(*blocks.shape[:3], -1).mT

    def aggregate(self, courses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the blocks over the region, and the sum of the weights: (2, channels, frames, …).

        `weights` has one for each channel of each block.
        """
        channels, count, _, frames = courses.shape
        shares = (weights[:, :, None, None] * kaiser_window(self._size).ravel()).astype(np.float32)
        blocks = (courses.mT @ self._basis * shares).reshape(channels, count, frames, *self._size)
        shares = shares.reshape(channels, count, 1, *self._size)
        sums = np.zeros((2, channels, frames, *extent(self.region)), np.float32)
        for index, box in enumerate(self._boxes):
            sums[0][:, :, *box] += blocks[:, index]
            sums[1][:, :1, *box] += shares[:, index]
        sums[1] = sums[1][:, :1]
        return sums


def window_starts(frames: int, length: int) -> list[int]:
    """Where windows of that `length` begin, so that they cover the `frames` and overlap by half or more."""
    return np.linspace(0, frames - length, 1 + math.ceil(2 * (frames - length) / length)).astype(int).tolist()


def without_mean(courses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `courses` less their means over the last axis, and those means."""
    means = courses.mean(axis=-1, keepdims=True)
    return courses - means, means
