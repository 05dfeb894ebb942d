"""Van Hateren's raw `.iml` and `.imc`, which are one grey picture of big-endian 16-bit samples."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.appearance import Picture
from mpidict.formats.arrays.pictures.display import beyond_one_picture, display_sink, picture_of
from mpidict.formats.arrays.pictures.sources import picture_source
from mpidict.formats.arrays.sink import ArraySink
from mpidict.formats.arrays.source import ArraySource, Location

NAME = "van Hateren"
_SHAPE = (1024, 1536)
BYTES = 2 * math.prod(_SHAPE)


def open_raw(location: Location) -> list[ArraySource]:
    if (size := location.path.stat().st_size) != BYTES:
        cause = "truncated" if size < BYTES else "too long"
        raise InputError(f"it is {cause}: a van Hateren image has {BYTES:,} bytes, not {size:,}")
    return [picture_source(NAME, np.fromfile(location.path, ">u2").reshape(_SHAPE), 16, Picture())]


def cannot_hold(source: ArraySource) -> str | None:
    fits = source.lengths("YXC") == (*_SHAPE, 1) and picture_of(source).orientation == 1
    return beyond_one_picture(source) if fits else "anything but one grey 1536×1024 image"


def raw_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    def write(path: Path, samples: np.ndarray, _: Picture) -> None:
        samples.astype(">u2").tofile(path)

    return display_sink(NAME, sources, output, (16,), write)
