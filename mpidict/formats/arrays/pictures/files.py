"""Choosing the reader by a file's content and the writer by its extension."""

import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.decoding import decoding, quiet_libraries
from mpidict.formats.arrays.pictures import arrays, jpeg, png, tiff
from mpidict.formats.arrays.pictures.page import Page
from mpidict.formats.arrays.unsupported import refuse_unsupported
from mpidict.formats.atomic import replacing


class _Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[Path], list[Page]]
    write: Callable[[Path, list[np.ndarray], list[Page]], None]
    cannot_hold: Callable[[list[Page]], str | None]


_PNG = _Format("PNG", (".png",), (png.SIGNATURE,), png.read_png, png.write_png, png.png_cannot_hold)
_JPEG = _Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    (jpeg.SIGNATURE,),
    jpeg.read_jpeg,
    jpeg.write_jpeg,
    jpeg.jpeg_cannot_hold,
)
_TIFF = _Format("TIFF", (".tif", ".tiff"), tiff.SIGNATURES, tiff.read_tiff, tiff.write_tiff, lambda _: None)
_NPY = _Format("NumPy", (".npy",), (b"\x93NUMPY",), arrays.read_npy, arrays.write_npy, arrays.npy_cannot_hold)
_RAW = _Format("van Hateren", (".iml", ".imc"), (), arrays.read_raw, arrays.write_raw, arrays.raw_cannot_hold)
_FORMATS = (_PNG, _JPEG, _TIFF, _NPY, _RAW)
SUFFIXES = tuple(suffix for form in _FORMATS for suffix in form.suffixes)


def _named(path: Path) -> _Format | None:
    return next((form for form in _FORMATS if path.suffix.lower() in form.suffixes), None)


def _recognise(path: Path) -> _Format:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a folder" if path.is_dir() else "it is not a regular file")
    if status.st_size == 0:
        raise InputError("the file is empty")
    with path.open("rb") as file:
        start = file.read(16)
    refuse_unsupported(path)
    found = next((form for form in _FORMATS if start.startswith(form.signatures)), None)
    # Raw samples have no signature, and may happen to begin with another format's.
    if _named(path) is _RAW and (found is None or status.st_size == arrays.RAW_BYTES):
        return _RAW
    if found is None:
        raise InputError(
            "it is not a PNG, JPEG, TIFF, .npy or van Hateren (.iml, .imc) image, nor HDF5, Zarr, NIfTI, MRC or FITS"
        )
    return found


def _check_finite(values: np.ndarray | None, where: str) -> None:
    if values is not None and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        count = values.size - np.count_nonzero(np.isfinite(values))
        raise InputError(f"{where} has non-finite values (NaN or infinity): {count:,} of {values.size:,}")


def read_pages(path: Path | str, *, allow_nan: bool = False) -> list[Page]:
    """Every page of an image file. `allow_nan` lets non-finite pixels through, to be left out or filled in."""
    path = Path(path)
    with decoding(path, "image"):
        form = _recognise(path)
    with decoding(path, form.name):
        pages = form.read(path)
        for number, page in enumerate(pages, 1):
            where = "the image" if len(pages) == 1 else f"page {number}"
            _check_finite(None if allow_nan else page.pixels, where)
            _check_finite(page.alpha, f"the alpha channel of {where}")
    return pages


def _output_format(path: Path, like: list[Page]) -> _Format:
    form = _named(path)
    if form is None:
        cause = f"{path.suffix} is not a known image type" if path.suffix else "it has no extension"
    elif lost := form.cannot_hold(like):
        cause = f"a {form.name} file cannot hold {lost}"
    else:
        return form
    *others, last = (other.suffixes[0] for other in _FORMATS if not other.cannot_hold(like))
    choices = f"{', '.join(others)} or {last}" if others else last
    raise InputError(f"cannot write {path}: {cause}; use {choices}")


def check_output(path: Path | str, like: list[Page]) -> None:
    """Refuse an extension that is unknown, or whose type would lose pages, channels or alpha of `like`."""
    _output_format(Path(path), like)


def write_pages(path: Path | str, pixels: list[np.ndarray], like: list[Page]) -> None:
    """Write `pixels`, each upright (H, W, C) in the units of its page in `like`, whole or not at all."""
    path = Path(path)
    form = _output_format(path, like)
    given, wanted = [values.shape for values in pixels], [page.pixels.shape for page in like]
    if given != wanted:
        raise ValueError(f"the pixels have shapes {given}, and the pages they replace {wanted}")
    with replacing(path) as scratch, quiet_libraries():
        form.write(scratch, pixels, like)


def find_images(folder: Path | str) -> list[Path]:
    """The files directly in `folder` that have an image's extension and are not hidden, sorted by name."""
    try:
        paths = sorted(Path(folder).iterdir())
        return [path for path in paths if _named(path) and not path.name.startswith(".") and path.is_file()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
