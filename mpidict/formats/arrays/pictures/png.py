"""PNG. libpng decodes; the chunks are written here, as no library at hand writes every depth and chunk."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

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
    simplify_palette_colours,
    valid_orientation,
)
from mpidict.formats.arrays.pictures.raster import Raster, packed_rows, rescaled

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_PALETTE = 3
_COLOUR_TYPES = (0, 4, 2, 6)  # for 1, 2, 3 and 4 channels
_LARGEST_FIELD = 2**31 - 1
_LARGEST_PROFILE = 1 << 24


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
    return Resolution(Fraction(x, scale), Fraction(y, scale), unit) if x and y else None


def read_png(path: Path) -> list[Page]:
    import imagecodecs

    with path.open("rb") as file:
        kind, width, height, bits, colour_type = struct.unpack(">12x4sIIBB", file.read(26))
    if kind != b"IHDR":
        raise InputError("the PNG file is damaged: it does not begin with its header")
    check_size(width * height)
    data = path.read_bytes()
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
    storage = Storage(
        colour="rgb" if channels > 2 else "grey",
        orientation=valid_orientation(exif_tags(exif).get(ORIENTATION_TAG)),
        icc=icc,
        exif=exif,
        resolution=_resolution(chunks.get(b"pHYs", b"")),
        png_chunks=tuple((kind, chunks[kind]) for kind in _COLOUR_CHUNKS if kind in chunks),
    )
    return [make_page(samples, bits, channels - 1 if channels in (2, 4) else None, storage)]


def png_cannot_hold(pages: list[Page]) -> str | None:
    if len(pages) > 1:
        return f"{len(pages)} pages"
    colour, channels = pages[0].storage.colour, pages[0].pixels.shape[2]
    if colour == "cmyk":
        return "CMYK"
    return None if channels in (1, 3) else f"{channels} bands"


def _write_chunk(file: BinaryIO, kind: bytes, body: bytes) -> None:
    file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)))


def _scanlines(raster: Raster) -> Iterator[bytes]:
    """Each row as its difference from the one above: PNG's filter 2, which needs no loop over pixels."""
    above = None
    for strip in raster.strips():
        if raster.bits < 8:
            rows = packed_rows(strip, raster.bits)
        else:
            rows = strip.astype(strip.dtype.newbyteorder(">")).reshape(len(strip), -1).view(np.uint8)
        differences = np.diff(rows, axis=0, prepend=np.uint8(0) if above is None else above)
        above = rows[-1:]
        yield np.insert(differences, 0, 2, axis=1).tobytes()


def write_png(path: Path, pixels: list[np.ndarray], like: list[Page]) -> None:
    page, storage = like[0], like[0].storage
    plain_grey = page.pixels.shape[2] == 1 and page.alpha is None
    raster = rescaled(pixels[0], page, (1, 2, 4, 8, 16) if plain_grey else (8, 16))
    height, width, channels = raster.shape
    with path.open("wb") as file:
        file.write(SIGNATURE)
        header = struct.pack(">IIBB3x", width, height, raster.bits, _COLOUR_TYPES[channels - 1])
        _write_chunk(file, b"IHDR", header)
        if storage.icc:
            _write_chunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(storage.icc))
        for kind, body in storage.png_chunks:
            _write_chunk(file, kind, body)
        if storage.resolution:
            x, y = (min(count, _LARGEST_FIELD) for count in storage.resolution.per(100))
            _write_chunk(file, b"pHYs", struct.pack(">IIB", x, y, storage.resolution.unit != 1))
        if exif := exif_block(storage, _LARGEST_FIELD):
            _write_chunk(file, b"eXIf", exif)
        compressor = zlib.compressobj(level=4)
        for lines in _scanlines(raster):
            if body := compressor.compress(lines):
                _write_chunk(file, b"IDAT", body)
        _write_chunk(file, b"IDAT", compressor.flush())
        _write_chunk(file, b"IEND", b"")
