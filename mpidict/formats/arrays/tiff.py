"""Reading TIFF files, through tifffile.

A file that says what its pages are, or whose axes the user names, has a stack for each of its series, which is read a
box at a time. The pages of any other file are pictures, unless they are too large for that.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import imagej, ome, tiff_pages
from mpidict.formats.arrays import tiff_tags as tags
from mpidict.formats.arrays.appearance import ORIENTATION_TAG, Picture, Resolution
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.pictures.sources import TooLargeError, allows_picture, check_size, picture_source
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import ArraySource, Box, Location, those_that_hold
from mpidict.formats.parts import choose

NAME = "TIFF"
# These hold ImageJ's lookup tables, overlays and notes. tifffile writes them anew for a stack, but not for a picture.
_COLOUR_MAP, _IMAGEJ_TAGS = 320, (50838, 50839)
# The directory of a page takes up more bytes than this.
_SMALLEST_PAGE = 50


@dataclass(frozen=True)
class Layout:
    """What is needed to write another file like the one whose series of this `number` was read.

    Attributes
    ----------
    pages : the arguments by which tifffile writes the same tags, for each picture or once for a whole stack.
    lost : in words, what even that cannot keep.
    axes, levels : tifffile's letters for the axes of a stack, and the shapes of the lower levels of any pyramid.
    ome, imagej : the metadata of either kind, if a stack has it.
    was_scaled : whether its values were read through ImageJ's calibration.
    was_inverted : whether black and white were swapped on reading.
    """

    pages: tuple[dict[str, Any], ...] = ({},)
    lost: tuple[str, ...] = ()
    byte_order: Literal["<", ">"] = "<"
    number: int = 0
    axes: str = ""
    levels: tuple[tuple[int, ...], ...] = ()
    ome: str | None = None
    imagej: dict[str, Any] | None = None
    was_scaled: bool = False
    was_inverted: bool = False


def _opened(path: Path) -> tuple[Any, str | None, list[Path]]:
    """The file, its OME-XML wherever that is kept, and the other files that it names, all of which are there."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata if file.is_ome else None
    if xml is None or not ome.is_usable(xml):
        return tifffile.TiffFile(path, is_ome=False), None, []
    if companion := ome.companion_of(xml, path):
        if not companion.is_file():
            raise InputError(
                f"its axes and voxel size are kept in {companion}, which is not there; put that back"
            )
        is_tiff = companion.suffix.lower() in (".tif", ".tiff")
        xml = str(tifffile.tiffcomment(companion)) if is_tiff else companion.read_text(encoding="utf-8-sig")
    others = [*filter(None, [companion]), *ome.files_of(xml, path)]
    if absent := [one for one in others if not one.is_file()]:
        raise InputError(f"some of its planes lie in {absent[0]}, which is not there; put that back")
    # tifffile would make a record of each plane before it looked for any.
    if (planes := ome.count_planes(xml)) * _SMALLEST_PAGE > sum(
        one.stat().st_size for one in (path, *others)
    ):
        raise InputError(f"the TIFF file is truncated: it is too small for its {planes:,} planes")
    # tifffile's own reading of Micro-Manager's files orders the planes otherwise than their XML does.
    return tifffile.TiffFile(path, omexml=xml if companion else None, is_mmstack=False), xml, others


def linked_files(location: Location) -> set[Path]:
    file, _, others = _opened(location.path)
    file.close()
    return set(others)


def open_tiff(location: Location) -> list[ArraySource]:
    """All the images, or the stack whose number, from 0, is the name."""
    file, xml, _ = _opened(location.path)
    with file:
        is_one_page = not file.pages.is_multipage and allows_picture(location.axes, file.pages.first.ndim)
        is_wanted = bool(location.name or xml or (location.axes and not is_one_page))
        stacks = _stacks(file, xml) if is_wanted or file.is_imagej or file.is_shaped else []
        if location.name and not stacks:
            raise InputError(
                f"its pages do not make up whole stacks of the same size; leave out ':{location.name}'"
            )
        if not (stacks and (is_wanted or _says_what_it_is(file, stacks[0]))):
            try:
                return _pictures(file)
            except TooLargeError:
                if not (stacks := _stacks(file, xml)):
                    raise
        names = list(map(str, range(len(stacks))))
        chosen = [choose(location.path, location.name, names, [], "series")] if location.name else names
        return [_stack(file, xml, int(name)) for name in chosen]


def _stacks(file: Any, xml: str | None) -> list[Any]:
    """The file's series, if each is a whole stack of plain samples. Only OME-XML makes sense of several."""

    def is_plain(series: Any) -> bool:
        is_whole = series.dataoffset is not None or all(page is not None for page in series)
        if file.is_imagej and series.kind != "imagej":
            # tifffile falls back on the pages that it finds, even if the description declares more.
            is_whole &= file.imagej_metadata.get("images", 1) <= len(file.pages)
        return tiff_pages.holds_intensities(series.keyframe) and is_whole

    count = len(ome.spacings_of(xml)) if xml else 1
    return file.series if len(file.series) == count and all(map(is_plain, file.series)) else []


def _says_what_it_is(file: Any, series: Any) -> bool:
    """Whether a `series` has axes or a calibration that pictures would lose."""
    has_axes = set(series.axes) & set("ZCT") or sum(n > 1 for n in series.shape[: -series.keyframe.ndim]) > 1
    return bool(has_axes and _letters_of(series.axes)) or imagej.scaling_of(file.imagej_metadata or {}) != (
        1,
        0,
    )


def _letters_of(axes: str) -> str | None:
    """Our letters for tifffile's. Samples are channels, and axes of no known meaning get small letters."""
    axes = axes.replace("C", "c").replace("S", "C") if "S" in axes else axes
    letters = "".join(axis if axis in "TZCYX" else "abcdefghij"[index] for index, axis in enumerate(axes))
    return letters if set("YX") <= set(letters) and len(set(letters)) == len(letters) else None


def _described(page: Any, picture: Picture, xml: str | None, **layout: Any) -> dict[str, Any]:
    """The fields of a source that come from the tags of its `page`, with these parts of its `Layout`."""
    facts, options = page.parent.imagej_metadata or {}, layout.pop("options")
    spacing = ome.spacings_of(xml)[layout["number"]] if xml else imagej.spacing_of(facts, page.resolution)
    spacing = spacing or tags.makers_spacing(page)
    is_unmovable = any(code in page.tags for code in tags.UNMOVABLE_TAGS)
    resolution = picture.resolution
    if is_unmovable or not (resolution or facts):
        resolution = Resolution.of(spacing) or resolution
    options |= {"iccprofile": picture.icc, **resolution_options(resolution)}
    if page.samplesperpixel > 1:
        options["planarconfig"] = page.planarconfig
    if page.photometric == tags.MIN_IS_WHITE:
        options["photometric"] = tags.MIN_IS_WHITE
    elif page.photometric == tags.PALETTE and tiff_pages.holds_intensities(page):
        options |= {"photometric": tags.PALETTE, "colormap": page.colormap}
    own = {
        "its OME metadata": any(
            word in (xml or "") for word in ("TimeIncrement=", "DeltaT=", "PositionX=", "<ROI ")
        ),
        "its time step": "finterval" in facts,
        "its map projection": tags.GEO_KEYS in page.tags,
        "its curve of calibration": imagej.is_curved(facts),
        "the lower levels of its pyramid": layout.get("levels"),
    }
    lost = {
        "its maker's record of the acquisition": is_unmovable,
        "its OME metadata, which does not fit its pages": page.is_ome and not xml,
        "the lower levels of its pyramid": page.subifds and not layout.get("levels"),
    }
    return {
        "spacing": spacing,
        "affine": tags.affine_of(page),
        "own_metadata": those_that_hold(own) + those_that_hold(lost),
        "header": Layout((options,), those_that_hold(lost), ome=xml, **layout),
    }


def resolution_options(resolution: Resolution | None) -> dict[str, Any]:
    return {"resolution": resolution[:2], "resolutionunit": resolution.unit} if resolution else {}


def _pictures(file: Any) -> list[ArraySource]:
    """One source with an axis for the pages if those are alike, and else one for each."""
    pictures = []
    for page in tiff_pages.list_pages(file):
        options = {"extratags": tags.kept_tags(page)}
        if page.is_imagej:
            # Its description has the unit of the resolution. The lookup table of 16-bit samples is no palette.
            also = _IMAGEJ_TAGS + (_COLOUR_MAP,) * (page.photometric != tags.PALETTE)
            options = {"extratags": tags.kept_tags(page, also), "description": page.description.encode()}
        for samples, bits, picture in tiff_pages.decode(page):
            is_inverted = page.photometric == tags.MIN_IS_WHITE and samples.dtype.kind != "f"
            facts = _described(
                page, picture, None, options=options, byte_order=file.byteorder, was_inverted=is_inverted
            )
            pictures.append(
                picture_source(NAME, samples, bits, picture, no_data=tags.no_data_of(page), **facts)
            )

    def kind(one: Any) -> tuple[Any, ...]:
        shown = replace(one.picture, icc=None, resolution=None, bits=None)
        return one.shape, repr(one.encoding), shown, one.header.was_inverted

    first, *others = pictures
    if not others or any(kind(one) != kind(first) for one in others):
        return pictures
    samples = np.stack([one.read(one.whole) for one in pictures])
    header = replace(first.header, pages=tuple(one.header.pages[0] for one in pictures))
    axes = "a" + first.letters
    return [replace(first, shape=samples.shape, axes=axes, read=samples.__getitem__, header=header)]


def _stack(file: Any, xml: str | None, number: int) -> ArraySource:
    series, facts = file.series[number], file.imagej_metadata if file.is_imagej and not xml else None
    first, shape, dtype = series.keyframe, tuple(series.shape), np.dtype(file.byteorder + series.dtype.char)
    pages = [] if series.dataoffset and not series.is_multifile else list(series)
    array = RawArray(Path(file.filehandle.path), series.dataoffset or 0, shape, dtype)
    if pages:
        check_size(first.imagelength * first.imagewidth, first.size)
        tiff_pages.check_complete(pages)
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

    axes, picture = _letters_of(series.axes), tiff_pages.picture_of(first)
    encoding = Encoding(
        dtype.newbyteorder("="), *imagej.scaling_of(facts or {}), no_data=tags.no_data_of(first)
    )
    shaped = file.shaped_metadata[0] if file.is_shaped else {}
    options = {
        "extratags": tags.kept_tags(first, (ORIENTATION_TAG,)),
        "colormap": first.colormap,
        "metadata": {key: value for key, value in shaped.items() if key != "shape"},
    }
    described = _described(
        first,
        picture,
        xml,
        options=options,
        number=number,
        axes=series.axes,
        levels=tuple(tuple(level.shape) for level in series.levels[1:]),
        imagej=facts,
        was_scaled=encoding.is_scaled,
    )
    chunk = (1,) * outer + shape[outer:] if pages else array.checked_chunk()
    read, is_declared = decode if pages else array.read, bool(axes and axes.isupper())
    return ArraySource(
        NAME, shape, encoding, read, axes, is_declared, chunk=chunk, picture=picture, **described
    )
