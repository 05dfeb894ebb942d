"""What a file says about how its pixels are to be shown."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

ORIENTATION_TAG = 274
EXIF_PREFIX = b"Exif\0\0"
GREY, RGB, CMYK = 1, 3, 4  # Each colour model is known by its number of channels.


class Resolution(NamedTuple):
    """Pixels per `unit` along the stored rows and columns. Units are TIFF's: 1 none, 2 inch, 3 cm."""

    x: float
    y: float
    unit: int

    @classmethod
    def of(cls, spacing: dict[str, float]) -> "Resolution | None":
        """The resolution of pixels whose sides are known in micrometres."""
        return (
            cls(1e4 / spacing["X"], 1e4 / spacing["Y"], 3) if spacing.get("X") and spacing.get("Y") else None
        )

    def per(self, centimetres: float) -> tuple[int, int]:
        """Whole pixels in that length. Without a unit they give just the ratio of the two."""
        factor = (
            10_000 / max(self.x, self.y) if self.unit == 1 else centimetres / (2.54 if self.unit == 2 else 1)
        )
        return round(self.x * factor), round(self.y * factor)


@dataclass(frozen=True)
class Picture:
    """What must be remembered of a picture's file to write another like it.

    Attributes
    ----------
    colours : the colour model of the first channels. Further bands may follow those.
    alpha : the number of the channel in which the file stores transparency.
    bits : the samples run from black at zero to white at the greatest number of so many bits, if that is known.
    orientation : EXIF's number for how the stored pixels are turned to be shown.
    exif : the EXIF block, without its prefix.
    """

    colours: int = GREY
    alpha: int | None = None
    premultiplied: bool = False
    bits: int | None = None
    orientation: int = 1
    lossy: bool = False
    icc: bytes | None = None
    exif: bytes | None = None
    resolution: Resolution | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()


def usual_channels(count: int) -> dict[str, Any]:
    """The fields of a `Picture` whose channels are grey or RGB, and then alpha if there are 2 or 4."""
    return {"colours": RGB if count > 2 else GREY, "alpha": count - 1 if count in (2, 4) else None}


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


def exif_block(picture: Picture, limit: int) -> bytes | None:
    """The input's EXIF block if it is sound and within `limit` bytes, or else the orientation alone."""
    if picture.exif and len(picture.exif) <= limit and exif_tags(picture.exif):
        return picture.exif
    if picture.orientation == 1:
        return None
    from PIL import Image

    tags = Image.Exif()
    tags[ORIENTATION_TAG] = picture.orientation
    return tags.tobytes().removeprefix(EXIF_PREFIX)
