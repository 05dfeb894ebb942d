"""TIFF, through tifffile and imagecodecs."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures.page import (
    ORIENTATION_TAG,
    Page,
    Resolution,
    Storage,
    TiffLayout,
    check_size,
    make_page,
    simplify_palette_colours,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.raster import Plane, Raster, packed_rows, same_units

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6  # PhotometricInterpretation
_UNSPECIFIED, _PREMULTIPLIED, _ALPHA = 0, 1, 2  # ExtraSamples
_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_ASCII, _SHORT = 2, 3
NO_DATA_TAG, GEO_KEYS = 42113, 34735
_KEPT_TAGS = (
    *(269, 271, 272, 285, 306, 315, 33432),  # document and page name, camera, date, artist, copyright
    *(318, 319),  # white point and primaries
    *(33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113),  # GeoTIFF and GDAL
)
CLASSIC_TIFF_BYTES = 2**32 - 2**27


def _pictures(file: Any) -> list[Any]:
    """The file's pages without thumbnails and masks, checked for size and completeness but not decoded."""
    pictures, pixels, samples = [], 0, 0
    for page in file.pages:
        if not (page.is_reduced or page.is_mask) or len(file.pages) == 1:
            pictures.append(page)
            pixels += page.imagedepth * page.imagelength * page.imagewidth
            samples += page.size
            check_size(pixels, samples)
    # tifffile stops quietly at a broken link between pages, and fills missing strips with zeros.
    handle, form = file.filehandle, file.tiff
    ends = (
        sum(part) for page in pictures for part in zip(page.dataoffsets, page.databytecounts, strict=True)
    )
    if not pictures or max(ends, default=np.inf) > handle.size:
        raise InputError("the TIFF file is truncated")
    handle.seek(file.pages.next_page_offset)
    if struct.unpack(form.offsetformat, handle.read(form.offsetsize))[0]:
        raise InputError(f"the TIFF file is truncated or damaged after page {len(file.pages)}")
    if file.is_imagej and file.imagej_metadata.get("images", 1) > len(file.pages):
        raise InputError("it is an ImageJ stack that lists only some of its pages")
    return pictures


def _resolution(tags: Any) -> Resolution | None:
    x, y, unit = tags.valueof(282), tags.valueof(283), tags.valueof(296, 2)
    if unit in (1, 2, 3) and all(isinstance(r, tuple) and len(r) == 2 and min(r) > 0 for r in (x, y)):
        return Resolution(Fraction(*x), Fraction(*y), int(unit))
    return None


def kept_tags(tags: Any) -> tuple[tuple[int, int, int, Any], ...]:
    kept = []
    for tag in filter(None, map(tags.get, _KEPT_TAGS)):
        value = tag.value
        if tag.dtype == _ASCII:
            # Read afresh: tifffile trims and decodes text, and GeoTIFF points into it by position.
            tag.parent.filehandle.seek(tag.valueoffset)
            value = tag.parent.filehandle.read(tag.count)
        kept.append((tag.code, int(tag.dtype), tag.count, value))
    return tuple(kept)


def no_data_of(tags: tuple[tuple[int, int, int, Any], ...]) -> float | None:
    """What GDAL's tag among the `kept_tags` declares."""
    with suppress(ValueError, StopIteration):
        return float(
            next(value for code, _, _, value in tags if code == NO_DATA_TAG).rstrip(b"\0").replace(b",", b".")
        )
    return None


def _inverted(samples: np.ndarray, bits: int) -> np.ndarray:
    return ~samples if samples.dtype.kind == "i" else (2**bits - 1) - samples


def _from_palette(samples: np.ndarray, bits: int, page: Any) -> np.ndarray:
    table = page.colormap.T
    # The standard asks for 16-bit entries, but some programs write 8-bit ones.
    colours = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[samples[..., 0]]
    extra = np.rint(samples[..., 1:] * np.float32(255 / (2**bits - 1))).astype(np.uint8)
    return np.concatenate([simplify_palette_colours(colours, page.iccprofile), extra], axis=2)


def _from_ycbcr(samples: np.ndarray) -> np.ndarray:
    from PIL import Image

    return np.array(Image.frombytes("YCbCr", samples.shape[1::-1], samples.tobytes()).convert("RGB"))


def _decode(page: Any, samples: np.ndarray) -> Page:
    """The page for one slice of samples, (rows, columns, channels), as tifffile gave them."""
    photometric, extras = page.photometric, page.extrasamples
    if samples.dtype == bool:
        samples = samples.astype(np.uint8)
    narrow = samples.dtype.kind == "u" and isinstance(page.bitspersample, int)
    bits = page.bitspersample if narrow else 8 * samples.itemsize
    if photometric == _PALETTE:
        samples, bits = _from_palette(samples, bits, page), 8
        photometric = _RGB if samples.shape[2] - len(extras) == 3 else _MIN_IS_BLACK
    elif photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS and page.planarconfig == 1:
        photometric = _RGB  # the JPEG decoder has converted it
    elif photometric == _YCBCR and (bits, samples.shape[2]) == (8, 3):
        samples, photometric = _from_ycbcr(samples), _RGB
    colours = {_MIN_IS_WHITE: "grey", _MIN_IS_BLACK: "grey", _RGB: "rgb", _CMYK: "cmyk"}
    channels = samples.shape[2]
    if photometric not in colours or channels < {_RGB: 3, _CMYK: 4}.get(photometric, 1):
        name = getattr(photometric, "name", photometric)
        raise InputError(f"its colour model ({name}) is not supported; save it as grey, RGB or CMYK")
    if photometric == _RGB and channels == 4 and not extras:
        extras = (_ALPHA,)  # OpenCV leaves out the tag
    alpha = next((i for i, extra in enumerate(extras) if extra != _UNSPECIFIED), None)
    alpha_index = None if alpha is None else channels - len(extras) + alpha
    if photometric == _MIN_IS_WHITE and samples.dtype.kind != "f":
        samples[..., 0] = _inverted(samples[..., 0], bits)
    layout = TiffLayout(
        min_is_white=photometric == _MIN_IS_WHITE,
        planar=page.planarconfig == 2,
        alpha_index=alpha_index,
        # ImageJ keeps the unit of the resolution here, and the order of a stack's pages.
        description=page.description if page.description.startswith("ImageJ=") else None,
        tags=(tags := kept_tags(page.tags)),
        no_data=no_data_of(tags),
        ome=page.is_ome,
        has_levels=bool(page.subifds),
    )
    storage = Storage(
        colour=colours[photometric],
        orientation=valid_orientation(page.tags.valueof(ORIENTATION_TAG)),
        premultiplied=alpha is not None and extras[alpha] == _PREMULTIPLIED,
        icc=page.iccprofile,
        resolution=_resolution(page.tags),
        tiff=layout,
    )
    return make_page(samples, bits, alpha_index, storage)


def read_tiff(path: Path) -> list[Page]:
    import tifffile

    pages = []
    with tifffile.TiffFile(path) as file:
        for page in _pictures(file):
            if page.dtype is None or page.dtype.kind not in "buif" or page.size == 0:
                raise InputError("it has a page that is empty, or whose samples are not real numbers")
            # The axes are planes, depth, rows, columns and interleaved samples.
            stored = page.asarray(squeeze=False, maxworkers=1)
            volume = np.moveaxis(stored[..., 0], 0, -1) if len(stored) > 1 else stored[0]
            pages += [_decode(page, samples) for samples in volume]
    return pages


def _raster(pixels: np.ndarray, page: Page) -> Raster:
    raster = same_units(pixels, page, page.storage.orientation)
    planes, layout = list(raster.planes), page.storage.tiff
    if raster.bits > 64:
        raster = replace(raster, dtype=np.dtype(np.float64), bits=64)
    if layout.min_is_white and page.peak is not None:
        planes[0] = Plane(planes[0].values, -1.0, sum(raster.limits))
    if layout.alpha_index is not None:
        planes.insert(layout.alpha_index, planes.pop())
    return replace(raster, planes=tuple(planes))


def _encoded_strips(raster: Raster, planar: bool, packed: bool, predictor: bool) -> Iterator[bytes]:
    parts = [replace(raster, planes=(plane,)) for plane in raster.planes] if planar else [raster]
    for part in parts:
        for strip in part.strips(raster.strip_rows):
            if packed:
                yield packed_rows(strip, raster.bits).tobytes()
                continue
            if predictor:
                strip[:, 1:] = np.diff(strip, axis=1)
            yield zlib.compress(strip.tobytes(), level=1 if raster.dtype.kind == "f" else 4)


def _write_page(writer: Any, pixels: np.ndarray, page: Page) -> None:
    storage, layout = page.storage, page.storage.tiff
    raster = _raster(pixels, page)
    height, width, channels = raster.shape
    grey = _MIN_IS_WHITE if layout.min_is_white else _MIN_IS_BLACK
    photometric, colours = {"grey": (grey, 1), "rgb": (_RGB, 3), "cmyk": (_CMYK, 4)}[storage.colour]
    extras = [_UNSPECIFIED] * (channels - colours)
    if page.alpha is not None:
        index = channels - 1 if layout.alpha_index is None else layout.alpha_index
        extras[index - colours] = _PREMULTIPLIED if storage.premultiplied else _ALPHA
    planar = layout.planar and channels > 1
    packed = raster.bits < 8 * raster.dtype.itemsize  # tifffile does not compress these
    predictor = not packed and raster.dtype.kind != "f" and raster.bits <= 16
    tags = list(layout.tags)
    if storage.orientation != 1:
        tags.append((ORIENTATION_TAG, _SHORT, 1, storage.orientation))
    options: dict[str, Any] = {}
    if storage.resolution:
        x, y, unit = storage.resolution
        options = {"resolution": (x.as_integer_ratio(), y.as_integer_ratio()), "resolutionunit": unit}
    if channels > 1:
        options |= {"planarconfig": "separate" if planar else "contig", "extrasamples": extras or None}
    writer.write(
        _encoded_strips(raster, planar, packed, predictor),
        shape=(channels, height, width) if planar else raster.shape[: 2 + (channels > 1)],
        dtype=raster.dtype,
        bitspersample=raster.bits if packed else None,
        photometric=photometric,
        rowsperstrip=raster.strip_rows,
        compression=None if packed else "zlib",
        predictor=predictor,
        iccprofile=storage.icc,
        description=layout.description and layout.description.encode(),
        extratags=tags,
        metadata=None,
        software="mpidict",
        **options,
    )


def write_tiff(path: Path, pixels: list[np.ndarray], like: list[Page]) -> None:
    import tifffile

    size = sum(page.pixels.nbytes + (0 if page.alpha is None else page.alpha.nbytes) for page in like)
    with tifffile.TiffWriter(path, bigtiff=size > CLASSIC_TIFF_BYTES) as writer:
        for values, page in zip(pixels, like, strict=True):
            _write_page(writer, values, page)
