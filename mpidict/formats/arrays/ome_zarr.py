"""OME-Zarr's metadata, versions 0.4 to 0.6: where a store's images are, and what their axes and voxels are."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpidict.formats.arrays.source import MICRONS, ArraySource, grid, those_that_hold

_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
AXES = "TCZYX"


@dataclass(frozen=True)
class Image:
    """The image in the `group` at that path. `levels` are the paths of its arrays in the store, the largest first."""

    group: str
    multiscale: dict[str, Any]
    levels: list[str]
    has_labels: bool

    def spacing(self, level: int) -> dict[str, float]:
        """A scale of ones with no unit says nothing."""
        units = [axis.get("unit") for axis in _axes(self.multiscale)]
        scales = zip(letters_of(self.multiscale), _scale(self.multiscale, level), units, strict=False)
        sides = {
            letter: scale * MICRONS.get(unit or "", 1) for letter, scale, unit in scales if letter in "ZYX"
        }
        return sides if any(units) or set(sides.values()) != {1} else {}

    def own_metadata(self, level: int) -> tuple[str, ...]:
        steps = zip(_axes(self.multiscale), _scale(self.multiscale, level), strict=False)
        return those_that_hold(
            {
                "its origin": any(_transform(self.multiscale["datasets"][level], "translation")),
                "its time step": any(
                    axis.get("type") == "time" and (step != 1 or "unit" in axis) for axis, step in steps
                ),
                "its other coordinate systems": len(self.multiscale.get("coordinateSystems", ())) > 1,
                "its place in its plate or series": bool(self.group),
                "its labels": self.has_labels,
                "the lower levels of its pyramid": level + 1 < len(self.levels),
            }
        )

    def affine(self, level: int) -> np.ndarray | None:
        """Where the voxels lie, if the image gives them a size."""
        if not (sides := self.spacing(level)):
            return None
        own, shared = _transform(self.multiscale["datasets"][level], "translation"), _shared(self.multiscale)
        origin = np.multiply(own or 0, _transform(shared, "scale") or 1) + (
            _transform(shared, "translation") or 0
        )
        places = zip(letters_of(self.multiscale), _axes(self.multiscale), np.resize(origin, 9), strict=False)
        starts = [
            start * MICRONS.get(axis.get("unit", ""), 1) for letter, axis, start in places if letter in sides
        ]
        return grid(list(sides.values())[::-1], starts[::-1])


def _axes(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """Version 0.6 keeps the axes in the coordinate system that the levels map to. Before 0.4 they had only names."""
    if systems := multiscale.get("coordinateSystems"):
        output = multiscale["datasets"][0]["coordinateTransformations"][0].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        return next((one for one in systems if one["name"] == name), systems[0])["axes"]
    # Before version 0.3 there were always these five.
    return [one if isinstance(one, dict) else {"name": one} for one in multiscale.get("axes", AXES)]


def letters_of(multiscale: dict[str, Any]) -> str:
    axes, by_type = _axes(multiscale), {"time": "T", "channel": "C"}
    letters = [by_type.get(axis.get("type", "")) or axis["name"].upper() for axis in axes]
    if not {"Y", "X"} <= set(letters):
        space = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
        for index, letter in zip(reversed(space), "XYZ", strict=False):
            letters[index] = letter
    return "".join(one if one in _TYPES else "abcde"[index] for index, one in enumerate(letters))


def _transform(owner: dict[str, Any], kind: str) -> list[float]:
    """The scale or the translation. Version 0.6 puts the two into a sequence."""
    steps = [
        step
        for one in owner.get("coordinateTransformations", ())
        for step in one.get("transformations", [one])
    ]
    return next((step[kind] for step in steps if kind in step), [])


def _shared(multiscale: dict[str, Any]) -> dict[str, Any]:
    """What holds the transforms of all levels. In version 0.6 those lead to other coordinate systems instead."""
    return {} if "coordinateSystems" in multiscale else multiscale


def _scale(multiscale: dict[str, Any], level: int) -> list[float]:
    own = _transform(multiscale["datasets"][level], "scale")
    return np.multiply(own, _transform(_shared(multiscale), "scale") or 1).tolist()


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


def set_spacing(group: Any, source: ArraySource, level: int) -> None:
    """Give a `level` of the image in a `group` the spacing of the `source`. Other levels and labels follow in scale."""
    multiscale = _facts(group)["multiscales"][0]
    scales = zip(source.letters, _scale(multiscale, level), _axes(multiscale), strict=False)
    factors = {
        letter: source.spacing[letter] / scale / MICRONS.get(axis.get("unit", ""), 1)
        for letter, scale, axis in scales
        if letter in source.spacing
    }
    labels = [one for _, one in group["labels"].members(max_depth=None)] if "labels" in group else []
    for image in (group, *labels):
        attributes = image.attrs.asdict()
        for own in attributes.get("ome", attributes).get("multiscales", ()):
            _stretch(own, factors)
            image.attrs.put(attributes)


def _stretch(multiscale: dict[str, Any], factors: dict[str, float]) -> None:
    """Multiply all lengths along each axis by its factor, and give them in micrometres."""
    lengths = [_transform(one, kind) for one in multiscale["datasets"] for kind in ("scale", "translation")]
    lengths.append(_transform(_shared(multiscale), "translation"))
    for index, (letter, axis) in enumerate(zip(letters_of(multiscale), _axes(multiscale), strict=True)):
        if letter in factors:
            for values in filter(None, lengths):
                values[index] *= factors[letter] * MICRONS.get(axis.get("unit", ""), 1)
            axis["unit"] = "micrometer"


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
