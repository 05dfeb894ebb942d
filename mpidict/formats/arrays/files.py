"""Choosing a volume's reader by its content and extension, and its writer by the extension."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import fits, hdf5, mrc, nifti, npy, tiff
from mpidict.formats.arrays.pictures import tiff as pictures
from mpidict.formats.arrays.pictures.files import decoding
from mpidict.formats.arrays.raw import open_unzipped
from mpidict.formats.arrays.source import Box, Target, Volume
from mpidict.formats.parts import refuse_name

Writer = Callable[[Volume, np.dtype | None, Path, str | None], Target]


class _Format(NamedTuple):
    """`signatures` are bytes at an offset. The first `suffixes` is the usual one, and `.gz` may follow if it `zips`."""

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[tuple[int, bytes], ...]
    open: Callable[[Path, str | None], Volume]
    target: Writer
    zips: bool = False
    parts: bool = False


_HDF5 = _Format(
    "HDF5",
    (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nexus", ".nc"),
    ((0, b"\x89HDF"), (512, b"\x89HDF")),
    hdf5.open_dataset,
    hdf5.hdf5_target,
    parts=True,
)
_NPY = _Format("NumPy", (".npy",), ((0, b"\x93NUMPY"),), npy.open_npy, npy.npy_target)
_TIFF = _Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8"),
    tuple((0, one) for one in pictures.SIGNATURES),
    tiff.open_tiff,
    tiff.tiff_target,
)
_FORMATS = (
    _HDF5,
    _NPY,
    _TIFF,
    _Format(
        "NIfTI", (".nii",), ((344, b"n+1\0"), (4, b"n+2\0")), nifti.open_nifti, nifti.nifti_target, zips=True
    ),
    _Format(
        "MRC",
        (".mrc", ".map", ".rec", ".ccp4", ".mrcs", ".st", ".ali"),
        ((208, b"MAP "),),
        mrc.open_mrc,
        mrc.mrc_target,
        zips=True,
    ),
    _Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fits.fz"),
        ((0, b"SIMPLE  ="),),
        fits.open_fits,
        fits.fits_target,
        True,
        True,
    ),
)
SUFFIXES = {
    suffix + more: form
    for form in _FORMATS
    for suffix in form.suffixes
    for more in ("", ".gz")[: 1 + form.zips]
}


def suffix_of(path: Path) -> str:
    """As `Path.suffix`, but `.nii.gz` is one."""
    both = "".join(path.suffixes[-2:])
    return both if both.lower() in SUFFIXES else path.suffix


def _recognise(path: Path) -> _Format | None:
    with decoding(path, "compressed"), open_unzipped(path) as file:
        start = file.read(520)
    for form in _FORMATS:
        if any(start.startswith(signature, offset) for offset, signature in form.signatures):
            return form
    # Older MRC files have no signature, and a damaged file is best refused in its own format's words.
    named = SUFFIXES.get(suffix_of(path).lower())
    return None if named in (_NPY, _TIFF) or start[128:132] == b"DICM" else named


def is_volume_file(path: Path, asked: bool) -> bool:
    """Whether a file is read as an array with axes rather than as pictures. `.npy` and TIFF are if that is `asked`."""
    form = _recognise(path) if path.is_file() else None
    if form is _TIFF and not asked:
        with decoding(path, form.name):
            return tiff.declares_axes(path)
    return form is not None and (asked or form is not _NPY)


def open_volume(path: Path, name: str | None) -> Volume:
    """The array in `path`, or the one of that `name` in it. Reading it raises only `InputError`."""
    if (form := _recognise(path)) is None:
        raise InputError(f"cannot read {path}: it is not one of {', '.join(one.name for one in _FORMATS)}")
    if not form.parts:
        refuse_name(path, name, "array")
    with decoding(path, form.name):
        volume = form.open(path, name)
        if volume.dtype.kind not in "buif":
            raise InputError(f"an image holds real numbers, and this array's type is {volume.dtype}")
        if len(volume.shape) < 2 or min(volume.shape) < 1:
            raise InputError(
                f"an image has two axes or more and is not empty, and this array's shape is {volume.shape}"
            )

    def read(box: Box) -> np.ndarray:
        with decoding(path, form.name):
            return volume.read(box)

    return replace(volume, read=read)


def choose_writer(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    """For an array like `volume`, with its axes known, of its own type or else `dtype`."""
    form = SUFFIXES.get(suffix_of(path).lower())
    try:
        if form is None:
            usual = ", ".join(one.suffixes[0] for one in _FORMATS)
            raise InputError(
                f"{path.suffix or 'a name with no extension'} is not a type for this array; use one of {usual}"
            )
        if name and form is not _HDF5:
            raise InputError(f"only an HDF5 output can have a dataset's name; leave out ':{name}'")
        return form.target(volume, dtype, path, name)
    except (InputError, OSError) as error:
        raise InputError(f"cannot write {path}: {error}") from error
