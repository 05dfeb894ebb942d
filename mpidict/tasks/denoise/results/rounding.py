"""Whole numbers in the result, where the noise is only a few of their steps.

A denoised movie of 0.2 photons a pixel rounds to zero, and a flat background of 5.4 photons loses 7% of them.
"""

from dataclasses import dataclass

import numpy as np

from mpidict.formats.arrays.encoding import IntegerRange
from mpidict.tasks.denoise.opening.arrays import NoisyArray

# Noise and brightness are measured in blocks with this side, in pixels.
_MEASURED_SIDE = 8
# With less noise than this many steps, the result is so smooth that plain rounding shifts local totals.
_SMOOTH_NOISE = 4.0
# With less noise than this many steps, rounding adds more error than denoising leaves in an image.
_FAINT_NOISE = 1.3
# Far less error is left in a series, so there the limit is this many steps.
_FAINT_NOISE_IN_SERIES = 2.5
# That matters if three quarters of the blocks lie within this many steps of the darkest.
_DIM_SCENE = 8.0
# Totals are kept in blocks with this side, in pixels.
_KEPT_SIDE = 4
# A value within this share of a step of a whole number is that number.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Rounding:
    """How an array's result becomes whole numbers. The default is plain rounding.

    Attributes
    ----------
    needs_floats : whether whole numbers cannot hold the result, so that it should not be rounded at all.
    integers : the range of the whole numbers, if rounding is to keep local totals.
    nodata : a value that no pixel may be rounded to.
    """

    needs_floats: bool = False
    integers: IntegerRange | None = None
    nodata: float | None = None

    @classmethod
    def of(cls, array: NoisyArray, integers: IntegerRange | None, nodata: float | None) -> "Rounding":
        """The rounding that an `array` with no shots calls for, if its result is to have these `integers`."""
        if integers is None:
            return cls()
        planes = np.moveaxis(array.planes(nodata), -1, 0) / integers.step
        side = min(_MEASURED_SIDE, *planes.shape[-2:])
        height, width = (length - length % side for length in planes.shape[-2:])
        faint = _FAINT_NOISE_IN_SERIES if array.frames.times > 1 else _FAINT_NOISE
        needs_floats = keeps_totals = False
        for blocks in _blocks(planes[..., :height, :width], side) if side > 1 else ():
            # Blocks that are constant or have gaps show no noise.
            blocks = blocks[np.ptp(blocks, axis=-1) > 0].reshape(-1, side, side)
            if len(blocks):
                means = blocks.mean(axis=(1, 2))
                sigmas = np.sqrt(np.mean(np.diff(np.diff(blocks, axis=1), axis=2) ** 2, axis=(1, 2))) / 2
                is_dim = np.percentile(means, 75) - np.percentile(means, 1) < _DIM_SCENE
                needs_floats |= bool(is_dim and 0 < np.median(sigmas) < faint)
                keeps_totals |= bool(np.percentile(sigmas, 25) < _SMOOTH_NOISE)
        # Keeping totals adds a little error, and nobody counts the photons of an 8-bit colour photograph.
        is_photograph = array.frames.channels == 3 and integers.greatest == 255 and not needs_floats
        return cls(needs_floats, integers if keeps_totals and not is_photograph else None, nodata)

    def with_totals(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose channels come last, on the steps of the whole numbers if local totals are to be kept."""
        if self.integers is None:
            return values
        step = self.integers.step
        zero = self.integers.least % step
        channels = [
            _rounded_with_totals((one - zero) / step, self.needs_floats)
            for one in np.moveaxis(values, -1, 0).astype(float)
        ]
        rounded = zero + step * np.stack(channels, axis=-1)
        return rounded if self.nodata is None else np.where(rounded == self.nodata, values, rounded)


def floats_warning(result: str, name: str) -> str:
    return f"{result} is in floating point, since the whole numbers of {name} have too few steps to hold it"


def _blocks(planes: np.ndarray, side: int) -> np.ndarray:
    """The (…, height, width) `planes` as (…, rows, columns, pixels) of square blocks."""
    *others, height, width = planes.shape
    squares = planes.reshape(*others, height // side, side, width // side, side).swapaxes(-3, -2)
    return squares.reshape(*squares.shape[:-2], side**2)


def _rounded_with_totals(numbers: np.ndarray, is_unbiased: bool) -> np.ndarray:
    """Each of the `numbers` goes down or up to a whole one, and what a block loses by that is carried to the next.

    In each block the largest remainders go up, which adds the least error. If the rounding `is_unbiased`, each goes up
    as often as its size says, so that a dim thing does not gain from its dimmer surroundings.
    """
    *others, height, width = numbers.shape
    floors = np.floor(numbers + _TOLERANCE)
    with np.errstate(invalid="ignore"):
        remainders = np.where(numbers - floors > _TOLERANCE, numbers - floors, 0)
    remainders = np.pad(
        remainders, [(0, 0)] * len(others) + [(0, -height % _KEPT_SIDE), (0, -width % _KEPT_SIDE)]
    )
    blocks = _blocks(remainders, _KEPT_SIDE)
    goes_up = np.diff(np.floor(np.cumsum(blocks) + 0.5), prepend=0).reshape(blocks.shape)
    if not is_unbiased:
        np.put_along_axis(goes_up, np.argsort(blocks, kind="stable"), np.sort(goes_up), axis=-1)
    squares = goes_up.reshape(*blocks.shape[:-1], _KEPT_SIDE, _KEPT_SIDE).swapaxes(-3, -2)
    return floors + squares.reshape(remainders.shape)[..., :height, :width]
