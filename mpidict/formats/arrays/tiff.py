"""Reading ImageJ, OME and other TIFF stacks, through tifffile. A file has a stack for each of its series."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import imagej, ome
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.pictures.page import check_size
from mpidict.formats.arrays.pictures.tiff import GEO_KEYS, kept_tags, no_data_of
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import ArraySource, Box, Location
from mpidict.formats.parts import choose

NAME = "TIFF"
GREY, RGB, PALETTE = 1, 2, 3  # These are values of PhotometricInterpretation.
_X_RESOLUTION, _Y_RESOLUTION = 282, 283


class NotAStackError(InputError):
    """A sound TIFF file that can be read only page by page."""


@dataclass(frozen=True)
class Stack:
    """What is needed to write another stack like the series with this `number`.

    Attributes
    ----------
    axes, levels : tifffile's letters for the axes, and the shapes of the lower levels of any pyramid.
    options : the arguments by which tifffile writes the same tags.
    ome, imagej : the metadata of either kind, if the file has it.
    was_scaled : whether its values were read through ImageJ's calibration.
    in_one_file : whether the file holds all planes of the series.
    """

    number: int
    axes: str
    levels: list[tuple[int, ...]]
    options: dict[str, Any]
    ome: str | None
    imagej: dict[str, Any] | None
    was_scaled: bool
    in_one_file: bool


def _opened(path: Path) -> tuple[Any, str | None, list[Path]]:
    """The file, its OME-XML wherever that is kept, and the other files that it names."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata if file.is_ome else None
    if xml is None or not ome.is_usable(xml):
        return tifffile.TiffFile(path, is_ome=False), None, []
    if companion := ome.companion_of(xml, path):
        if not companion.is_file():
            return tifffile.TiffFile(path, is_ome=False), None, [companion]
        if companion.suffix.lower() in (".tif", ".tiff"):
            xml = str(tifffile.tiffcomment(companion))
        else:
            xml = companion.read_text(encoding="utf-8-sig")
    others = [*filter(None, [companion]), *ome.files_of(xml, path)]
    # tifffile's own reading of Micro-Manager's files orders the planes otherwise than their XML does.
    return tifffile.TiffFile(path, omexml=xml if companion else None, is_mmstack=False), xml, others


def linked_files(location: Location) -> set[Path]:
    file, _, others = _opened(location.path)
    file.close()
    return {path for path in others if path.is_file()}


def _stacks(file: Any, xml: str | None) -> list[Any]:
    """The file's series, if each is a whole stack of plain samples. Only OME-XML makes sense of several."""

    def is_plain(series: Any) -> bool:
        first, kinds = series.keyframe, (GREY, RGB, *[PALETTE] * bool(file.is_imagej or xml))
        is_whole = series.dataoffset is not None or all(page is not None for page in series)
        return first.photometric in kinds and first.dtype is not None and is_whole

    count = len(ome.spacings_of(xml)) if xml else 1
    return file.series if len(file.series) == count and all(map(is_plain, file.series)) else []


def declares_axes(path: Path) -> bool:
    """Whether the file says what its pages are, so that denoising each alone would lose that."""
    file, xml, others = _opened(path)
    with file:
        if others or not (xml or file.is_imagej or file.is_shaped):
            return bool(others)
        stacks = _stacks(file, xml)
        return bool(stacks and (xml or (set(stacks[0].axes) & set("ZCT") and letters_of(stacks[0].axes))))


def letters_of(axes: str) -> str | None:
    """Our letters for tifffile's.

    Samples are channels, and axes of no known meaning are told apart by small letters.
    """
    axes = axes.replace("C", "c").replace("S", "C") if "S" in axes else axes
    letters = "".join(axis if axis in "TZCYX" else "abcdefghij"[index] for index, axis in enumerate(axes))
    return letters if set("YX") <= set(letters) and len(set(letters)) == len(letters) else None


def open_tiff(location: Location) -> list[ArraySource]:
    """All the stacks, or the one whose number, from 0, is the name."""
    file, xml, others = _opened(location.path)
    absent = [path for path in others if not path.is_file()]
    with file:
        if xml and absent:
            raise InputError(f"some of its planes lie in {absent[0]}, which is not there")
        if not (stacks := _stacks(file, xml)):
            raise NotAStackError(
                "its pages do not make up whole stacks of grey or RGB images of the same size"
            )
        names = list(map(str, range(len(stacks))))
        chosen = [choose(location.path, location.name, names, [], "series")] if location.name else names
        warnings = tuple(f"{location} keeps its metadata in {path}, which is not there" for path in absent)
        return [_source(file, xml, int(name), warnings) for name in chosen]


def _source(file: Any, xml: str | None, number: int, warnings: tuple[str, ...]) -> ArraySource:
    series = file.series[number]
    first, shape, facts = (
        series.keyframe,
        tuple(series.shape),
        file.imagej_metadata if file.is_imagej and not xml else None,
    )
    pages = [] if series.dataoffset and not series.is_multifile else list(series)
    array = RawArray(
        Path(file.filehandle.path),
        series.dataoffset or 0,
        shape,
        np.dtype(file.byteorder + series.dtype.char),
    )
    if pages:
        check_size(first.imagelength * first.imagewidth, first.size)
    if any(
        max(map(sum, zip(p.dataoffsets, p.databytecounts, strict=True))) > p.parent.filehandle.size
        for p in pages
    ):
        raise InputError("the TIFF file is truncated")
    # The pages lie along so many of the first axes.
    outer = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(pages)) if pages else 0

    def plane(page: Any, box: Box) -> np.ndarray:
        page.parent.filehandle.open()
        try:
            return page.asarray(maxworkers=1).reshape(shape[outer:])[box]
        finally:
            page.parent.filehandle.close()

    def decode(box: Box) -> np.ndarray:
        numbers = np.arange(len(pages)).reshape(shape[:outer])[box[:outer]]
        planes = [plane(pages[n], box[outer:]) for n in np.ravel(numbers)]
        return np.reshape(planes, (*np.shape(numbers), *planes[0].shape))

    options, levels = _options(file, first), [tuple(level.shape) for level in series.levels[1:]]
    no_data, axes = no_data_of(options["extratags"]), letters_of(series.axes)
    slope, intercept = imagej.scaling_of(facts or {})
    marks = () if no_data is None else (no_data,)
    encoding = Encoding(array.dtype.newbyteorder("="), slope, intercept, no_data=marks)
    own = {"its OME metadata": bool(xml and _says_more(xml)), "its map projection": GEO_KEYS in first.tags}
    own |= {
        "its curve of calibration": imagej.is_curved(facts or {}),
        "the lower levels of its pyramid": bool(levels),
    }
    return ArraySource(
        NAME,
        shape,
        encoding,
        decode if pages else array.read,
        axes,
        axes_declared=bool(axes and axes.isupper()),
        chunk=(1,) * outer + shape[outer:] if pages else array.checked_chunk(),
        spacing=ome.spacings_of(xml)[number] if xml else imagej.spacing_of(facts or {}, first.resolution),
        header=Stack(
            number, series.axes, levels, options, xml, facts, encoding.is_scaled, not series.is_multifile
        ),
        own_metadata=tuple(name for name, is_there in own.items() if is_there),
        warnings=warnings,
    )


def _says_more(xml: str) -> bool:
    """Whether OME-XML has more of the geometry than the axes and the voxel size."""
    return any(word in xml for word in ("TimeIncrement=", "DeltaT=", "PositionX=", "<ROI "))


def _options(file: Any, first: Any) -> dict[str, Any]:
    options = {
        "photometric": first.photometric if first.photometric != PALETTE or not file.is_imagej else GREY,
        "colormap": first.colormap,
        "extratags": kept_tags(first.tags),
        "iccprofile": first.iccprofile,
        "metadata": {key: value for key, value in file.shaped_metadata[0].items() if key != "shape"}
        if file.is_shaped
        else {},
    }
    if first.samplesperpixel > 1:
        options |= {"planarconfig": first.planarconfig, "extrasamples": first.extrasamples or None}
    if _X_RESOLUTION in first.tags and _Y_RESOLUTION in first.tags and min(first.resolution) > 0:
        resolution = first.tags[_X_RESOLUTION].value, first.tags[_Y_RESOLUTION].value
        options |= {"resolution": resolution, "resolutionunit": first.resolutionunit}
    return options
