"""FITS, through Astropy. One image of a file is denoised, and its other units are copied."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.raw import RawArray, open_unzipped
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import MICRONS, ArraySource, Box, Location, are_axes, grid
from mpidict.formats.parts import listed

NAME = "FITS"
_BLOCK_BYTES = 2880
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
# These are the values of CTYPE that name an axis.
_AXIS_NAMES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL"}


@dataclass(frozen=True)
class _Unit:
    """The image's header, and the bytes of the file that it and its data take up."""

    path: Path
    header: Any
    start: int
    stop: int


def open_fits(location: Location) -> list[ArraySource]:
    from astropy.io import fits

    path, name = location.path, location.name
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
    blank = (header["BLANK"],) if array.dtype.kind != "f" and isinstance(header.get("BLANK"), int) else ()
    slope, intercept = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    axes = _axes(header, array.shape)
    has_coordinates = any(
        header.get(f"CTYPE{n}", "X") not in _AXIS_NAMES.values() for n in range(1, len(axes) + 1)
    )
    return [
        ArraySource(
            NAME,
            array.shape,
            Encoding(array.dtype.newbyteorder("="), slope, intercept, no_data=blank),
            decompress if compressed else array.read,
            axes,
            chunk=chunk,
            spacing=_spacing(header, axes),
            affine=_affine(header) if has_coordinates else None,
            header=_Unit(path, header, place["hdrLoc"], place["datLoc"] + place["datSpan"]),
            mosaic_period=1 if "C" in axes else mosaic_period,
            own_metadata=("its world coordinates",) * has_coordinates,
            warnings=tuple(doubts),
        )
    ]


def _axes(header: Any, shape: tuple[int, ...]) -> str:
    letters = {name: axis for axis, name in _AXIS_NAMES.items()}
    declared = "".join(letters.get(header.get(f"CTYPE{n}"), "?") for n in range(len(shape), 0, -1))
    return declared if are_axes(declared) else default_axes(shape)


def _affine(header: Any) -> np.ndarray | None:
    """The linear part of the world coordinates along the first two axes. FITS counts pixels from 1."""

    def number(key: str, default: float) -> float:
        return value if isinstance(value := header.get(key), int | float) else default

    def step(i: int, j: int) -> float:
        return (
            number(f"CD{i}_{j}", 0)
            if "CD1_1" in header
            else number(f"CDELT{i}", 1) * number(f"PC{i}_{j}", i == j)
        )

    steps = np.array([[step(i, j) for j in (1, 2)] for i in (1, 2)])
    values, pixels = (np.array([number(f"{key}{n}", 0) for n in (1, 2)]) for key in ("CRVAL", "CRPIX"))
    return grid(steps, values + steps @ (1 - pixels))


def default_axes(shape: tuple[int, ...]) -> str:
    """Three planes are taken for the colours of one image."""
    return "CYX" if len(shape) == 3 and shape[0] == 3 else "wvuTZYX"[-len(shape) :]


def _spacing(header: Any, axes: str) -> dict[str, float]:
    """The steps of the axes whose unit is a length. A wavelength is one too, so X and Y must be among them."""
    sides = {
        axis: abs(header[f"CDELT{n}"]) * MICRONS[header[f"CUNIT{n}"]]
        for n, axis in enumerate(reversed(axes), 1)
        if axis in "ZYX"
        and header.get(f"CUNIT{n}") in MICRONS
        and isinstance(header.get(f"CDELT{n}"), int | float)
    }
    return sides if {"X", "Y"} <= sides.keys() else {}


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


def fits_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    from astropy.io import fits

    (source,) = sources
    own: _Unit | None = source.header if source.format == NAME else None
    axes = source.letters if own else source.in_order("CZYX")
    encoding = (
        source.encoding if own else _signed(converted_encoding(source, "u1 i2 u2 i4 u4 i8 u8 f4 f8", True))
    )
    if encoding.dtype.kind == "f":
        encoding = Encoding(encoding.dtype, encoding.slope, encoding.intercept)
    stored, shape = encoding.dtype, source.lengths(axes)
    header = own.header.copy() if own else fits.PrimaryHDU().header
    header["BITPIX"] = 8 * stored.itemsize * (-1 if stored.kind == "f" else 1)
    if not own:
        header["NAXIS"] = len(shape)
        for number, length in enumerate(reversed(shape), 1):
            header.insert(2 + number, (f"NAXIS{number}", length))
    elif own.start and "SIMPLE" in header:
        # A compressed image remembers that it was the first unit.
        header = fits.ImageHDU(
            np.broadcast_to(np.zeros((), stored), shape), header, do_not_scale_image_data=True
        ).header
    _declare_encoding(header, encoding)
    if not own or (source.respaced and not source.own_metadata):
        _declare_axes(header, axes, source.spacing)

    def create(scratch: Path) -> list[int]:
        with scratch.open("wb") as file:
            if own:
                with open_unzipped(own.path) as source:
                    while chunk := source.read(min(2**24, own.start - file.tell())):
                        file.write(chunk)
            file.write(header.tostring().encode("ascii", "replace"))
            offset, size = file.tell(), math.prod(shape) * stored.itemsize
            file.seek(file.truncate(offset + size + -size % _BLOCK_BYTES))
            if own:
                with open_unzipped(own.path) as source:
                    source.seek(own.stop)
                    shutil.copyfileobj(source, file)
        return [offset]

    extra = max(0, own.path.stat().st_size - own.stop + own.start) if own else 0
    lost = ("the voxel size, since its world coordinates are kept",) * bool(
        own and source.respaced and source.own_metadata
    )
    return ArraySink(
        NAME,
        output.path,
        [SinkArray(axes, shape, encoding, ">")],
        create,
        extra_bytes=extra,
        copy_of=own.path if own and extra else None,
        warnings=lost,
    )


def _signed(encoding: Encoding) -> Encoding:
    """FITS has no unsigned type wider than a byte, and stores one as signed numbers with an intercept."""
    if encoding.dtype.kind != "u" or encoding.dtype.itemsize == 1:
        return encoding
    half = 2 ** (8 * encoding.dtype.itemsize - 1)
    marks = tuple(int(mark) - half for mark in encoding.no_data)
    return Encoding(np.dtype(f"i{encoding.dtype.itemsize}"), intercept=float(half), no_data=marks)


def _declare_encoding(header: Any, encoding: Encoding) -> None:
    unused = ("BSCALE", "BZERO") * (not encoding.is_scaled) + ("BLANK",) * (not encoding.no_data)
    for key in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", *unused):
        header.remove(key, ignore_missing=True)
    if encoding.is_scaled and "BSCALE" not in header and "BZERO" not in header:
        header["BSCALE"], header["BZERO"] = int(encoding.slope), int(encoding.intercept)
    if encoding.no_data:
        header["BLANK"] = int(encoding.no_data[0])


def _declare_axes(header: Any, axes: str, spacing: dict[str, float]) -> None:
    """An axis of no known meaning is called time."""
    for number, axis in enumerate(reversed(axes), 1):
        header[f"CTYPE{number}"] = _AXIS_NAMES.get(axis, "TIME")
        if axis in spacing:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = spacing[axis], "um"
