"""MRC and CCP4 maps, through mrcfile."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.raw import RawArray, open_unzipped
from mpidict.formats.arrays.sink import ArraySink, SinkArray, Statistics, converted_encoding
from mpidict.formats.arrays.source import MICRONS, ArraySource, Location, grid

NAME = "MRC"
_HEADER_BYTES = 1024
# These extensions are used for particles and tilts, whose images are not slices of one object.
STACK_SUFFIXES = (".mrcs", ".st", ".ali")
_IMOD_STAMP, _IMOD_STAMP_OFFSET = 1146047817, 152
_FIRST_STANDARD = 20140
_IMAGE_STACK, _VOLUME, _VOLUME_STACK = 0, 1, 401  # These are values of the space group.
_OTHER_MODES = {3: "complex integers", 16: "RGB pixels", 101: "4-bit samples"}


def open_mrc(location: Location) -> list[ArraySource]:
    import mrcfile
    from mrcfile import utils

    with mrcfile.open(location.path, header_only=True, permissive=True) as file:
        header = file.header.copy()
    if kind := _OTHER_MODES.get(int(header.mode)):
        raise InputError(
            f"it holds {kind}, which are not supported; convert it, as with IMOD's `newstack -mode 2`"
        )
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    array = RawArray(
        location.path, _HEADER_BYTES + int(header.nsymbt), shape, utils.data_dtype_from_header(header)
    )
    with open_unzipped(location.path) as file:
        extended = file.read(array.offset)[_HEADER_BYTES:]
    cell = [(float(header.cella[name]), int(header["m" + name])) for name in _cell_axes(header)]
    is_placed = any(header.origin.item()) or any(header[f"n{name}start"] for name in "xyz")
    return [
        ArraySource(
            NAME,
            shape,
            Encoding(array.dtype.newbyteorder("="), other_sign=_has_unsigned_bytes(header)),
            array.read,
            "TYX" if len(shape) == 3 and _is_stack(header, location.path) else "TZYX"[-len(shape) :],
            chunk=array.checked_chunk(),
            spacing={
                axis: MICRONS["Å"] * float(np.float32(length) / np.float32(count))
                for axis, (length, count) in zip("XYZ", cell, strict=True)
                if length > 0 and count > 0
            },
            affine=_affine(header, cell),
            header=(header, extended),
            own_metadata=("its origin",) * is_placed + ("its extended header",) * bool(extended),
        )
    ]


def _cell_axes(header: Any) -> list[str]:
    """The axes of the unit cell along which the columns, the rows and the sections run."""
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    return ["xyz"[index] for index in (order if sorted(order) == [0, 1, 2] else range(3))]


def _affine(header: Any, cell: list[tuple[float, int]]) -> np.ndarray | None:
    """The place of the first voxel is given as the origin, or else as its indices in the unit cell."""
    steps = np.zeros((3, 3))
    for index, (name, (length, count)) in enumerate(zip(_cell_axes(header), cell, strict=True)):
        steps["xyz".index(name), index] = length / max(1, count)
    origin = header.origin.item()
    return grid(steps, origin if any(origin) else steps @ [int(header[f"n{name}start"]) for name in "xyz"])


def _is_stack(header: Any, path: Path) -> bool:
    """Before the standard of 2014, programs left the space group at zero for volumes too."""
    is_declared = header.ispg == _IMAGE_STACK and (header.mz <= 1 or header.nversion >= _FIRST_STANDARD)
    return bool(is_declared) or path.name.lower().removesuffix(".gz").endswith(STACK_SUFFIXES)


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. IMOD's are not unless its flag says so, nor are those of many older programs."""
    if header.mode != 0:
        return False
    stamp, flags = struct.unpack_from(header.mode.dtype.str[0] + "ii", header.tobytes(), _IMOD_STAMP_OFFSET)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header.dmin >= 0 and header.dmax > 127)


def mrc_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    from mrcfile import utils

    (source,) = sources
    if source.format == NAME:
        header, extended, axes, encoding = (
            source.header[0].copy(),
            source.header[1],
            source.letters,
            source.encoding,
        )
    else:
        axes, encoding = source.in_order("ZYX"), converted_encoding(source, "i1 u2 i2 f4")
        header, extended = _new_header(dict(zip(axes, source.lengths(axes), strict=True))), b""
    header.mode = utils.mode_from_dtype(encoding.dtype)
    if source.respaced or source.format != NAME:
        for name, axis in zip(_cell_axes(header), "XYZ", strict=True):
            header["m" + name] = max(1, header["m" + name])
            header.cella[name] = source.spacing.get(axis, 0) / MICRONS["Å"] * header["m" + name]

    def create(scratch: Path) -> list[int]:
        return [scratch.write_bytes(header.tobytes() + extended)]

    def set_statistics(scratch: Path, statistics: Statistics) -> None:
        header.dmin, header.dmax, header.dmean, header.rms = statistics
        with scratch.open("r+b") as file:
            file.write(header.tobytes())

    array = SinkArray(axes, source.lengths(axes), encoding, header.mode.dtype.byteorder)
    return ArraySink(NAME, output.path, [array], create, set_statistics=set_statistics)


def _new_header(lengths: dict[str, int]) -> Any:
    """All axes but Z, Y and X become the one along which images or volumes are stacked."""
    from mrcfile.mrcobject import MrcObject

    (fresh := MrcObject())._create_default_attributes()
    header, depth = fresh.header, lengths.get("Z", 1)
    header.nx, header.ny = header.mx, header.my = lengths["X"], lengths["Y"]
    header.nz, header.mz = math.prod(lengths.values()) // (lengths["X"] * lengths["Y"]), depth
    header.ispg = _IMAGE_STACK if "Z" not in lengths else _VOLUME if header.nz == depth else _VOLUME_STACK
    # This takes the place of the date, so that a run gives the same bytes again.
    header.label[0] = b"mpidict denoise"
    return header
