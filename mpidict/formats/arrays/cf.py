"""What the attributes of an array in HDF5, netCDF or Zarr say: its encoding by the CF conventions, and its geometry."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpidict.formats.arrays.encoding import UNLIMITED, Encoding
from mpidict.formats.arrays.source import ArraySource, are_axes, grid

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_SPACING = ("element_size_um", "voxel_size", "spacing")
# netCDF writes these where a variable has no data and no `_FillValue`. Bytes have no such value.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}


def text_of(value: Any) -> str:
    parts = [] if value is None else np.ravel(value).tolist()
    return "".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)


def _numbers(value: Any) -> list[float]:
    array = np.ravel(value)
    return array.tolist() if array.dtype.kind in "uif" else []


def encoding_of(dtype: np.dtype, attributes: Mapping[str, Any], is_netcdf: bool = False) -> Encoding:
    dtype = dtype.newbyteorder("=")
    other_sign = (dtype.kind, text_of(attributes.get("_Unsigned")).lower()) in (("i", "true"), ("u", "false"))

    def numbers(key: str) -> list[float]:
        """The numbers of an attribute, whose bits have the other sign if the array's do."""
        found, count = _numbers(attributes.get(key)), 2 ** (8 * dtype.itemsize)
        least = -count // 2 if dtype.kind == "u" else 0
        return [(one - least) % count + least for one in found] if other_sign else found

    slope, intercept = (next(iter(_numbers(attributes.get(key))), 0) for key in _PACKING[:2])
    slope, marks = (
        float(slope or 1),
        [mark for key in _MARKS for mark in numbers(key) if not math.isnan(mark)],
    )
    if is_netcdf and "_FillValue" not in attributes and not other_sign and dtype.str[1:] in _DEFAULT_FILLS:
        marks.append(_DEFAULT_FILLS[dtype.str[1:]])
    valid = numbers("valid_range")
    if len(valid) != 2:
        valid = [next(iter(numbers(key)), end) for key, end in zip(_LIMITS[1:], UNLIMITED, strict=True)]
    # The limits are of packed numbers. Some products give them as floats in the unpacked units all the same.
    limits_are_floats = any(
        np.asarray(attributes[key]).dtype.kind == "f" for key in _LIMITS if key in attributes
    )
    if dtype.kind in "iu" and limits_are_floats:
        low, high = sorted((end - intercept) / slope for end in valid)
        valid = [np.ceil(low - 1e-3), np.floor(high + 1e-3)]
    valid = valid if valid[0] <= valid[1] else list(UNLIMITED)
    return Encoding(
        dtype, slope, float(intercept), other_sign, tuple(dict.fromkeys(marks)), (valid[0], valid[1])
    )


def changed_attributes(source: ArraySource, encoding: Encoding, before: Encoding | None) -> dict[str, Any]:
    """The attributes to set on a new array with this `encoding`, and with None those to remove.

    The new array starts with the attributes of the source if that was encoded as `before`, and else with none.
    """
    changes: dict[str, Any] = {} if before else {"axes": "".join(map(_known_letter, source.shown_axes))}
    sides = [source.spacing.get(axis) for axis in source.shown_axes if axis in "ZYX"]
    if all(sides) and (source.respaced or not before):
        changes |= dict.fromkeys(_SPACING) | {_SPACING[0]: sides}
    if before and before.dtype == encoding.dtype and before.is_scaled == encoding.is_scaled:
        return changes
    changes |= dict.fromkeys((*_PACKING, *_MARKS, *_LIMITS))
    number = encoding.dtype.type
    if encoding.no_data or (before and before.has_marks):
        marks = np.array(encoding.no_data or [np.nan], number)
        changes |= {"_FillValue": marks[0], "missing_value": marks[-1] if len(marks) <= 2 else marks[1:]}
    if before and before.valid != UNLIMITED:
        ends = sorted(before.slope * end + before.intercept for end in before.valid)
        # Rounding must not leave a value at a limit outside it.
        for key, end, outwards in zip(_LIMITS[1:], ends, UNLIMITED, strict=True):
            if math.isfinite(end):
                changes[key] = (
                    np.nextafter(number(end), number(outwards)) if before.is_scaled else number(end)
                )
    return changes


def _known_letter(axis: str) -> str:
    return axis if axis in "ZCYX" else "T"


def declared_axes(count: int, *declarations: Any) -> str | None:
    """The first of the `declarations` that has a letter for each of so many axes."""
    for declared in declarations:
        letters = "".join(filter(str.isalpha, text_of(declared).upper()))
        if len(letters) == count and are_axes(letters):
            return letters
    return None


def spacing_of(attributes: Mapping[str, Any], axes: str | None) -> dict[str, float]:
    space = [axis for axis in axes or "" if axis in "ZYX"]
    for key in _SPACING:
        sides = _numbers(attributes.get(key))
        if len(sides) == 3 or len(sides) == len(space) > 0:
            return dict(zip(space if len(space) == len(sides) else "ZYX", map(float, sides), strict=True))
    return {}


def affine_of(coordinates: Sequence[Any]) -> np.ndarray | None:
    """Where the pixels lie, by the ends of the arrays of `coordinates` along the last two axes, if both have one."""
    usable = [
        one
        for one in coordinates
        if getattr(one, "ndim", 0) == 1 and one.shape[0] > 1 and one.dtype.kind in "uif"
    ]
    ends = [(float(one[0]), float(one[-1]), one.shape[0]) for one in reversed(usable)]
    steps = [(last - first) / (count - 1) for first, last, count in ends]
    return grid(steps, [first for first, _, _ in ends]) if len(steps) == 2 else None
