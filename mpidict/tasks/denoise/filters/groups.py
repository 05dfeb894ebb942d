"""Groups of similar patches, as in BM3D: finding them, transforming them into samples, and aggregating those.

Images here are (channels, height, width), with any time and depth before the height.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import ClassVar

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Region, Shape
from mpidict.tasks.denoise.filters.filter import Cell, Filter, search_window


@dataclass(frozen=True, kw_only=True)
class GroupFilter(Filter):
    """A filter that takes each reference patch in a `group` of similar ones, whose size is a multiple of 4.

    Patches are matched in a blend of the estimate with a share `grain` of the noisy tile. The estimate alone would
    make unlike patches look alike.
    """

    group: int
    grain: float = 0.45

    cell_sides: ClassVar[dict[int, int]] = {2: 8, 3: 4, 4: 3}

    @property
    def cost(self) -> float:
        return float(self.group**0.8) / math.prod(self.stride)

    def groups(self, cell: Cell, noisy: np.ndarray, estimate: np.ndarray) -> "Groups":
        """The groups of a `cell`, matched in the strongest channel."""
        region = self.window(cell)
        matched = (1 - self.grain) * estimate[0][region] + self.grain * noisy[0][region]
        return Groups.find(matched, region, cell, self.size, self.group)


@dataclass(frozen=True)
class Groups:
    """The patches of each group, reference first. `corners` is (groups, members) of flat indices in `region`."""

    region: Region
    shape: Shape
    corners: np.ndarray
    size: Shape

    @classmethod
    def find(cls, guide: np.ndarray, region: Region, cell: Cell, size: Shape, members: int) -> "Groups":
        """Block matching. `guide` is one channel of the image's `region`, in which patches are compared."""
        from mpidict.kernels.simd import vector_lanes
        from mpidict.tasks.denoise.filters.group_kernels import match

        references = cell[0] - region[0].start
        for axis, part, length in zip(cell[1:], region[1:], guide.shape[1:], strict=True):
            references = (references[:, None] * length + (axis - part.start)).ravel()
        corners = np.empty((len(references), members), np.int64)
        corners[:, 0] = references
        if members > 1:
            barred, starts = _candidates(guide.shape, size, vector_lanes(np.float32))
            pixels = _pixels(guide.shape, size)
            window = np.zeros((1, barred.size + pixels[-1]), np.float32)
            middle = guide.flat[references[len(references) // 2]]
            np.subtract(guide, middle, out=window[0, : guide.size].reshape(guide.shape))
            match(window, barred, starts, pixels, corners)
        return cls(region, guide.shape, corners, size)

    def haar_transform(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's Haar components, (channels, groups, members, pixels) less their means; and those means.

        The transform is orthonormal, so white noise stays white, while what the patches share gathers in
        the first few components.
        """
        from mpidict.tasks.denoise.filters.group_kernels import haar_transform

        means = np.empty((len(image), *self.corners.shape), np.float32)
        components = np.empty((*means.shape, math.prod(self.size)), np.float32)
        flat = components.reshape(means.size, -1)
        haar_transform(self._window(image), self.corners, self._runs(), self.size[-1], flat, means.ravel())
        return components, means

    def aggregate(self, components: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The patches as a weighted sum over the region, and the sum of the weights, in an array of (2, channels, …).

        `weights` has one for each channel of each group. `components` is overwritten.
        """
        from mpidict.tasks.denoise.filters.group_kernels import aggregate

        sums = np.zeros((2 * len(components), math.prod(self.shape)), np.float32)
        flat = components.reshape(-1, components.shape[-1])
        aggregate(flat, means.ravel(), weights, self.corners, self._runs(), kaiser_window(self.size), sums)
        return sums.reshape(2, -1, *self.shape)

    def wiener_filter(
        self, noisy: np.ndarray, estimate: np.ndarray, noise_share: float, level: float
    ) -> np.ndarray:
        """The groups filtered for noise of that `level`, as `aggregate` returns them."""
        from mpidict.tasks.denoise.filters.wiener_kernels import filter_groups

        sums = np.zeros((2 * len(noisy), math.prod(self.shape)), np.float32)
        windows = self._window(noisy), self._window(estimate)
        filter_groups(
            *windows, self.corners, self._runs(), kaiser_window(self.size), noise_share, level**2, sums
        )
        return sums.reshape(2, -1, *self.shape)

    def _window(self, image: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(image[:, *self.region]).reshape(len(image), -1)

    def _runs(self) -> np.ndarray:
        """Where each of a patch's rows begins, counted from its corner."""
        return _pixels(self.shape, self.size)[:: self.size[-1]].copy()


@cache
def load_kernels() -> None:
    """Load Numba and the kernels of block matching, which takes a third of a second, before any work waits for them."""
    image, cell, size = np.zeros((1, 8, 8), np.float32), (np.zeros(1, int),) * 2, (4, 4)
    Groups.find(image[0], search_window(cell, size, 4), cell, size, members=2).haar_transform(image)


@lru_cache(maxsize=256)
def _pixels(shape: Shape, size: Shape) -> np.ndarray:
    """The flat offsets of a patch's pixels from its corner."""
    return np.ravel_multi_index(tuple(np.indices(size)), shape).ravel()


@lru_cache(maxsize=256)
def _candidates(shape: Shape, size: Shape, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """A flat array that is zero where a patch can begin and else infinite, and the vectors that cover its zeros."""
    from mpidict.tasks.denoise.filters.group_kernels import cover_zeros

    count = math.prod(shape)
    barred = np.full((1, count + lanes), np.inf, np.float32)
    fits = tuple(slice(length - side + 1) for length, side in zip(shape, size, strict=True))
    barred[0, :count].reshape(shape)[fits] = 0
    starts = np.empty(count // lanes + 1, np.int64)
    return barred, starts[: cover_zeros(barred[0], lanes, starts)]


@lru_cache(maxsize=8)
def kaiser_window(size: Shape) -> np.ndarray:
    """The Kaiser window under which a patch is aggregated, as (runs, side)."""
    window = reduce(np.multiply.outer, (np.kaiser(side, 2) for side in size))
    return window.reshape(-1, size[-1]).astype(np.float32)
