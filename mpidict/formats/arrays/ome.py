"""OME-XML: what it says of a TIFF file's images, and how it is rewritten for a new file."""

import math
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from mpidict.formats.arrays.source import MICRONS, ArraySource

_PIXEL_TYPES = {"float32": "float", "float64": "double"}


def is_usable(xml: str) -> bool:
    """Whether it is well formed, and says where the planes or the rest of the metadata are."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return False
    return bool(_images(root)) or root.find("{*}BinaryOnly") is not None


def companion_of(xml: str, path: Path) -> Path | None:
    """The file that holds the metadata, if the `xml` in `path` only points to it."""
    stub = ElementTree.fromstring(xml).find("{*}BinaryOnly")
    return None if stub is None else path.parent / stub.get("MetadataFile", "")


def files_of(xml: str, path: Path) -> list[Path]:
    """The other files that hold planes. This one is known by its UUID, since it may have been renamed."""
    root = ElementTree.fromstring(xml)
    others = {one.get("FileName"): one.text for one in root.iterfind(".//{*}TiffData/{*}UUID")}
    return [
        path.parent / name
        for name, uuid in others.items()
        if name and uuid != root.get("UUID") and name != path.name
    ]


def _images(root: ElementTree.Element) -> list[ElementTree.Element]:
    return [image for image in root.iterfind("{*}Image") if image.find("{*}Pixels/{*}TiffData") is not None]


def spacings_of(xml: str) -> list[dict[str, float]]:
    """The voxel size of each image that has planes. A height that is not given equals the width."""
    found = []
    for image in _images(ElementTree.fromstring(xml)):
        facts = next(image.iterfind("{*}Pixels")).attrib
        sides = {
            axis: float(facts[key]) * MICRONS.get(facts.get(key + "Unit", ""), 1)
            for axis in "ZYX"
            if facts.get(key := f"PhysicalSize{axis}")
        }
        found.append({"Y": sides["X"]} | sides if "X" in sides else sides)
    return found


def _count_planes(pixels: ElementTree.Element) -> int:
    samples = max([int(one.get("SamplesPerPixel", 1)) for one in pixels.findall("{*}Channel")], default=1)
    return math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT") // samples


def count_planes(xml: str) -> int:
    """How many planes all the images declare."""
    return sum(_count_planes(next(one.iterfind("{*}Pixels"))) for one in _images(ElementTree.fromstring(xml)))


def for_one_file(xml: str, numbers: Sequence[int], sources: Sequence[ArraySource]) -> bytes:
    """The `xml` for a file that holds the images with these `numbers`, with their planes in the declared order."""
    root, first_plane = ElementTree.fromstring(xml), 0
    namespace, images = root.tag.partition("}")[0].removeprefix("{"), _images(root)
    ElementTree.register_namespace("", namespace)
    root.attrib.pop("UUID", None)
    for number in set(range(len(images))) - set(numbers):
        root.remove(images[number])
    for number, source in zip(numbers, sources, strict=True):
        pixels = next(images[number].iterfind("{*}Pixels"))
        planes = pixels.findall("{*}TiffData")
        place = list(pixels).index(planes[0])
        for plane in planes:
            pixels.remove(plane)
        count = _count_planes(pixels)
        pixels.insert(
            place,
            ElementTree.Element(f"{{{namespace}}}TiffData", IFD=str(first_plane), PlaneCount=str(count)),
        )
        first_plane += count
        pixels.set("BigEndian", "false")
        if kind := _PIXEL_TYPES.get(source.encoding.dtype.name):
            pixels.set("Type", kind)
            pixels.attrib.pop("SignificantBits", None)
        for axis, side in source.spacing.items() if source.respaced else ():
            pixels.attrib |= {f"PhysicalSize{axis}": str(side), f"PhysicalSize{axis}Unit": "µm"}
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(
        root, "us-ascii", xml_declaration=False
    )
