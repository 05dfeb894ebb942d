"""MRC and CCP4 maps, through mrcfile."""

from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.raw import RawArray, open_unzipped
from mpidict.formats.arrays.source import MICRONS, Target, Volume, in_order, lengths, unscaled_type

_HEADER_BYTES = 1024
_STACKS = (".mrcs", ".st", ".ali")  # of particles or tilts, whose images are not slices of one object


def open_mrc(path: Path, _: str | None) -> Volume:
    import mrcfile
    from mrcfile import utils

    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header.copy()
        sides = [float(side) * MICRONS["Å"] for side in file.voxel_size.item()]
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    array = RawArray(path, _HEADER_BYTES + int(header.nsymbt), shape, utils.data_dtype_from_header(header))
    with open_unzipped(path) as file:
        extended = file.read(array.offset)[_HEADER_BYTES:]
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    return Volume(
        "MRC",
        shape,
        array.dtype.newbyteorder("="),
        array.read,
        "TYX" if len(shape) == 3 and path.suffix.lower() in _STACKS else "TZYX"[-len(shape) :],
        chunk=array.checked_chunk(),
        voxel={axis: sides[index] for axis, index in zip("XYZ", order, strict=True) if sides[index] > 0},
        header=(header, extended),
    )


def mrc_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    from mrcfile import utils
    from mrcfile.mrcobject import MrcObject

    axes = volume.axes or ""
    if volume.kind == "MRC":
        header, extended = volume.header[0].copy(), volume.header[1]
        header.mode = utils.mode_from_dtype(dtype or volume.dtype)
    else:
        axes, fresh, extended = in_order(volume, "ZYX"), MrcObject(), b""
        if len(axes) > 3:
            raise InputError(f"an MRC file cannot hold the axes {axes}")
        fresh._create_default_attributes()
        header, counts = fresh.header, (*lengths(volume, axes)[::-1], 1)[:3]
        header.nx, header.ny, header.nz = header.mx, header.my, header.mz = counts
        header.cella = tuple(
            volume.voxel.get(axis, 0) / MICRONS["Å"] * n for axis, n in zip("XYZ", counts, strict=True)
        )
        header.mode = utils.mode_from_dtype(dtype or unscaled_type(volume, "i1 u2 i2 f4"))
        if "Z" not in axes:
            header.ispg, header.mz = 0, 1
        header.label[0] = b"mpidict denoise"  # in place of the date, so that a run gives the same bytes again

    def create(scratch: Path) -> int:
        return scratch.write_bytes(header.tobytes() + extended)

    def finish(scratch: Path, statistics: tuple[float, ...]) -> None:
        header.dmin, header.dmax, header.dmean, header.rms = statistics
        with scratch.open("r+b") as file:
            file.write(header.tobytes())

    return Target(axes, utils.data_dtype_from_header(header), create, finish=finish)
