"""FITS, through Astropy. One image of a file is denoised, and its other units are copied."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.raw import RawArray, open_unzipped
from mpidict.formats.arrays.source import Box, Target, Volume, in_order, lengths, unscaled_type
from mpidict.formats.parts import listed

_BLOCK = 2880  # bytes
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


@dataclass(frozen=True)
class _Unit:
    """The image's header, and the bytes of the file that it and its data take up."""

    path: Path
    header: Any
    start: int
    stop: int


def open_fits(path: Path, name: str | None) -> Volume:
    from astropy.io import fits

    with fits.open(path, do_not_scale_image_data=True) as units:
        images = [
            n for n, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)
        ]
        named = [n for n in images if name is None or name.upper() in (str(n), units[n].name.upper())]
        if not named:
            known = listed([f"{n} ({units[n].name})" for n in images])
            raise InputError(f"it has no image{f' named {name!r}' * bool(name)}; its images are {known}")
        number, unit = named[0], units[named[0]]
        header, place, compressed = unit.header.copy(), unit.fileinfo(), isinstance(unit, fits.CompImageHDU)
        array = RawArray(path, place["datLoc"], tuple(unit.shape), np.dtype(">" + _TYPES[header["BITPIX"]]))
        mosaic_period = _mosaic_period(header, units[0].header)
        chunk = tuple(map(int, unit.tile_shape)) if compressed else array.checked_chunk()

    def decompress(box: Box) -> np.ndarray:
        with fits.open(path, do_not_scale_image_data=True) as units:
            return np.asarray(units[number].section[box], array.dtype.newbyteorder("="))

    doubts = []
    if len(images) > 1 and name is None:
        doubts.append(
            f"{path} has {len(images)} images, and only unit {number} is denoised; "
            f"name another as in {path}:{images[1]}"
        )
    colour = len(array.shape) == 3 and array.shape[0] == 3
    return Volume(
        "FITS",
        array.shape,
        array.dtype.newbyteorder("="),
        decompress if compressed else array.read,
        "CYX" if colour else "wvuTZYX"[-len(array.shape) :],
        chunk=chunk,
        scaling=(float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))),
        no_data=header.get("BLANK") if array.dtype.kind != "f" else None,
        header=_Unit(path, header, place["hdrLoc"], place["datLoc"] + place["datSpan"]),
        mosaic_period=1 if colour else mosaic_period,
        doubts=tuple(doubts),
    )


def _mosaic_period(*headers: Any) -> int:
    """Capture programs declare a raw frame's colour filters by their letters, row by row, under one of two keys."""
    for header in headers:
        for key in ("BAYERPAT", "COLORTYP"):
            letters = str(header.get(key, "")).strip().upper()
            if len(letters) in (4, 16, 36) and set(letters) <= set("RGBCMYW"):
                return math.isqrt(len(letters))
            if key == "BAYERPAT" and letters not in ("", "NONE", "MONO", "INVALID", "FALSE", "NO"):
                return 2
    return 1


def fits_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    from astropy.io import fits

    own: _Unit | None = volume.header if volume.kind == "FITS" else None
    axes = volume.axes if own and volume.axes else in_order(volume, "CZYX")
    stored = dtype or (volume.dtype if own else unscaled_type(volume, "u1 i2 u2 i4 u4 i8 f4 f8"))
    scaling, no_data = (volume.scaling, volume.no_data) if own and not dtype else ((1.0, 0.0), None)
    if stored.kind == "u" and stored.itemsize > 1:
        stored, scaling = np.dtype(f"i{stored.itemsize}"), (1.0, 2.0 ** (8 * stored.itemsize - 1))
    shape, header = lengths(volume, axes), own.header.copy() if own else fits.PrimaryHDU().header
    for key in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", *("BSCALE", "BZERO", "BLANK") * bool(dtype)):
        header.remove(key, ignore_missing=True)
    header["BITPIX"] = 8 * stored.itemsize * (-1 if stored.kind == "f" else 1)
    if not own:
        header["NAXIS"] = len(shape)
        for number, length in enumerate(reversed(shape), 1):
            header.insert(2 + number, (f"NAXIS{number}", length))
        if scaling != (1, 0):
            header["BSCALE"], header["BZERO"] = map(int, scaling)
    elif own.start and "SIMPLE" in header:  # a compressed image remembers that it was the first unit
        header = fits.ImageHDU(
            np.broadcast_to(np.zeros((), stored), shape), header, do_not_scale_image_data=True
        ).header

    def create(scratch: Path) -> int:
        with scratch.open("wb") as file:
            if own:
                with open_unzipped(own.path) as source:
                    while chunk := source.read(min(2**24, own.start - file.tell())):
                        file.write(chunk)
            file.write(header.tostring().encode("ascii", "replace"))
            offset, size = file.tell(), math.prod(shape) * stored.itemsize
            file.seek(file.truncate(offset + size + -size % _BLOCK))
            if own:
                with open_unzipped(own.path) as source:
                    source.seek(own.stop)
                    shutil.copyfileobj(source, file)
        return offset

    extra = max(0, own.path.stat().st_size - own.stop + own.start) if own else 0
    return Target(axes, stored.newbyteorder(">"), create, scaling, no_data, extra_bytes=extra)
