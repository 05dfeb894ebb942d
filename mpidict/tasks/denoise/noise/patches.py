"""Small windows from all over an image, on which its noise is measured. Their number does not grow with the image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.blocks.tiling import Shape

PATCH_SIDE = 7
# With this many weak-texture patches, the variance of white noise is known to about 3%.
FEWEST_PATCHES = 200
# The most patches that are measured, which bounds the time.
_MOST_PATCHES = 12_000
# The most values in all of them, which bounds the memory.
_MOST_VALUES = 2**23


@dataclass(frozen=True)
class Patches:
    """Windows of `size` pixels, none of which is unknown or lies outside the region of interest.

    Attributes
    ----------
    values : array of (count, channels, pixels), in float64.
    centres : array of (count, axes), the place of each window in the whole image.
    later : in a shot, the values of the same windows at the next time.
    """

    values: np.ndarray
    centres: np.ndarray
    size: Shape
    later: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, some: slice | np.ndarray) -> "Patches":
        later = None if self.later is None else self.later[some]
        return replace(self, values=self.values[some], centres=self.centres[some], later=later)

    @property
    def scene(self) -> "Patches":
        """The windows at one time alone."""
        return replace(self, later=None)

    def showing_noise(self, transform: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """The values in which the noise is measured, after a `transform`.

        In a shot their detail is the difference between the two times, in which a scene that stays cancels. It is
        scaled to have the noise of one time, and each window keeps its mean.
        """
        values = transform(self.values)
        if self.later is None:
            return values
        later = transform(self.later)
        change = (later - values) / math.sqrt(2)
        return change + ((values + later) / 2 - change).mean(axis=2, keepdims=True)


def sample_windows(regions: Sequence[Pixels], size: Shape, most: int, in_pairs: bool = False) -> Patches:
    """About `most` windows on a regular grid. A `size` of two sides takes a volume's windows from within its slices.

    `in_pairs`, the first axis is time, and each window comes with the one after it.
    """
    *sides, channels = regions[0].shape
    window = (1 + in_pairs, *(1,) * len(sides))[: len(sides) - len(size)] + size
    pixels = math.prod(window)
    most = min(most, max(5 * FEWEST_PATCHES, _MOST_VALUES // (channels * pixels)))
    values, centres = [np.empty((0, channels, pixels))], [np.empty((0, len(sides)))]
    for region in regions:
        assert region.guess is not None
        if any(length < side for length, side in zip(region.shape, window, strict=False)):
            continue
        axes = tuple(range(len(sides)))
        windows = sliding_window_view(region.guess, window, axis=axes)
        share_inside = 1.0 if region.roi is None else max(float(region.roi.mean()), 0.01)
        steps = _grid_steps(windows.shape[: len(sides)], window, most / len(regions) / share_inside)
        grid = tuple(slice(None, None, step) for step in steps)
        usable = np.ones(windows[grid].shape[: len(sides)], bool)
        if (unusable := region.unusable()) is not None:
            usable = ~sliding_window_view(unusable, window)[grid].max(axis=tuple(-1 - axis for axis in axes))
        values.append(windows[grid][usable].reshape(-1, channels, pixels).astype(float))
        centres.append(np.argwhere(usable) * steps + region.origin + (np.array(window) - 1) / 2)
    first, *later = np.split(np.concatenate(values), 1 + in_pairs, axis=2)
    return Patches(first, np.concatenate(centres), size, *later)


def _grid_steps(places: Shape, window: Shape, wanted: float) -> Shape:
    """The step along each axis that leaves about `wanted` of the `places`, and at most twice as many."""

    def count(steps: Shape) -> int:
        return math.prod(-(-length // step) for length, step in zip(places, steps, strict=True))

    if len(places) == 2:
        step = math.ceil(math.sqrt(math.prod(places) / wanted))
        while count((step, step)) > 2 * wanted + 1:
            step += 1
        return step, step
    # Windows overlap least if the steps are in proportion to their sides.
    steps = [1] * len(places)
    while count(tuple(steps)) > max(wanted, 1):
        open_axes = [axis for axis, length in enumerate(places) if steps[axis] < length]
        steps[min(open_axes, key=lambda axis: steps[axis] / window[axis])] += 1
    return tuple(steps)


def sample_patches(regions: Sequence[Pixels], most: int = _MOST_PATCHES, in_pairs: bool = False) -> Patches:
    """Squares with a side of `PATCH_SIDE` if there are enough of those, or else smaller ones, down to single pixels."""
    for side in (PATCH_SIDE, 5, 3, 2, 1):
        patches = sample_windows(regions, (side, side), most, in_pairs)
        if len(patches) >= FEWEST_PATCHES or (side == 2 and len(patches)):
            break
    return patches


@cache
def cosine_basis(size: Shape) -> np.ndarray:
    """The orthonormal cosine transform of a flattened window, with one frequency in each row."""
    waves = (np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side) for side in size)
    return reduce(np.kron, (wave / np.linalg.norm(wave, axis=1, keepdims=True) for wave in waves))
