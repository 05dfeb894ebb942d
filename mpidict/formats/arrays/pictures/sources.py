"""Pictures as array sources. Their axes are YX or YXC, after one for the pages if there are several."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.appearance import Picture, upright
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.source import ArraySource, Box, those_that_hold

MAX_PIXELS = 200_000_000
PICTURE_AXES = ("YX", "YXC")


class TooLargeError(InputError):
    """An image that cannot be decoded whole."""


def check_size(pixels: int, samples: int = 0) -> None:
    """Refuse an image from the counts in its header. Many bands count as more pixels."""
    if pixels > MAX_PIXELS:
        raise TooLargeError(f"it has {pixels:,} pixels or more, and the limit is {MAX_PIXELS:,}")
    if samples > 4 * MAX_PIXELS:
        raise TooLargeError(f"it has {samples:,} samples or more, and the limit is {4 * MAX_PIXELS:,}")


def allows_picture(axes: str | None, count: int) -> bool:
    """Whether one page with `count` axes is a picture, given the `axes` that the user has named.

    Axes of another count are meant for another array, such as the volume of which this is the mask.
    """
    return axes is None or axes in PICTURE_AXES or len(axes) != count


def picture_source(name: str, samples: np.ndarray, bits: int, picture: Picture, **facts: Any) -> ArraySource:
    """The source for `samples` of so many `bits` in the format of that `name`, upright and with any alpha last.

    The samples are (rows, columns) or (rows, columns, channels), in the order in which they were stored.
    """
    samples = upright(samples, picture.orientation)
    if picture.alpha not in (None, np.atleast_3d(samples).shape[2] - 1):
        samples = np.dstack([np.delete(samples, picture.alpha, axis=2), samples[..., picture.alpha]])
    if samples.dtype == bool:
        samples, bits = samples.astype(np.uint8), 1
    samples, kind = np.ascontiguousarray(samples, samples.dtype.newbyteorder("=")), samples.dtype.kind
    greatest = None if kind == "f" else 2 ** (bits - (kind == "i")) - 1
    own = facts.pop("own_metadata", ()) + those_that_hold({"its colour profile": picture.icc})
    return ArraySource.of_array(
        samples,
        PICTURE_AXES[samples.ndim - 2],
        format=name,
        encoding=Encoding(samples.dtype, no_data=facts.pop("no_data", ()), greatest=greatest),
        picture=replace(picture, bits=shown_bits(samples, bits)),
        has_alpha=picture.alpha is not None,
        own_metadata=own,
        **{"axes_declared": True, **facts},
    )


def shown_bits(samples: np.ndarray, bits: int) -> int | None:
    """The `bits` of a `Picture`. Signed and wide whole numbers keep their values if 8 or 16 bits can hold those."""
    if samples.dtype.kind == "u" and bits <= 16:
        return bits
    if samples.dtype.kind == "f" or samples.min() < 0:
        return None
    return next((depth for depth in (8, 16) if int(samples.max()) < 2**depth), None)


def without_alpha(source: ArraySource) -> ArraySource:
    """The colours alone. If they are grey, the axis of channels goes too."""
    if not source.has_alpha:
        return source
    *sides, channels = source.shape
    picture = source.picture and replace(source.picture, alpha=None, premultiplied=False)
    colours = replace(source, shape=(*sides, channels - 1), has_alpha=False, picture=picture)

    def read_grey(box: Box) -> np.ndarray:
        return source.read((*box, slice(0, 1)))[..., 0]

    return (
        colours
        if channels > 2
        else replace(colours, shape=tuple(sides), axes=source.letters[:-1], read=read_grey)
    )


def as_mask(source: ArraySource) -> ArraySource:
    """True where a picture is neither zero nor transparent."""
    samples, axes = source.read(source.whole), source.letters.removesuffix("C")
    samples = samples.reshape(*samples.shape[: len(axes)], -1)
    picture = source.picture or Picture()
    colours, alpha = np.split(samples, [samples.shape[-1] - (picture.alpha is not None)], axis=-1)
    # JPEG leaves faint ripples in the black around every white stroke.
    black = (source.encoding.greatest or 0) / 2 if picture.lossy else 0
    mask = (np.abs(colours) > black).any(axis=-1) & (alpha != 0).all(axis=-1)
    return ArraySource.of_array(mask, axes, format=source.format, axes_declared=source.axes_declared)
