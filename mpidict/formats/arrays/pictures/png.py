"""PNG. libpng decodes; the chunks are written here, as no library at hand writes every depth and chunk."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.appearance import (
    EXIF_PREFIX,
    ORIENTATION_TAG,
    Picture,
    Resolution,
    exif_block,
    exif_tags,
    simplify_palette_colours,
    usual_channels,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.display import beyond_one_picture, display_sink, picture_of
from mpidict.formats.arrays.pictures.sources import check_size, picture_source
from mpidict.formats.arrays.sink import ArraySink
from mpidict.formats.arrays.source import ArraySource, Location, slabs

NAME = "PNG"
SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_PALETTE = 3
_COLOUR_TYPES = (0, 4, 2, 6)  # for 1, 2, 3 and 4 channels
_LARGEST_FIELD = 2**31 - 1
_LARGEST_PROFILE = 1 << 24
# The resolution is stored in whole pixels a metre, and fewer than this would not give a pixel's size.
_FEWEST_PER_METRE = 500


def _read_chunks(data: bytes) -> dict[bytes, bytes]:
    """The first chunk of each kind, image data aside."""
    chunks: dict[bytes, bytes] = {}
    position = len(SIGNATURE)
    while b"IEND" not in chunks:
        if position + 12 > len(data):
            raise InputError("the PNG file is truncated")
        length, kind = struct.unpack_from(">I4s", data, position)
        if kind != b"IDAT":
            chunks.setdefault(kind, data[position + 8 : position + 8 + length])
        position += length + 12
    return chunks


def _profile(chunk: bytes) -> bytes | None:
    with suppress(zlib.error):
        compressed = chunk.partition(b"\0")[2][1:]
        return zlib.decompressobj().decompress(compressed, _LARGEST_PROFILE) or None
    return None


def _resolution(chunk: bytes) -> Resolution | None:
    x, y, metric = struct.unpack(">IIB", chunk) if len(chunk) == 9 else (0, 0, 0)
    scale, unit = (100, 3) if metric else (1, 1)
    return Resolution(x / scale, y / scale, unit) if x and y else None


def open_png(location: Location) -> list[ArraySource]:
    import imagecodecs

    with location.path.open("rb") as file:
        kind, width, height, bits, colour_type = struct.unpack(">12x4sIIBB", file.read(26))
    if kind != b"IHDR":
        raise InputError("the PNG file is damaged: it does not begin with its header")
    check_size(width * height)
    data = location.path.read_bytes()
    chunks = _read_chunks(data)
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        raise InputError("it is an animated PNG; save its frames as a multi-page TIFF or a folder of images")
    samples = np.atleast_3d(imagecodecs.png_decode(data))
    del data
    icc = _profile(chunks.get(b"iCCP", b""))
    if colour_type == _PALETTE:
        samples, bits = simplify_palette_colours(samples, icc), 8
    elif bits < 8:
        samples = samples >> (8 - bits)  # libpng widens these to 0..255
    channels = samples.shape[2]
    exif = chunks.get(b"eXIf", b"").removeprefix(EXIF_PREFIX) or None
    picture = Picture(
        **usual_channels(channels),
        orientation=valid_orientation(exif_tags(exif).get(ORIENTATION_TAG)),
        icc=icc,
        exif=exif,
        resolution=_resolution(chunks.get(b"pHYs", b"")),
        png_chunks=tuple((kind, chunks[kind]) for kind in _COLOUR_CHUNKS if kind in chunks),
    )
    return [picture_source(NAME, samples if channels > 1 else samples[..., 0], bits, picture)]


def cannot_hold(source: ArraySource) -> str | None:
    return beyond_one_picture(source, holds_alpha=True)


def png_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    """The size of a pixel is kept as the resolution."""
    (source,) = sources
    resolution = Resolution.of(source.spacing)
    keeps_spacing = bool(
        resolution and all(_FEWEST_PER_METRE <= n <= _LARGEST_FIELD for n in resolution.per(100))
    )
    if keeps_spacing:
        source = replace(source, picture=replace(picture_of(source), resolution=resolution))
    depths = (1, 2, 4, 8, 16) if source.lengths("C") == (1,) else (8, 16)
    return display_sink(NAME, [source], output, depths, _write, keeps_spacing)


def _write_chunk(file: BinaryIO, kind: bytes, body: bytes) -> None:
    file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)))


def _scanlines(samples: np.ndarray, bits: int) -> Iterator[bytes]:
    """Each row as its difference from the one above: PNG's filter 2, which needs no loop over pixels."""
    import imagecodecs

    above = None
    for box in slabs(samples.shape, (1, *samples.shape[1:])):
        strip = np.ascontiguousarray(samples[box], ">u2" if bits > 8 else "u1")
        data = (
            imagecodecs.packints_encode(strip.ravel(), bits, runlen=strip[0].size) if bits < 8 else strip.data
        )
        rows = np.frombuffer(data, np.uint8).reshape(len(strip), -1)
        differences = np.diff(rows, axis=0, prepend=np.uint8(0) if above is None else above)
        above = rows[-1:]
        yield np.insert(differences, 0, 2, axis=1).tobytes()


def _write(path: Path, samples: np.ndarray, picture: Picture) -> None:
    (height, width, channels), bits = samples.shape, picture.bits or 8
    with path.open("wb") as file:
        file.write(SIGNATURE)
        header = struct.pack(">IIBB3x", width, height, bits, _COLOUR_TYPES[channels - 1])
        _write_chunk(file, b"IHDR", header)
        if picture.icc:
            _write_chunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc))
        for kind, body in picture.png_chunks:
            _write_chunk(file, kind, body)
        if picture.resolution:
            x, y = (min(count, _LARGEST_FIELD) for count in picture.resolution.per(100))
            _write_chunk(file, b"pHYs", struct.pack(">IIB", x, y, picture.resolution.unit != 1))
        if exif := exif_block(picture, _LARGEST_FIELD):
            _write_chunk(file, b"eXIf", exif)
        compressor = zlib.compressobj(level=4)
        for lines in _scanlines(samples, bits):
            if body := compressor.compress(lines):
                _write_chunk(file, b"IDAT", body)
        _write_chunk(file, b"IDAT", compressor.flush())
        _write_chunk(file, b"IEND", b"")
