"""JPEG, through Pillow, and imagecodecs for more than 8 bits."""

import io
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures.page import (
    EXIF_PREFIX,
    ORIENTATION_TAG,
    Page,
    Resolution,
    Storage,
    check_size,
    exif_block,
    exif_tags,
    make_page,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.raster import rescaled

SIGNATURE = b"\xff\xd8\xff"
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
    usable = 0 < x < np.inf and 0 < y < np.inf
    return (
        Resolution(Fraction(x).limit_denominator(), Fraction(y).limit_denominator(), unit) if usable else None
    )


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


def read_jpeg(path: Path) -> list[Page]:
    from PIL.JpegImagePlugin import JpegImageFile

    data = path.read_bytes()
    position = _precision_position(data)
    bits = data[position]
    # Pillow refuses other depths than 8, but reads their metadata if told that they are 8.
    shallow = data if bits == 8 else data[:position] + b"\x08" + data[position + 1 :]
    # Not Image.open, whose own pixel limit is lower than ours and can only be changed for everyone.
    with JpegImageFile(io.BytesIO(shallow)) as image:
        check_size(image.width * image.height)
        samples = np.atleast_3d(np.array(image) if bits == 8 else _decode_deep(data, position))
        info = image.info
    exif = info.get("exif", b"").removeprefix(EXIF_PREFIX) or None
    tags = exif_tags(exif)
    storage = Storage(
        colour={1: "grey", 3: "rgb", 4: "cmyk"}[samples.shape[2]],
        orientation=valid_orientation(tags.get(ORIENTATION_TAG)),
        icc=info.get("icc_profile"),
        exif=exif,
        lossy=True,
        resolution=_resolution(info, tags),
    )
    return [make_page(samples, bits, None, storage)]


def jpeg_cannot_hold(pages: list[Page]) -> str | None:
    page = pages[0]
    height, width, channels = page.pixels.shape
    if len(pages) > 1:
        return f"{len(pages)} pages"
    if page.alpha is not None:
        return "an alpha channel"
    if channels not in ((4,) if page.storage.colour == "cmyk" else (1, 3)):
        return f"{channels} bands"
    return f"a side over {_LONGEST_SIDE:,} pixels" if max(height, width) > _LONGEST_SIDE else None


def write_jpeg(path: Path, pixels: list[np.ndarray], like: list[Page]) -> None:
    from PIL import Image

    storage = like[0].storage
    raster = rescaled(pixels[0], like[0], (8,))
    height, width, channels = raster.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[channels]
    image = Image.new(mode, (width, height))
    for top, strip in zip(range(0, height, raster.strip_rows), raster.strips(), strict=True):
        image.paste(Image.frombytes(mode, (width, len(strip)), strip.tobytes()), (0, top))
    options: dict[str, Any] = {"icc_profile": storage.icc}
    if exif := exif_block(storage, _LARGEST_EXIF):
        options["exif"] = EXIF_PREFIX + exif
    if storage.resolution and storage.resolution.unit != 1 and max(storage.resolution.per(2.54)) < 2**16:
        options["dpi"] = storage.resolution.per(2.54)
    image.save(path, "JPEG", quality=QUALITY, subsampling=0, **options)
