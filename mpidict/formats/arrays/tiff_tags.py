"""The tags of a TIFF page: which are copied to an output, and what they say of its colours and its geometry."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from mpidict.formats.arrays.appearance import Resolution
from mpidict.formats.arrays.source import MICRONS, grid

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, SEPARATED, YCBCR = 0, 1, 2, 3, 5, 6  # PhotometricInterpretation
UNSPECIFIED, PREMULTIPLIED, ALPHA = 0, 1, 2  # ExtraSamples
NO_DATA_TAG, GEO_KEYS = 42113, 34735
_BYTE, _ASCII, _UNDEFINED = 1, 2, 7
_FIRST_PRIVATE_TAG, _MICRO_MANAGER, _TESCAN, _OLYMPUS = 32768, 51123, 50431, 33560
_KEPT_TAGS = {
    *(269, 271, 272, 285, 306, 315),  # document and page name, camera, date, artist
    *(318, 319),  # white point and primaries
    *(33550, 33922, 34264, 34735, 34736),  # GeoTIFF
    *(34118, 34119, 34680, 34682, 34683, 37708, _TESCAN, 51023),  # Zeiss, FEI, TVIPS, Tescan and Fibics
    *range(65000, 65028),  # Gatan and JEOL
}
# These hold places in their file, and so mean nothing in another: Olympus, MetaMorph, Zeiss's LSM and TVIPS.
UNMOVABLE_TAGS = (_OLYMPUS, 33628, 34412, 37706)


def kept_tags(page: Any, also: tuple[int, ...] = ()) -> list[tuple[int, int, int, Any]]:
    """The tags to copy, as tifffile's `extratags`. All private tags that are text are among them."""
    kept = []
    for tag in page.tags:
        is_private_text = (
            tag.code >= _FIRST_PRIVATE_TAG and tag.dtype == _ASCII and tag.code != _MICRO_MANAGER
        )
        if is_private_text or tag.code in _KEPT_TAGS or tag.code in also:
            is_raw = tag.dtype in (_BYTE, _ASCII, _UNDEFINED)
            kept.append(
                (
                    tag.code,
                    int(tag.dtype),
                    tag.count,
                    _bytes_of(tag) if is_raw else np.ravel(tag.value).tolist(),
                )
            )
    return kept


def _bytes_of(tag: Any) -> bytes:
    """They are read afresh, since tifffile trims and parses text, and GeoTIFF points into it by position."""
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.count)


def no_data_of(page: Any) -> tuple[float, ...]:
    """The mark that GDAL's tag declares, if any."""
    with suppress(ValueError):
        return (float(str(page.tags.valueof(NO_DATA_TAG)).replace(",", ".")),)
    return ()


def resolution_of(page: Any) -> Resolution | None:
    x, y, unit = page.tags.valueof(282), page.tags.valueof(283), page.tags.valueof(296, 2)
    if unit in (1, 2, 3) and all(isinstance(one, tuple) and len(one) == 2 and min(one) > 0 for one in (x, y)):
        return Resolution(x[0] / x[1], y[0] / y[1], int(unit))
    return None


def affine_of(page: Any) -> np.ndarray | None:
    """Where GeoTIFF's matrix, or its scale and its one tie point, put the pixels on the map."""
    matrix, scale, tie = map(page.tags.valueof, (34264, 33550, 33922))
    if matrix is not None:
        return grid(np.reshape(matrix, (4, 4))[:2, :2], np.reshape(matrix, (4, 4))[:2, 3])
    if scale is None or np.size(tie) != 6:
        return None
    steps = np.array([scale[0], -scale[1]])
    return grid(steps, tie[3:5] - steps * tie[:2])


def makers_spacing(page: Any) -> dict[str, float]:
    """The size of a pixel in micrometres, as the maker of a microscope has recorded it."""
    for sides_of in (_fei, _zeiss, _zeiss_lsm, _tescan, _gatan, _olympus):
        # Each fails in one of these ways if its tag is not there, or is not as expected.
        with suppress(LookupError, TypeError, ValueError):
            sides = dict(zip("XYZ", map(float, sides_of(page)), strict=False))
            if sides["X"] > 0 and sides["Y"] > 0:
                return {axis: side for axis, side in sides.items() if side > 0}
    return {}


def _fei(page: Any) -> list[float]:
    scan = (page.tags.get(34682) or page.tags[34680]).value["Scan"]
    return [float(scan[key]) * MICRONS["m"] for key in ("PixelWidth", "PixelHeight")]


def _zeiss(page: Any) -> list[float]:
    """The older of its two entries is for an image that is 1024 pixels wide, whatever this one's width is."""
    facts = page.tags[34118].value
    _, side, unit = facts.get("ap_image_pixel_size") or facts["ap_pixel_size"]
    return [side * MICRONS[unit] * (1 if "ap_image_pixel_size" in facts else 1024 / page.imagewidth)] * 2


def _zeiss_lsm(page: Any) -> list[float]:
    return [page.tags[34412].value[f"VoxelSize{axis}"] * MICRONS["m"] for axis in "XYZ"]


def _tescan(page: Any) -> list[float]:
    found = dict(re.findall(rb"\bPixelSize([XY])=([-+.\deE]+)", _bytes_of(page.tags[_TESCAN])))
    return [float(found[axis]) * MICRONS["m"] for axis in (b"X", b"Y")]


def _gatan(page: Any) -> list[float]:
    return [page.tags[65009 + n].value * MICRONS[page.tags[65003 + n].value] for n in range(2)]


def _olympus(page: Any) -> list[float]:
    """Its tag may be on the thumbnail that follows the image."""
    facts = (page.tags.get(_OLYMPUS) or page.parent.pages[1].aspage().tags[_OLYMPUS]).value
    return [facts[f"pixelsize{axis}"] * MICRONS["m"] for axis in "xy"]
