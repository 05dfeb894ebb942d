"""A frame's pixels as the user gave them, and a first guess at those that are not known."""

import itertools
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpidict.errors import InputError
from mpidict.tasks.denoise.blocks.tiling import Region


@dataclass(frozen=True)
class Pixels:
    """A frame, or a region of one, in memory. Nothing here is ever changed.

    Attributes
    ----------
    values : with the channels last. Those that are not finite are left out, and stay as they are.
    holes : True at the places to be filled in, if there is a mask.
    guess : `values` with a smooth guess at all that are not known, once `interpolated`.
    roi : True at the places to be measured and denoised, if there is a region of interest or a map of sigma.
    sigma : the standard deviation of each value's noise, if the user has given a map of it.
    marks : True at the values that a sensor has put in place of data. They are treated as NaN is.
    origin : where the first pixel lies in the frame, which is at its start by default.
    """

    values: np.ndarray
    holes: np.ndarray | None = None
    guess: np.ndarray | None = None
    roi: np.ndarray | None = None
    sigma: np.ndarray | None = None
    marks: np.ndarray | None = None
    origin: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "origin", self.origin or (0,) * (self.values.ndim - 1))

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        mask: np.ndarray | None,
        roi: np.ndarray | None,
        sigma: np.ndarray | None,
        origin: tuple[int, ...] = (),
    ) -> "Pixels":
        """From arrays as the user gave them. They have the axes of `values`, but may have a length of 1 along any."""
        places = values.shape[:-1]
        return cls(
            values,
            holes=None if mask is None else np.broadcast_to(mask[..., 0] != 0, places),
            roi=places_of_interest(roi, sigma, places),
            sigma=None if sigma is None else np.broadcast_to(sigma, values.shape),
            origin=origin,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def masked(self) -> bool:
        return self.holes is not None and bool(self.holes.any())

    def __getitem__(self, region: Region) -> "Pixels":
        arrays = (self.holes, self.guess, self.roi, self.sigma, self.marks)
        holes, guess, roi, sigma, marks = (None if array is None else array[region] for array in arrays)
        origin = tuple(start + part.start for start, part in zip(self.origin, region, strict=True))
        return Pixels(self.values[region], holes, guess, roi, sigma, marks, origin)

    def roi_of(self, region: Region) -> np.ndarray | None:
        return None if self.roi is None else self.roi[region]

    def left_out(self) -> np.ndarray | None:
        """True at marks and at values that are not finite, or None if there are neither."""
        if self.values.dtype.kind != "f" or np.isfinite([self.values.min(), self.values.max()]).all():
            return self.marks
        return ~np.isfinite(self.values) | (False if self.marks is None else self.marks)

    def unknown(self) -> np.ndarray | None:
        """True at holes and at values that are left out, in the shape of `values`; None if there are none."""
        unknown = self.left_out()
        if self.holes is not None:
            unknown = np.broadcast_to(self.holes[..., None], self.shape) | (
                False if unknown is None else unknown
            )
        return unknown if unknown is not None and unknown.any() else None

    def unusable(self) -> np.ndarray | None:
        """True at the places where the noise must not be measured, or None if it may be everywhere."""
        outside = None if self.roi is None else ~self.roi
        if (unknown := self.unknown()) is None:
            return outside
        # A channel that is missing altogether is no reason to pass over the others.
        is_blank = unknown.all(axis=tuple(range(unknown.ndim - 1)))
        places: np.ndarray = np.logical_or(unknown[..., ~is_blank].any(axis=-1), is_blank.all())
        return places if outside is None else places | outside

    def interpolated(self) -> "Pixels":
        """These pixels with a `guess`. A channel with nothing known becomes zero."""
        if self.guess is not None:
            return self
        if (unknown := self.unknown()) is None:
            return replace(self, guess=self.values)
        guess = self.values.astype(np.result_type(self.values.dtype, np.float32))
        for channel, missing in enumerate(np.moveaxis(unknown, -1, 0)):
            if missing.all():
                guess[..., channel] = 0
            else:
                guess[..., channel] = _fill(np.where(missing, 0, guess[..., channel]), missing)
        return replace(self, guess=guess)

    def merged(self, estimate: np.ndarray) -> np.ndarray:
        """The `estimate` in floating point, with the values that are to stay as they are put back."""
        stays = self.left_out()
        if self.sigma is not None:
            stays = ~(self.sigma > 0) | (False if stays is None else stays)
        if stays is not None and self.holes is not None:
            stays = stays & ~self.holes[..., None]
        if self.roi is not None:
            stays = ~self.roi[..., None] | (False if stays is None else stays)
        merged = estimate.astype(np.result_type(self.values.dtype, np.float32))
        if stays is not None:
            np.copyto(merged, self.values, where=stays)
        return merged


class FrameSource(Protocol):
    """A frame. `Pixels` is one that only the rank which loaded it has; any other can be read by every rank."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def masked(self) -> bool: ...

    def __getitem__(self, region: Region, /) -> Pixels: ...

    def roi_of(self, region: Region, /) -> np.ndarray | None:
        """The `roi` of that region's pixels, without reading their values."""


def places_of_interest(
    roi: np.ndarray | None, sigma: np.ndarray | None, shape: tuple[int, ...]
) -> np.ndarray | None:
    """Where the `roi` is neither zero nor NaN, and the map of `sigma` gives some channel noise; None without either."""
    if roi is None and sigma is None:
        return None
    inside = np.True_ if roi is None else (roi[..., 0] > 0) | (roi[..., 0] < 0)
    return np.broadcast_to(inside if sigma is None else inside & (sigma > 0).any(axis=-1), shape)


def check_sigma_map(sigma: np.ndarray, name: str) -> None:
    if (sigma < 0).any() or np.isinf(sigma).any():
        raise InputError(f"{name} has negative or infinite values, which no standard deviation has")


def nominal_peak(values: np.ndarray) -> float:
    """The value of white by the look of the values, which is 1, 255 or 65535, or else their whole range."""
    if values.dtype == np.uint8:
        return 255.0
    some = values[:: -(-len(values) // 512)].astype(float)
    low, high = np.percentile(some[finite], [0, 90]) if (finite := np.isfinite(some)).any() else (0, 1)
    for peak in (1.0, 255.0, 65535.0):
        if peak / 32 < high <= 1.5 * peak:
            return peak
    return float(values[np.isfinite(values)].max() - min(low, 0)) or 1.0


def _fill(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A smooth first guess at the `missing` values, which are zero: from an image of half the size, then relaxed."""
    if not missing.any():
        return values
    axes = range(values.ndim)

    def halved(array: np.ndarray) -> np.ndarray:
        for axis in axes:
            array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis)
        return array

    counts = halved((~missing).astype(values.dtype))
    coarse = _fill(halved(values) / np.maximum(counts, 1), counts == 0)
    for axis in axes:
        coarse = coarse.repeat(2, axis)
    np.copyto(values, coarse[tuple(map(slice, values.shape))], where=missing)
    for _ in range(6):
        framed, around = np.pad(values, 1, "edge"), np.zeros_like(values)
        for axis, shifted in itertools.product(axes, (slice(-2), slice(2, None))):
            around += framed[tuple(shifted if other == axis else slice(1, -1) for other in axes)]
        np.divide(around, 2 * values.ndim, out=values, where=missing)
    return values
