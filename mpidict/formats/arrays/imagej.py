"""ImageJ's metadata in a TIFF file: the voxel size, the calibration of values, and how to write them again."""

import re
from typing import Any

from mpidict.formats.arrays.source import MICRONS, ArraySource

# tifffile works these out from the array.
_COUNTS = ("ImageJ", "images", "channels", "slices", "frames", "order")
_CALIBRATION = ("cf", "c0", "c1", "vunit")
_STRAIGHT_LINE = 0
AXES = "TZCYXS"


def spacing_of(facts: dict[str, Any], resolution: tuple[float, float]) -> dict[str, float]:
    if "spacing" not in facts and "unit" not in facts:
        return {}
    sides = abs(float(facts.get("spacing", 1))), 1 / (resolution[1] or 1), 1 / (resolution[0] or 1)
    units = (facts.get(key, facts.get("unit", "")) for key in ("zunit", "yunit", "unit"))
    return {
        axis: side * MICRONS.get(_unescaped(unit), 1)
        for axis, side, unit in zip("ZYX", sides, units, strict=True)
    }


def scaling_of(facts: dict[str, Any]) -> tuple[float, float]:
    """The slope and intercept of a straight calibration, by which ImageJ also stores signed numbers."""
    if facts.get("cf") != _STRAIGHT_LINE:
        return 1.0, 0.0
    return float(facts.get("c1", 1)) or 1.0, float(facts.get("c0", 0))


def is_curved(facts: dict[str, Any]) -> bool:
    return facts.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE


def can_hold(source: ArraySource, axes: str) -> bool:
    return set(axes) <= set(AXES) and ("S" not in axes or source.encoding.dtype == "u1")


def options_for(source: ArraySource, facts: dict[str, Any], axes: str, was_scaled: bool) -> dict[str, Any]:
    """The arguments by which tifffile writes `source` under the `facts` of its own file, with ImageJ's `axes`."""
    dropped = [*_COUNTS, *["Labels"] * ("order" in facts)]
    if was_scaled and not source.encoding.is_scaled:
        dropped += [*_CALIBRATION, "min", "max", "Ranges"]
    # The keys in capitals go into a tag of their own, which holds any text.
    kept = {
        key: _escaped(value) if key.islower() else value for key, value in facts.items() if key not in dropped
    }
    if not source.respaced:
        return {"metadata": kept | {"axes": axes}}
    kept = {key: value for key, value in kept.items() if key not in ("yunit", "zunit")}
    resolution = tuple(1 / source.spacing[axis] for axis in "XY")
    return {
        "metadata": kept | {"axes": axes, "unit": "um", "spacing": source.spacing["Z"]},
        "resolution": resolution,
    }


def _escaped(value: Any) -> Any:
    """ImageJ writes letters beyond ASCII as Java does."""
    return (
        re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)
        if isinstance(value, str)
        else value
    )


def _unescaped(text: Any) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda found: chr(int(found[1], 16)), str(text))
