"""NIfTI 1 and 2, through nibabel."""

from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import MICRONS, Target, Volume, lengths, unscaled_type

_AXES = "XYZTuvw"


def open_nifti(path: Path, _: str | None) -> Volume:
    import nibabel

    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image):
        raise InputError("it is not a NIfTI image")
    header, proxy = image.header, image.dataobj
    array = RawArray(path, proxy.offset, image.shape[::-1], image.get_data_dtype())  # type: ignore[attr-defined]
    unit = MICRONS.get(header.get_xyzt_units()[0].replace("unknown", "mm"), 1.0)
    return Volume(
        "NIfTI",
        array.shape,
        array.dtype.newbyteorder("="),
        array.read,
        _AXES[: len(array.shape)][::-1],
        fortran=True,
        chunk=array.checked_chunk(),
        voxel={axis: unit * float(side) for axis, side in zip("XYZ", header.get_zooms(), strict=False)},
        scaling=(float(proxy.slope), float(proxy.inter)),  # type: ignore[attr-defined]
        header=header,
    )


def nifti_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    import nibabel

    axes, scaling = volume.axes or "", (1.0, 0.0)
    if volume.kind == "NIfTI":
        header, scaling = volume.header.copy(), scaling if dtype else volume.scaling
        header.set_data_dtype(dtype or volume.dtype)
    else:
        others = "".join(axis for axis in reversed(axes) if axis not in "ZYX")
        shown = "XY" + "Z" * bool("Z" in axes or others) + others
        axes, shape = shown[::-1], lengths(volume, shown)
        header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        header.set_data_dtype(dtype or unscaled_type(volume, "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8"))
        sides = [volume.voxel.get(axis, 1000.0) / 1000 for axis in "XYZ"]
        header.set_zooms((*sides, *[1.0] * len(others))[: len(shape)])
        header.set_sform(np.diag([*sides, 1]), "aligned")
        header.set_xyzt_units("mm")
    header.set_slope_inter(*scaling)
    header.set_data_offset(0)  # for nibabel to place after the extensions

    def create(scratch: Path) -> int:
        with scratch.open("wb") as file:
            header.write_to(file)
        return int(header.get_data_offset())

    return Target(axes, header.get_data_dtype(), create, scaling)
