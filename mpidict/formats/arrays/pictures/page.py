"""One picture in memory, and what must be remembered of its file to write another like it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpidict.errors import InputError

MAX_PIXELS = 200_000_000
ORIENTATION_TAG = 274
EXIF_PREFIX = b"Exif\0\0"


class TooLargeError(InputError):
    """An image that cannot be read whole."""


class Resolution(NamedTuple):
    """Pixels per `unit` along the stored rows and columns. Units are TIFF's: 1 none, 2 inch, 3 cm."""

    x: Fraction
    y: Fraction
    unit: int

    def per(self, centimetres: float) -> tuple[int, int]:
        """Whole pixels in that length; without a unit, just the ratio of the two."""
        if self.unit == 1:
            return (self.x / self.y).limit_denominator(10_000).as_integer_ratio()
        factor = centimetres / (2.54 if self.unit == 2 else 1)
        return round(self.x * factor), round(self.y * factor)


@dataclass(frozen=True)
class TiffLayout:
    """How a TIFF page arranged its samples, and the tags to be copied as tifffile's `extratags`."""

    min_is_white: bool = False
    planar: bool = False
    alpha_index: int | None = None
    description: str | None = None
    tags: tuple[tuple[int, int, int, Any], ...] = ()
    no_data: float | None = None
    ome: bool = False
    has_levels: bool = False


@dataclass(frozen=True)
class Storage:
    """What a file said beside its pixels. Only the readers and writers look at it."""

    colour: str = "grey"  # or "rgb", "cmyk"; further bands may follow those channels
    orientation: int = 1
    premultiplied: bool = False
    lossy: bool = False
    channel_axis: bool = False  # an array that had a third axis keeps it, even of length 1
    icc: bytes | None = None
    exif: bytes | None = None  # without EXIF_PREFIX
    resolution: Resolution | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff: TiffLayout = TiffLayout()


@dataclass(frozen=True, eq=False)
class Page:
    """One picture, upright as a viewer shows it.

    `pixels` is (H, W, C) without alpha, in the file's own sample type and units. `alpha` is (H, W) or
    None. `peak` is the largest value the format can hold, and None for floating-point data.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None
    peak: float | None
    storage: Storage = Storage()

    @property
    def bits(self) -> int:
        """Bits a sample, which may be fewer than those of the array's type."""
        full = 8 * self.pixels.itemsize
        if self.peak is None or self.pixels.dtype.kind != "u":
            return full
        return min(full, int(self.peak).bit_length())


def with_alpha_as_data(page: Page) -> Page:
    """The page with its alpha as one more channel, which `with_pixels` takes off again."""
    return (
        page if page.alpha is None else replace(page, pixels=np.dstack([page.pixels, page.alpha]), alpha=None)
    )


def with_pixels(page: Page, pixels: np.ndarray) -> Page:
    """A page like this one, for writing `pixels` of another type, or with its alpha as their last channel."""
    channels, floats = page.pixels.shape[2], pixels.dtype.kind == "f"
    alpha = pixels[..., -1] if pixels.shape[2] > channels else page.alpha
    alpha = None if alpha is None else alpha.astype(pixels.dtype, copy=False)
    # Whole numbers were turned round on reading, and floats are stored as they are.
    if floats and page.peak is not None:
        page = replace(
            page,
            peak=None,
            storage=replace(page.storage, tiff=replace(page.storage.tiff, min_is_white=False)),
        )
    return replace(page, pixels=pixels[..., :channels], alpha=alpha)


def check_size(pixels: int, samples: int = 0) -> None:
    """Refuse an image from the counts in its header. Many bands count as more pixels."""
    if pixels > MAX_PIXELS:
        raise TooLargeError(f"it has {pixels:,} pixels or more, and the limit is {MAX_PIXELS:,}")
    if samples > 4 * MAX_PIXELS:
        raise TooLargeError(f"it has {samples:,} samples or more, and the limit is {4 * MAX_PIXELS:,}")


def make_page(samples: np.ndarray, bits: int, alpha_index: int | None, storage: Storage) -> Page:
    """The page for decoded samples, (rows, columns, channels) in the order they were stored."""
    samples = upright(samples, storage.orientation)
    alpha = None
    if alpha_index is not None:
        alpha = samples[..., alpha_index].copy()
        samples = np.delete(samples, alpha_index, axis=2)
    kind = samples.dtype.kind
    peak = None if kind == "f" else float(2 ** (bits - (kind == "i")) - 1)
    pixels = np.ascontiguousarray(samples, dtype=samples.dtype.newbyteorder("="))
    return Page(pixels, None if alpha is None else alpha.astype(pixels.dtype, copy=False), peak, storage)


def simplify_palette_colours(samples: np.ndarray, icc: bytes | None) -> np.ndarray:
    """Reduce looked-up RGB(A) to grey(A) if it is all grey, unless a profile needs three channels."""
    red, green, blue = samples[..., 0], samples[..., 1], samples[..., 2]
    if icc is None and np.array_equal(red, green) and np.array_equal(red, blue):
        return samples[..., 2:]
    return samples


def _flipped(array: np.ndarray, orientation: int) -> np.ndarray:
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return array[::rows, ::columns]


def upright(array: np.ndarray, orientation: int) -> np.ndarray:
    """A view of stored samples as they are shown, given the EXIF or TIFF orientation (1 to 8)."""
    return _flipped(array.swapaxes(0, 1) if orientation > 4 else array, orientation)


def as_stored(array: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of `upright`."""
    array = _flipped(array, orientation)
    return array.swapaxes(0, 1) if orientation > 4 else array


def valid_orientation(value: object) -> int:
    """The tag's value, or 1 for the zeros and rubbish that some cameras write."""
    return int(value) if isinstance(value, int) and 1 <= value <= 8 else 1


def exif_tags(exif: bytes | None) -> dict[int, Any]:
    """The main directory of an EXIF block; nothing if it is damaged, since the picture is still good."""
    if exif:
        from PIL import Image

        with suppress(Exception):
            tags = Image.Exif()
            tags.load(exif)
            return dict(tags)
    return {}


def exif_block(storage: Storage, limit: int) -> bytes | None:
    """The input's EXIF block if it is sound and within `limit` bytes, or else the orientation alone."""
    if storage.exif and len(storage.exif) <= limit and exif_tags(storage.exif):
        return storage.exif
    if storage.orientation == 1:
        return None
    from PIL import Image

    tags = Image.Exif()
    tags[ORIENTATION_TAG] = storage.orientation
    return tags.tobytes().removeprefix(EXIF_PREFIX)
