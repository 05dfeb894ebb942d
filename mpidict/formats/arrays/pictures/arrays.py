"""Bare arrays: NumPy's `.npy`, and van Hateren's raw `.iml` and `.imc`."""

import math
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.npy import read_npy_header, write_npy_header
from mpidict.formats.arrays.pictures.page import Page, Storage, check_size, make_page
from mpidict.formats.arrays.pictures.raster import rescaled, same_units

RAW_SHAPE = (1024, 1536, 1)
RAW_BYTES = 2 * math.prod(RAW_SHAPE)


def _check_array(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "buif":
        raise InputError(f"an image holds real numbers, and this array's type is {dtype}")
    if len(shape) not in (2, 3) or 0 in shape or (len(shape) == 3 and shape[2] > 4):
        raise InputError(
            "an image is (height, width) or (height, width, channels) with 1 to 4 channels, "
            f"and this array's shape is {shape}" + "; name its axes, as in --axes ZYX" * (len(shape) > 2)
        )
    check_size(shape[0] * shape[1])


def page_from_array(array: np.ndarray) -> Page:
    """The page for an (H, W) or (H, W, C) array of real numbers. With 2 or 4 channels the last is alpha."""
    _check_array(array.shape, array.dtype)
    samples = np.atleast_3d(array)
    bits = 8 * array.itemsize
    if array.dtype == bool:
        samples, bits = samples.astype(np.uint8), 1
    channels = samples.shape[2]
    storage = Storage(colour="rgb" if channels > 2 else "grey", channel_axis=array.ndim == 3)
    return make_page(samples, bits, channels - 1 if channels in (2, 4) else None, storage)


def read_npy(path: Path) -> list[Page]:
    with path.open("rb") as file:
        shape, _, dtype = read_npy_header(file)
        _check_array(shape, dtype)
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise InputError("the array is truncated")
    return [page_from_array(np.load(path, allow_pickle=False))]


def _array_form(page: Page) -> tuple[tuple[int, ...], np.dtype]:
    height, width, channels = page.pixels.shape
    channels += page.alpha is not None
    shape = (height, width, channels) if channels > 1 or page.storage.channel_axis else (height, width)
    return shape, np.dtype(bool) if page.bits == 1 else page.pixels.dtype


def npy_cannot_hold(pages: list[Page]) -> str | None:
    return "pages of different sizes or types" if len(set(map(_array_form, pages))) > 1 else None


def write_npy(path: Path, pixels: list[np.ndarray], like: list[Page]) -> None:
    shape, dtype = _array_form(like[0])
    shape = shape if len(like) == 1 else (len(like), *shape)
    with path.open("wb") as file:
        write_npy_header(file, shape, dtype)
        for values, page in zip(pixels, like, strict=True):
            for strip in same_units(values, page, orientation=1).strips():
                file.write(strip.tobytes())


def read_raw(path: Path) -> list[Page]:
    size = path.stat().st_size
    if size != RAW_BYTES:
        cause = "truncated" if size < RAW_BYTES else "too long"
        raise InputError(f"it is {cause}: a van Hateren image has {RAW_BYTES:,} bytes, not {size:,}")
    return [make_page(np.fromfile(path, ">u2").reshape(RAW_SHAPE), 16, None, Storage())]


def raw_cannot_hold(pages: list[Page]) -> str | None:
    page = pages[0]
    plain = len(pages) == 1 and page.alpha is None and page.storage.orientation == 1
    return None if plain and page.pixels.shape == RAW_SHAPE else "anything but one grey 1536×1024 image"


def write_raw(path: Path, pixels: list[np.ndarray], like: list[Page]) -> None:
    with path.open("wb") as file:
        for strip in rescaled(pixels[0], like[0], (16,)).strips():
            file.write(strip.astype(">u2").tobytes())
