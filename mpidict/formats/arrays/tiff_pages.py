"""The pages of a TIFF file: which of them are pictures, and what colours their samples stand for."""

import struct
from dataclasses import replace
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import tiff_tags as tags
from mpidict.formats.arrays.appearance import (
    CMYK,
    GREY,
    ORIENTATION_TAG,
    RGB,
    Picture,
    simplify_palette_colours,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.sources import check_size

_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_COLOURS = {tags.RGB: RGB, tags.YCBCR: RGB, tags.SEPARATED: CMYK}


def list_pages(file: Any) -> list[Any]:
    """The file's pages without thumbnails and masks, checked for size and completeness but not decoded."""
    pages, pixels, samples = [], 0, 0
    for page in (one.aspage() for one in file.pages):
        if not (page.is_reduced or page.is_mask) or len(file.pages) == 1:
            pages.append(page)
            pixels += page.imagedepth * page.imagelength * page.imagewidth
            samples += page.size
            check_size(pixels, samples)
    check_complete(pages)
    # tifffile stops quietly at a broken link between pages.
    handle, form = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    if struct.unpack(form.offsetformat, handle.read(form.offsetsize))[0]:
        raise InputError(f"the TIFF file is truncated or damaged after page {len(file.pages)}")
    if file.is_imagej and (count := file.imagej_metadata.get("images", 1)) > len(file.pages):
        raise InputError(f"the ImageJ stack is truncated: it lists only some of its {count:,} pages")
    return pages


def check_complete(pages: list[Any]) -> None:
    """tifffile would fill missing strips with zeros."""

    def is_complete(page: Any) -> bool:
        ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        return len(ends) >= np.prod(page.keyframe.chunked) and max(ends) <= page.parent.filehandle.size

    if not pages or not all(map(is_complete, pages)):
        raise InputError("the TIFF file is truncated")


def holds_intensities(page: Any) -> bool:
    """Whether the samples are grey or RGB values as they stand. ImageJ's and OME's palettes are only for display."""
    is_lookup_table = page.photometric == tags.PALETTE and (page.parent.is_imagej or page.parent.is_ome)
    return page.dtype is not None and (page.photometric in (tags.MIN_IS_BLACK, tags.RGB) or is_lookup_table)


def picture_of(page: Any) -> Picture:
    """How the page's samples are shown, apart from their orientation."""
    colours, extras, channels = _COLOURS.get(page.photometric, GREY), page.extrasamples, page.samplesperpixel
    if (colours, channels, extras) == (RGB, 4, ()):
        extras = (tags.ALPHA,)  # OpenCV leaves out the tag.
    alpha = next(
        (n for n, extra in enumerate(extras, channels - len(extras)) if extra != tags.UNSPECIFIED), None
    )
    is_premultiplied = alpha is not None and extras[alpha - channels] == tags.PREMULTIPLIED
    return Picture(colours, alpha, is_premultiplied, icc=page.iccprofile, resolution=tags.resolution_of(page))


def inverted(samples: np.ndarray, bits: int) -> np.ndarray:
    """Whole numbers with black and white swapped in their first channel."""
    samples, grey = samples.copy(), samples[..., 0]
    samples[..., 0] = ~grey if samples.dtype.kind in "ib" else (2**bits - 1) - grey
    return samples


def looked_up(indices: np.ndarray, colormap: np.ndarray, icc: bytes | None) -> np.ndarray:
    """The standard asks for a palette of 16-bit entries, but some programs write 8-bit ones."""
    table = (colormap >> 8 if colormap.max() > 255 else colormap).T.astype(np.uint8)
    return simplify_palette_colours(table[indices.view(np.uint8) if indices.dtype == bool else indices], icc)


def decode(page: Any) -> list[tuple[np.ndarray, int, Picture]]:
    """For each slice of the page: its samples as (rows, columns, channels), their bits, and how they are shown."""
    if page.dtype is None or page.dtype.kind not in "buif" or page.size == 0:
        raise InputError("it has a page that is empty, or whose samples are not real numbers")
    # The axes are planes, depth, rows, columns and interleaved samples.
    stored = page.asarray(squeeze=False, maxworkers=1)
    samples = np.moveaxis(stored[..., 0], 0, -1) if len(stored) > 1 else stored[0]
    is_narrow = samples.dtype.kind in "bu" and isinstance(page.bitspersample, int)
    bits, channels = page.bitspersample if is_narrow else 8 * samples.itemsize, samples.shape[-1]
    picture = replace(picture_of(page), orientation=valid_orientation(page.tags.valueof(ORIENTATION_TAG)))
    kind, is_jpeg = page.photometric, page.compression in _JPEG_COMPRESSIONS and page.planarconfig == 1
    if kind == tags.PALETTE and not holds_intensities(page):
        colours = looked_up(samples[..., 0], page.colormap, page.iccprofile)
        extra = np.rint(samples[..., 1:] * np.float32(255 / (2**bits - 1))).astype(np.uint8)
        samples, bits, count = np.concatenate([colours, extra], axis=-1), 8, colours.shape[-1]
        picture = replace(picture, colours=count, alpha=picture.alpha and picture.alpha + count - 1)
    elif kind == tags.YCBCR and not is_jpeg and (bits, channels) == (8, 3):
        from PIL import Image

        image = Image.frombytes("YCbCr", (samples.shape[2], samples[..., 0, 0].size), samples.tobytes())
        samples = np.array(image.convert("RGB")).reshape(samples.shape)
    elif kind == tags.MIN_IS_WHITE and samples.dtype.kind != "f":
        samples = inverted(samples, bits)
    # The JPEG decoder converts YCbCr itself.
    elif (
        not (kind <= tags.PALETTE or kind == tags.SEPARATED or (kind == tags.YCBCR and is_jpeg))
        or channels < picture.colours
    ):
        name = getattr(kind, "name", kind)
        raise InputError(f"its colour model ({name}) is not supported; save it as grey, RGB or CMYK")
    return [(one if one.shape[2] > 1 else one[..., 0], bits, picture) for one in samples]
