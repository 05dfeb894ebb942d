"""OME-Zarr's metadata, versions 0.4 and 0.5: where a store's images are, and what their axes and voxels are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpidict.formats.arrays.source import MICRONS, ArraySource

_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
AXES = "TCZYX"


@dataclass(frozen=True)
class Image:
    """The image in the `group` at that path. `levels` are the paths of its arrays in the store, the largest first."""

    group: str
    multiscale: dict[str, Any]
    levels: list[str]
    has_labels: bool

    def axes(self, count: int) -> str:
        """A letter for each of so many axes. Before version 0.4 they had only names, and before 0.3 a fixed order."""
        axes = [
            one if isinstance(one, dict) else {"name": one}
            for one in self.multiscale.get("axes", AXES[-count:])
        ]
        by_type = {"time": "T", "channel": "C"}
        letters = [by_type.get(axis.get("type", "")) or axis["name"].upper() for axis in axes]
        if not {"Y", "X"} <= set(letters):
            space = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
            for index, letter in zip(reversed(space), "XYZ", strict=False):
                letters[index] = letter
        return "".join(one if one in _TYPES else "abcde"[index] for index, one in enumerate(letters))

    def spacing(self, level: int, letters: str) -> dict[str, float]:
        """A scale of ones with no unit says nothing."""
        own, shared = (
            _transform(self.multiscale["datasets"][level], "scale"),
            _transform(self.multiscale, "scale"),
        )
        units = [
            axis.get("unit") if isinstance(axis, dict) else None for axis in self.multiscale.get("axes", ())
        ]
        sides = {
            letter: scale * (shared[index] if shared else 1) * MICRONS.get(unit or "", 1)
            for index, (letter, scale, unit) in enumerate(zip(letters, own, units, strict=False))
            if letter in "ZYX"
        }
        return sides if any(units) or set(sides.values()) != {1} else {}

    def own_metadata(self, level: int) -> tuple[str, ...]:
        found = {
            "its origin": any(_transform(self.multiscale["datasets"][level], "translation")),
            "its place in its plate or series": bool(self.group),
            "its labels": self.has_labels,
            "the lower levels of its pyramid": level + 1 < len(self.levels),
        }
        return tuple(name for name, is_there in found.items() if is_there)


def _transform(owner: dict[str, Any], kind: str) -> list[float]:
    return next((one[kind] for one in owner.get("coordinateTransformations", ()) if kind in one), [])


def _facts(group: Any) -> dict[str, Any]:
    """Version 0.5 keeps its attributes under one key, and version 0.4 at the top."""
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def find_images(group: Any) -> Iterator[Image]:
    """The image that a `group` is, or those of its plate, well or series. Labels are not among them."""
    facts = _facts(group)
    if facts.get("multiscales"):
        multiscale = facts["multiscales"][0]
        levels = [f"{group.path}/{one['path']}".strip("/") for one in multiscale["datasets"]]
        yield Image(group.path, multiscale, levels, "labels" in group)
        return
    paths = [
        one["path"] for one in facts.get("plate", {}).get("wells") or facts.get("well", {}).get("images", ())
    ]
    if not paths and "bioformats2raw.layout" in facts:
        numbered = sorted(filter(str.isdecimal, group.group_keys()), key=int)
        paths = _facts(group["OME"]).get("series", numbered) if "OME" in group else numbered
    for path in paths:
        yield from find_images(group[path])


def set_spacing(group: Any, source: ArraySource) -> None:
    """Give the image in a `group` the spacing of the `source`, and its lower levels theirs in proportion."""
    attributes = group.attrs.asdict()
    multiscale = attributes.get("ome", attributes)["multiscales"][0]
    first, shared = list(_transform(multiscale["datasets"][0], "scale")), _transform(multiscale, "scale")
    for index, letter in enumerate(source.letters):
        if letter in source.spacing and first:
            multiscale["axes"][index]["unit"] = "micrometer"
            factor = source.spacing[letter] / first[index] / math.prod(shared[index : index + 1])
            for dataset in multiscale["datasets"]:
                for values in filter(None, (_transform(dataset, kind) for kind in ("scale", "translation"))):
                    values[index] *= factor
    group.attrs.put(attributes)


def new_attributes(source: ArraySource, axes: str) -> dict[str, Any]:
    """Those of a version 0.5 image with these `axes`, whose only level is the array "0"."""
    letters = [axis if axis in _TYPES else "T" for axis in axes]
    described = [
        {"name": letter.lower(), "type": _TYPES[letter]}
        | ({"unit": "micrometer"} if letter in source.spacing else {})
        for letter in letters
    ]
    scale = {"type": "scale", "scale": [source.spacing.get(letter, 1.0) for letter in letters]}
    multiscale = {"axes": described, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    return {"ome": {"version": "0.5", "multiscales": [multiscale]}}
