"""A folder of images, as the slices of one volume."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures import Page, read_pages, with_pixels, write_pages
from mpidict.formats.arrays.pictures.sources import encoding_of
from mpidict.formats.arrays.sink import ArraySink, SinkArray
from mpidict.formats.arrays.source import ArraySource, Box, Location

NAME = "slices"


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    """Slice 2 comes before slice 10."""
    return sorted(
        paths, key=lambda path: [int(p) if n % 2 else p for n, p in enumerate(re.split(r"(\d+)", path.name))]
    )


def _read_slice(path: Path) -> Page:
    page, *others = read_pages(path, allow_nan=True)
    if others:
        raise InputError(f"{path} has {len(others) + 1} pages, and a slice must have one")
    return page


def open_slices(paths: Sequence[Path], colour: bool) -> ArraySource:
    """With `colour` it has an axis of channels."""
    first = _read_slice(paths[0])
    if first.pixels.shape[2] > 1 and not colour:
        raise InputError(f"{paths[0]} has {first.pixels.shape[2]} channels, so the axes must end in C")

    def read_one(path: Path) -> np.ndarray:
        pixels = _read_slice(path).pixels
        if (pixels.shape, pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
            raise InputError(
                f"the slice {path} is {pixels.shape} of {pixels.dtype}, but {paths[0].name} is "
                f"{first.pixels.shape} of {first.pixels.dtype}"
            )
        return pixels if colour else pixels[..., 0]

    def read(box: Box) -> np.ndarray:
        return np.stack([read_one(path)[box[1:]] for path in paths[box[0]]])

    plane = first.pixels.shape[: 2 + colour]
    encoding = replace(encoding_of(first), greatest=None)
    return ArraySource(
        NAME, (len(paths), *plane), encoding, read, None, False, chunk=(1, *plane), header=paths
    )


def slices_sink(source: ArraySource, output: Location) -> ArraySink:
    """Each slice is written like its source.

    They get their names when all are whole, beside whatever the folder holds.
    """

    def create(scratch: Path) -> list[int]:
        scratch.mkdir()
        return []

    def write_chunks(scratch: Path, _: int, box: Box, block: np.ndarray) -> None:
        for original, new, pixels in zip(source.header[box[0]], output.slices[box[0]], block, strict=True):
            like = with_pixels(_read_slice(original), np.atleast_3d(pixels))
            write_pages(scratch / new.name, [like.pixels], [like])

    def publish(scratch: Path) -> None:
        for new in output.slices:
            (scratch / new.name).replace(new)
        scratch.rmdir()

    array = SinkArray(source.letters, source.shape, source.encoding, chunk=(1, *source.shape[1:]))
    return ArraySink(NAME, output.slices[0], [array], create, write_chunks, publish=publish)
