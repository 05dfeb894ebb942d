"""Small images, and ways to make and compare their files, for the image tests."""

import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from mpidict.formats.arrays.files import make_sink, open_arrays, write_array
from mpidict.formats.arrays.source import Location


def noise(shape, bits=8):
    return np.random.default_rng(0).integers(0, 2**bits, shape).astype(np.uint8 if bits <= 8 else np.uint16)


def ramp(height=24, width=40):
    """Smooth enough to survive JPEG, and different under every flip and turn."""
    rows, columns = np.mgrid[:height, :width]
    return np.dstack([5 * rows, 4 * columns, 2 * rows + 3 * columns]).astype(np.uint8)


def opened(path):
    (source,) = open_arrays(Location(path))
    return source


def samples(path):
    """All the channels of a picture, with any alpha last."""
    source = opened(path)
    return np.atleast_3d(source.read(source.whole))


def copy(source, name):
    write_array(opened(source), target := source.with_name(name))
    return target


def check_output(source, name):
    make_sink(open_arrays(Location(source)), Location(source.with_name(name)))


def save(path, array):
    with tempfile.TemporaryDirectory() as folder:
        np.save(bare := Path(folder, "array.npy"), array)
        write_array(opened(bare), path)
    return path


def pillow(path, mode=None):
    with Image.open(path) as image:
        image = ImageOps.exif_transpose(image)
        return np.atleast_3d(np.array(image.convert(mode) if mode else image))


def close(first, second, tolerance):
    return first.shape == second.shape and np.abs(first.astype(float) - second).max() <= tolerance


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png_by_hand(values, bits, colour_type, extra=b"", size=None):
    lines = b""
    for row in values.reshape(len(values), -1):
        text = "".join(f"{value:0{bits}b}" for value in row)
        text += "0" * (-len(text) % 8)
        lines += b"\0" + int(text, 2).to_bytes(len(text) // 8)
    header = chunk(b"IHDR", struct.pack(">IIBB3x", *(size or values.shape[1::-1]), bits, colour_type))
    return b"\x89PNG\r\n\x1a\n" + header + extra + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")
