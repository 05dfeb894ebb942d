"""JPEG, through Pillow, and imagecodecs for more than 8 bits."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.appearance import (
    EXIF_PREFIX,
    ORIENTATION_TAG,
    Picture,
    Resolution,
    exif_block,
    exif_tags,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.display import beyond_one_picture, display_sink
from mpidict.formats.arrays.pictures.sources import check_size, picture_source
from mpidict.formats.arrays.sink import ArraySink
from mpidict.formats.arrays.source import ArraySource, Location

NAME = "JPEG"
QUALITY = 95
_LONGEST_SIDE = 65_500
_LARGEST_EXIF = 65_533 - len(EXIF_PREFIX)
_X_RESOLUTION_TAG = 282
_SEGMENT = re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])(..)", re.DOTALL)  # a marker, and the length after it
_FRAME_MARKERS = b"\xc0\xc1\xc2\xc3\xc5\xc6\xc7\xc9\xca\xcb\xcd\xce\xcf"
_END_OF_IMAGE = b"\xff\xd9"


def _resolution(info: dict[Any, Any], tags: dict[int, Any]) -> Resolution | None:
    if info.get("jfif_unit") in (1, 2):
        (x, y), unit = info["jfif_density"], info["jfif_unit"] + 1
    elif _X_RESOLUTION_TAG in tags:  # without the tag, Pillow makes up 72 dpi
        (x, y), unit = map(float, info.get("dpi", (0, 0))), 2
    else:
        return None
    return Resolution(x, y, unit) if 0 < x < np.inf and 0 < y < np.inf else None


def _precision_position(data: bytes) -> int:
    """Where the frame header gives the bits a sample. Steps over segments, as thumbnails hide in them."""
    position = 0
    while marker := _SEGMENT.search(data, position):
        if marker[1] in _FRAME_MARKERS:
            return marker.end()
        position = marker.end(1) + max(2, int.from_bytes(marker[2]))
    raise InputError("the JPEG file is truncated or damaged: it has no frame header")


def _decode_deep(data: bytes, header_end: int) -> np.ndarray:
    import imagecodecs

    if data.find(_END_OF_IMAGE, header_end) < 0:  # this decoder would fill in the rest with grey
        raise InputError("the JPEG file is truncated")
    return imagecodecs.jpeg8_decode(data)


def open_jpeg(location: Location) -> list[ArraySource]:
    from PIL.JpegImagePlugin import JpegImageFile

    data = location.path.read_bytes()
    position = _precision_position(data)
    bits = data[position]
    # Pillow refuses other depths than 8, but reads their metadata if told that they are 8.
    shallow = data if bits == 8 else data[:position] + b"\x08" + data[position + 1 :]
    # Not Image.open, whose own pixel limit is lower than ours and can only be changed for everyone.
    with JpegImageFile(io.BytesIO(shallow)) as image:
        check_size(image.width * image.height)
        samples = np.array(image) if bits == 8 else _decode_deep(data, position)
        info = image.info
    exif = info.get("exif", b"").removeprefix(EXIF_PREFIX) or None
    tags = exif_tags(exif)
    picture = Picture(
        colours=np.atleast_3d(samples).shape[2],
        orientation=valid_orientation(tags.get(ORIENTATION_TAG)),
        icc=info.get("icc_profile"),
        exif=exif,
        lossy=True,
        resolution=_resolution(info, tags),
    )
    return [picture_source(NAME, samples, bits, picture)]


def cannot_hold(source: ArraySource) -> str | None:
    if max(source.lengths("YX")) > _LONGEST_SIDE:
        return f"a side over {_LONGEST_SIDE:,} pixels"
    return beyond_one_picture(source, holds_cmyk=True)


def jpeg_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    return display_sink(NAME, sources, output, (8,), _write)


def _write(path: Path, samples: np.ndarray, picture: Picture) -> None:
    from PIL import Image

    height, width, channels = samples.shape
    image = Image.frombytes({1: "L", 3: "RGB", 4: "CMYK"}[channels], (width, height), samples.tobytes())
    options: dict[str, Any] = {"icc_profile": picture.icc}
    if exif := exif_block(picture, _LARGEST_EXIF):
        options["exif"] = EXIF_PREFIX + exif
    if picture.resolution and picture.resolution.unit != 1 and max(picture.resolution.per(2.54)) < 2**16:
        options["dpi"] = picture.resolution.per(2.54)
    image.save(path, "JPEG", quality=QUALITY, subsampling=0, **options)
