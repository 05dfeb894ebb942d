"""A folder of images, as the slices of one volume."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures import Page, read_pages
from mpidict.formats.arrays.source import Box, Volume


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    """Slice 2 comes before slice 10."""
    return sorted(
        paths, key=lambda path: [int(p) if n % 2 else p for n, p in enumerate(re.split(r"(\d+)", path.name))]
    )


def read_slice(path: Path) -> Page:
    page, *others = read_pages(path, allow_nan=True)
    if others:
        raise InputError(f"{path} has {len(others) + 1} pages, and a slice must have one")
    return page


def open_slices(paths: Sequence[Path], colour: bool) -> Volume:
    """With `colour` it has an axis of channels."""
    first = read_slice(paths[0])
    if first.pixels.shape[2] > 1 and not colour:
        raise InputError(f"{paths[0]} has {first.pixels.shape[2]} channels, so the axes must end in C")

    def read_one(path: Path) -> np.ndarray:
        pixels = read_slice(path).pixels
        if (pixels.shape, pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
            raise InputError(
                f"the slice {path} is {pixels.shape} of {pixels.dtype}, but {paths[0].name} is "
                f"{first.pixels.shape} of {first.pixels.dtype}"
            )
        return pixels if colour else pixels[..., 0]

    def read(box: Box) -> np.ndarray:
        return np.stack([read_one(path)[box[1:]] for path in paths[box[0]]])

    plane = first.pixels.shape[: 2 + colour]
    no_data = first.storage.tiff.no_data
    return Volume(
        "slices", (len(paths), *plane), first.pixels.dtype, read, None, chunk=(1, *plane), no_data=no_data
    )
