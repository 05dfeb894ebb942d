"""JPEG, through Pillow."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.formats.images.page import (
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
from mpidict.formats.images.raster import rescaled

SIGNATURE = b"\xff\xd8\xff"
QUALITY = 95
_LONGEST_SIDE = 65_500
_LARGEST_EXIF = 65_533 - len(EXIF_PREFIX)
_X_RESOLUTION_TAG = 282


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


def read_jpeg(path: Path) -> list[Page]:
    from PIL.JpegImagePlugin import JpegImageFile

    # Not Image.open, whose own pixel limit is lower than ours and can only be changed for everyone.
    with JpegImageFile(str(path)) as image:
        check_size(image.width * image.height)
        samples = np.atleast_3d(np.array(image))
        info = image.info
    exif = info.get("exif", b"").removeprefix(EXIF_PREFIX) or None
    tags = exif_tags(exif)
    storage = Storage(
        colour={1: "grey", 3: "rgb", 4: "cmyk"}[samples.shape[2]],
        orientation=valid_orientation(tags.get(ORIENTATION_TAG)),
        icc=info.get("icc_profile"),
        exif=exif,
        resolution=_resolution(info, tags),
    )
    return [make_page(samples, 8, None, storage)]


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
