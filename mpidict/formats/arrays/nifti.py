"""NIfTI 1 and 2, through nibabel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import MICRONS, ArraySource, Location

NAME = "NIfTI"
# The standard gives the fourth dimension to time, and the fifth to the values that a voxel has at one time.
_AXES = "XYZTCvw"
_TYPES = "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8 c8 c16"


def open_nifti(location: Location) -> list[ArraySource]:
    import nibabel

    image: Any = nibabel.load(location.path)
    if not isinstance(image, nibabel.Nifti1Image):
        raise InputError(
            "it is CIFTI, whose values lie on a surface; take out a volume with `wb_command -cifti-separate`"
        )
    header, proxy = image.header, cast(Any, image.dataobj)
    array = RawArray(location.path, proxy.offset, image.shape[::-1], image.get_data_dtype())
    sides = [float(side) for side in header.get_zooms()]
    is_placed = bool(header["sform_code"] or header["qform_code"])
    is_turned = is_placed and not np.allclose(image.affine, np.diag([*np.abs(np.diag(image.affine))]))
    return [
        ArraySource(
            NAME,
            array.shape,
            Encoding(array.dtype.newbyteorder("="), float(proxy.slope), float(proxy.inter)),
            array.read,
            _AXES[: len(array.shape)][::-1],
            fortran=True,
            chunk=array.checked_chunk(),
            spacing={
                axis: _unit(header) * side for axis, side in zip("XYZ", sides, strict=False) if side > 0
            },
            affine=image.affine if is_placed else None,
            header=header,
            own_metadata=("its orientation and origin",) * is_turned
            + ("its time step",) * (sides[3:4] not in ([], [1], [0])),
        )
    ]


def _unit(header: Any) -> float:
    """The lowest three bits give the unit of space, which is taken for millimetres if it is not known."""
    return MICRONS[{1: "m", 3: "um"}.get(int(header["xyzt_units"]) & 7, "mm")]


def nifti_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    import nibabel

    (source,) = sources
    if source.format == NAME:
        header, axes, encoding = source.header.copy(), source.letters, source.encoding
        if source.respaced:
            _set_spacing(
                header, [source.spacing.get(axis, 0) / _unit(header) for axis in source.shown_axes[:3]]
            )
    else:
        shown, encoding = _standard_axes(source.letters), converted_encoding(source, _TYPES)
        axes, shape = shown[::-1], source.lengths(shown)
        header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        header.set_xyzt_units("mm")
        header.set_sform(np.eye(4), "aligned")
        _set_spacing(header, [source.spacing.get(axis, 0) / MICRONS["mm"] for axis in "XYZ"])
    header.set_data_dtype(encoding.dtype)
    header.set_slope_inter(encoding.slope, encoding.intercept)
    # With an offset of zero, nibabel places the array after the extensions.
    header.set_data_offset(0)

    def create(scratch: Path) -> list[int]:
        with scratch.open("wb") as file:
            header.write_to(file)
        return [int(header.get_data_offset())]

    return ArraySink(
        NAME, output.path, [SinkArray(axes, source.lengths(axes), encoding, header.endianness)], create
    )


def _standard_axes(axes: str) -> str:
    """The `axes` in their places, with any gaps filled.

    One of no known meaning takes the place of time if that is free.
    """
    others = [axis for axis in reversed(axes) if axis not in "TZCYX"]
    time = others.pop(0) if others and "T" not in axes else "T"
    return ("XYZ" + time + "C" + "".join(others)).rstrip("".join(set("ZTC") - set(axes)))


def _set_spacing(header: Any, sides: list[float]) -> None:
    """Give the voxels these `sides` where they are not zero, and keep their directions and the origin."""
    affine, code = header.get_sform(coded=True)
    for index, side in enumerate(sides):
        if side:
            header["pixdim"][1 + index] = side
            if code:
                affine[:3, index] *= side / np.linalg.norm(affine[:3, index])
    header.set_sform(affine, code)
