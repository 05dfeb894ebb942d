"""Turning a floating-point result into a file's samples, a strip at a time to bound the memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpidict.formats.arrays.pictures.page import Page, as_stored

STRIP_SAMPLES = 1 << 18


class Plane(NamedTuple):
    """One channel, to be stored as `gain * values + offset`."""

    values: np.ndarray
    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Raster:
    """The channels of one output page, and the sample type they are to take."""

    planes: tuple[Plane, ...]
    dtype: np.dtype
    bits: int

    @property
    def shape(self) -> tuple[int, int, int]:
        height, width = self.planes[0].values.shape
        return height, width, len(self.planes)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and greatest sample, as floats that convert back without overflow."""
        if self.dtype.kind == "f":
            largest = float(np.finfo(self.dtype).max)
            return -largest, largest
        signed = self.dtype.kind == "i"
        end = 2.0 ** (self.bits - signed)
        return -end * signed, min(end - 1, float(np.nextafter(end, 0)))

    @property
    def strip_rows(self) -> int:
        height, width, channels = self.shape
        return min(height, max(1, STRIP_SAMPLES // (width * channels)))

    def strips(self, rows: int | None = None) -> Iterator[np.ndarray]:
        """Yield the samples from top to bottom, as arrays of (rows, width, channels)."""
        height, width, channels = self.shape
        rows = rows or self.strip_rows
        for top in range(0, height, rows):
            strip = np.empty((min(rows, height - top), width, channels), self.dtype)
            for channel, (values, gain, offset) in enumerate(self.planes):
                strip[..., channel] = self._convert(values[top : top + rows], gain, offset)
            yield strip

    def _convert(self, values: np.ndarray, gain: float, offset: float) -> np.ndarray:
        if values.dtype == self.dtype and self.bits == 8 * values.itemsize and (gain, offset) == (1, 0):
            return values
        values = values.astype(np.float64) * gain + offset
        if self.dtype.kind != "f":
            if np.isnan(values).any():
                raise ValueError("NaN cannot be written as an integer sample")
            np.rint(values, out=values)
        return np.clip(values, *self.limits, out=values, where=np.isfinite(values) | (self.dtype.kind != "f"))


def packed_rows(strip: np.ndarray, bits: int) -> np.ndarray:
    """Samples narrower than their type as (rows, bytes): high bit first, each row ending on a byte."""
    import imagecodecs

    packed = imagecodecs.packints_encode(strip.ravel(), bits, runlen=strip[0].size)
    return np.frombuffer(packed, np.uint8).reshape(len(strip), -1)


def same_units(pixels: np.ndarray, like: Page, orientation: int) -> Raster:
    """The result in the input's own sample type, followed by its alpha."""
    planes = [Plane(values) for values in np.moveaxis(as_stored(pixels, orientation), 2, 0)]
    if like.alpha is not None:
        planes.append(Plane(as_stored(like.alpha, orientation)))
    return Raster(tuple(planes), like.pixels.dtype, like.bits)


def rescaled(pixels: np.ndarray, like: Page, depths: tuple[int, ...]) -> Raster:
    """The result for a format of unsigned samples with one of `depths` bits, black to white."""
    opaque = _opaque(like)
    if like.alpha is not None and like.storage.premultiplied:
        coverage = np.where(like.alpha > 0, like.alpha, opaque).astype(np.float32) / opaque
        pixels = pixels / coverage[..., None]
    black, white, wanted = _shown_range(pixels, like)
    bits = next((depth for depth in depths if depth >= wanted), depths[-1])
    peak = 2**bits - 1
    gain = peak / (white - black)
    source = same_units(pixels, like, like.storage.orientation).planes
    planes = [Plane(plane.values, gain, -black * gain) for plane in source[: pixels.shape[2]]]
    if like.alpha is not None:
        planes.append(Plane(source[-1].values, peak / opaque))
    return Raster(tuple(planes), np.dtype(np.uint8 if bits <= 8 else np.uint16), bits)


def _fills_its_type(page: Page) -> bool:
    """Whether zero is black and the peak white. Signed, wide and float samples follow no such rule."""
    return page.pixels.dtype.kind == "u" and page.bits <= 16


def _opaque(page: Page) -> float:
    if page.alpha is None or _fills_its_type(page):
        return 2.0**page.bits - 1
    largest = float(page.alpha.max())
    return next((level for level in (1.0, 255.0, 65535.0) if largest <= level), largest)


def _shown_range(pixels: np.ndarray, like: Page) -> tuple[float, float, int]:
    """The values to show as black and as white, and the bits that the steps between them deserve."""
    if _fills_its_type(like):
        return 0.0, 2.0**like.bits - 1, like.bits
    least, greatest = float(pixels.min()), float(pixels.max())
    if like.peak is not None:
        # Whole numbers keep their values if they can. Judge by the input: the result may overshoot.
        bits = int(like.pixels.max()).bit_length()
        if like.pixels.min() >= 0 and bits <= 16:
            return (0.0, 255.0, 8) if bits <= 8 else (0.0, 65535.0, 16)
    else:
        # Percentiles and a margin, because noise and ringing carry some values past the nominal range.
        step = max(1, round((pixels.size / STRIP_SAMPLES) ** 0.5))
        low, high = np.percentile(pixels[::step, ::step], [1, 99])
        for white, bits in ((1.0, 16), (255.0, 8)):
            visible = greatest >= white / 64 or least == greatest
            if visible and low >= -0.5 * white and high <= 1.5 * white:
                return 0.0, white, bits
    return least, greatest if greatest > least else least + max(1.0, abs(least)), 16
