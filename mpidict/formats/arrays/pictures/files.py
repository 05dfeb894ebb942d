"""Choosing the reader by a file's content and the writer by its extension."""

import logging
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures import arrays, jpeg, png, tiff
from mpidict.formats.arrays.pictures.page import Page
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


def _named(path: Path) -> _Format | None:
    return next((form for form in _FORMATS if path.suffix.lower() in form.suffixes), None)


def _recognise(path: Path) -> _Format:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a folder" if path.is_dir() else "it is not a regular file")
    if status.st_size == 0:
        raise InputError("the file is empty")
    with path.open("rb") as file:
        start = file.read(132)
    if start[128:] == b"DICM" or (
        path.suffix.lower() in (".dcm", ".dicom", ".ima") and not start.startswith(png.SIGNATURE)
    ):
        raise InputError("it is DICOM; convert the series to NIfTI first, as with `dcm2niix FOLDER`")
    found = next((form for form in _FORMATS if start.startswith(form.signatures)), None)
    # Raw samples have no signature, and may happen to begin with another format's.
    if _named(path) is _RAW and (found is None or status.st_size == arrays.RAW_BYTES):
        return _RAW
    if found is None:
        raise InputError(
            "it is not a PNG, JPEG, TIFF, .npy or van Hateren (.iml, .imc) image, nor HDF5, NIfTI, MRC or FITS"
        )
    return found


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the libraries' remarks on harmless oddities. What matters is raised."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file of that `kind` into one message that names it."""
    try:
        with _quiet():
            yield
    except InputError as error:
        raise type(error)(
            str(error) if str(path) in str(error) else f"cannot read {path}: {error}"
        ) from error
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # on a damaged file the decoders raise almost any kind
        if isinstance(error, FileNotFoundError | PermissionError | NotADirectoryError):
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        detail = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"cannot read {path}: the {kind} file is truncated, damaged or unsupported ({detail})"
        ) from error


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
    with replacing(path) as scratch, _quiet():
        form.write(scratch, pixels, like)


def find_images(folder: Path | str) -> list[Path]:
    """The files directly in `folder` that have an image's extension and are not hidden, sorted by name."""
    try:
        paths = sorted(Path(folder).iterdir())
        return [path for path in paths if _named(path) and not path.name.startswith(".") and path.is_file()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error


def read_mask(path: Path | str, shape: tuple[int, ...], role: str = "the mask") -> np.ndarray:
    """True where the image in `path` is neither zero nor transparent. Its size must be `shape[:2]`."""
    page, *others = read_pages(path)
    if others:
        raise InputError(f"{role} {path} has {len(others) + 1} pages, and must have one")
    height, width, _ = page.pixels.shape
    if (height, width) != tuple(shape[:2]):
        raise InputError(f"{role} {path} is {width}×{height} pixels, and the image {shape[1]}×{shape[0]}")
    # JPEG leaves faint ripples in the black around every white stroke.
    lossy = _recognise(Path(path)) is _JPEG
    mask = page.pixels.max(axis=2) > (page.peak or 0) / 2 if lossy else (page.pixels != 0).any(axis=2)
    return mask if page.alpha is None else mask & (page.alpha != 0)
