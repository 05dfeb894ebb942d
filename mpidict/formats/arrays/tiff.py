"""ImageJ, OME and other TIFF stacks, through tifffile."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.pictures.page import check_size
from mpidict.formats.arrays.pictures.tiff import CLASSIC_TIFF_BYTES, kept_tags, no_data_of
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import MICRONS, Box, Target, Volume, in_order, lengths, unscaled_type

_GREY, _RGB, _PALETTE = 1, 2, 3  # PhotometricInterpretation
_OME_TYPES = "u1 i1 u2 i2 u4 i4 f4 f8"


@dataclass(frozen=True)
class _Stack:
    """tifffile's letters for the axes, the arguments by which it writes the like, and any OME-XML."""

    axes: str
    options: dict[str, Any]
    ome: str | None


def _series(file: Any) -> Any:
    """The one stack that makes up the file, if its samples are plain."""
    first, series = file.pages.first, file.series
    plain = first.photometric in (_GREY, _RGB, _PALETTE) and first.dtype is not None
    whole = len(series) == 1 and not series[0].is_multifile
    if plain and whole and (first.photometric != _PALETTE or file.is_imagej or file.is_ome):
        return (
            series[0]
            if series[0].dataoffset is not None or all(page is not None for page in series[0])
            else None
        )
    return None


def declares_axes(path: Path) -> bool:
    """Whether the file says what its pages are, so that denoising each alone would lose that."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        if not (file.is_ome or file.is_imagej or file.is_shaped) or (series := _series(file)) is None:
            return False
        return bool(file.is_ome or (set(series.axes) & set("ZCT") and _letters(series.axes)))


def _letters(axes: str) -> str | None:
    """Samples are channels. Axes of no known meaning are told apart by small letters."""
    axes = axes.replace("C", "c").replace("S", "C") if "S" in axes else axes
    letters = "".join(axis if axis in "TZCYX" else "abcdefghij"[index] for index, axis in enumerate(axes))
    return letters if set("YX") <= set(letters) and len(set(letters)) == len(letters) else None


def open_tiff(path: Path, _: str | None) -> Volume:
    import tifffile

    file = tifffile.TiffFile(path)
    with file:
        if (series := _series(file)) is None:
            raise InputError(
                "its pages do not make up one whole stack of grey or RGB images of the same size"
            )
        first, shape, pages = series.keyframe, tuple(series.shape), [] if series.dataoffset else list(series)
        array = RawArray(path, series.dataoffset or 0, shape, np.dtype(file.byteorder + series.dtype.char))
        if pages:
            check_size(first.imagelength * first.imagewidth, first.size)
            if (
                max(max(map(sum, zip(p.dataoffsets, p.databytecounts, strict=True))) for p in pages)
                > file.filehandle.size
            ):
                raise InputError("the TIFF file is truncated")
        stack, voxel = _metadata(file, series)
        no_data = no_data_of(stack.options["extratags"])
    outer = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(pages)) if pages else 0

    def decode(box: Box) -> np.ndarray:
        numbers = np.arange(len(pages)).reshape(shape[:outer])[box[:outer]]
        file.filehandle.open()
        try:
            planes = [
                pages[n].asarray(maxworkers=1).reshape(shape[outer:])[box[outer:]] for n in np.ravel(numbers)
            ]
        finally:
            file.filehandle.close()
        return np.reshape(planes, (*np.shape(numbers), *planes[0].shape))

    return Volume(
        "TIFF",
        shape,
        array.dtype.newbyteorder("="),
        decode if pages else array.read,
        _letters(stack.axes),
        chunk=(1,) * outer + shape[outer:] if pages else array.checked_chunk(),
        voxel=voxel,
        no_data=no_data,
        header=stack,
    )


def _metadata(file: Any, series: Any) -> tuple[_Stack, dict[str, float]]:
    first, voxel = series.keyframe, {}
    options = {
        "photometric": first.photometric if first.photometric != _PALETTE or not file.is_imagej else _GREY,
        "colormap": first.colormap,
        "extratags": kept_tags(first.tags),
        "iccprofile": first.iccprofile,
    }
    if first.samplesperpixel > 1:
        options |= {"planarconfig": first.planarconfig, "extrasamples": first.extrasamples or None}
    if 282 in first.tags and 283 in first.tags and min(first.resolution) > 0:
        options |= {
            "resolution": (first.tags[282].value, first.tags[283].value),
            "resolutionunit": first.resolutionunit,
        }
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        for axis in "ZYX":
            if pixels is not None and (side := pixels.get(f"PhysicalSize{axis}")):
                voxel[axis] = float(side) * MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", ""), 1)
        voxel |= {"Y": voxel["X"]} if "X" in voxel and "Y" not in voxel else {}
    elif file.is_imagej:
        counts = ("ImageJ", "images", "channels", "slices", "frames")
        facts = {key: value for key, value in file.imagej_metadata.items() if key not in counts}
        options |= {"imagej": True, "metadata": facts | {"axes": series.axes}}
        if "spacing" in facts or "unit" in facts:
            sides = (
                abs(float(facts.get("spacing", 1))),
                1 / (first.resolution[1] or 1),
                1 / (first.resolution[0] or 1),
            )
            voxel = {
                axis: side * MICRONS.get(facts.get("unit", ""), 1)
                for axis, side in zip("ZYX", sides, strict=True)
            }
    elif file.is_shaped:
        options["metadata"] = {key: value for key, value in file.shaped_metadata[0].items() if key != "shape"}
    return _Stack(series.axes, options, file.ome_metadata if file.is_ome else None), voxel


def _in_one_file(xml: str, dtype: np.dtype) -> bytes:
    """OME-XML for the same planes in their declared order, in a new file. The old one's would point at the old file."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.partition("}")[0].removeprefix("{")
    ElementTree.register_namespace("", namespace)
    root.attrib.pop("UUID", None)
    for pixels in root.iterfind(".//{*}Pixels"):
        planes = pixels.findall("{*}TiffData")
        place = list(pixels).index(planes[0]) if planes else len(pixels.findall("{*}Channel"))
        for plane in planes:
            pixels.remove(plane)
        samples = max(
            [int(channel.get("SamplesPerPixel", 1)) for channel in pixels.findall("{*}Channel")], default=1
        )
        count = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT") // samples
        pixels.insert(place, ElementTree.Element(f"{{{namespace}}}TiffData", IFD="0", PlaneCount=str(count)))
        pixels.set("BigEndian", "false")
        if dtype.kind == "f":
            pixels.set("Type", "float" if dtype.itemsize == 4 else "double")
            pixels.attrib.pop("SignificantBits", None)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(
        root, "us-ascii", xml_declaration=False
    )


def tiff_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    import tifffile

    own: _Stack | None = volume.header if volume.kind == "TIFF" else None
    axes = volume.axes or ""
    options: dict[str, Any] = {"ome": False, "software": "mpidict"}
    stored = dtype or unscaled_type(volume, _OME_TYPES if not own or volume.dtype == bool else "")
    if own and (own.ome or not path.name.lower().endswith((".ome.tif", ".ome.tiff"))):
        options |= own.options
        if stored.kind == "f":
            options |= {"colormap": None} | (
                {"photometric": _GREY} if options["photometric"] == _PALETTE else {}
            )
        if own.ome:
            options |= {"description": _in_one_file(own.ome, stored), "metadata": None}
    else:
        axes = in_order(volume, "TZCYX")
        if len(others := set(axes) - set("ZCYX")) > 1:
            raise InputError(f"an OME-TIFF file cannot hold the axes {axes}")
        facts: dict[str, Any] = {
            f"PhysicalSize{axis}": side for axis, side in volume.voxel.items() if axis in axes
        }
        # A fixed identifier, so that a run gives the same bytes again.
        facts |= {
            "axes": "T" * len(others) + axes[len(others) :],
            "UUID": "00000000-0000-0000-0000-000000000000",
        }
        options |= {"ome": True, "photometric": _GREY, "metadata": facts}
    shape, stored = lengths(volume, axes), stored.newbyteorder("<")
    large = math.prod(shape) * stored.itemsize > CLASSIC_TIFF_BYTES
    options |= {"truncate": large} if options.get("imagej") else {"bigtiff": large}

    def create(scratch: Path) -> int:
        place = tifffile.imwrite(
            scratch, shape=shape, dtype=stored, byteorder="<", returnoffset=True, **options
        )
        assert place
        return place[0]

    return Target(axes, stored, create, no_data=volume.no_data if volume.scaling == (1, 0) else None)
