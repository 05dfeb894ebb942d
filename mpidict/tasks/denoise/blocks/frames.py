"""How an array with named axes falls into pages."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpidict.errors import InputError, check_number
from mpidict.tasks.denoise.blocks.tiling import Region

_CLEARLY_THICKER = 1.25


def checked_axes(axes: object, shape: tuple[int, ...] | None = None) -> str:
    """What a user gave as the axes of an array of `shape`, in capitals."""
    letters = axes.upper() if isinstance(axes, str) else ""
    if not set("YX") <= set(letters) <= set("TZCYX") or len(set(letters)) < len(letters):
        raise InputError(
            f"axes must have Y and X, and may have T, Z and C, each once and in any order; got {axes!r}"
        )
    if shape is not None and len(shape) != len(letters):
        raise InputError(
            f"the axes {letters} are {len(letters)}, but the array has {len(shape)}: its shape is {shape}"
        )
    return letters


class Pages:
    """A page has the axes Z, Y, X and C, or Y, X and C if there is but one slice. Each index of the others is a page.

    The axis named as the `depth` comes first, so that the others make up the slices.

    Attributes
    ----------
    count, shape, whole : of the pages; the last as a region.
    space : the letters of a page's axes, without C.
    """

    def __init__(self, axes: str, shape: tuple[int, ...], depth: str = "Z") -> None:
        self._axes, self._lengths = axes, dict(zip(axes, shape, strict=True))
        self.space = depth + "ZYX".replace(depth, "") if self._lengths.get("Z", 1) > 1 else "YX"
        self._others = [axis for axis in axes if axis not in self.space + "C"]
        self.count = math.prod(self._lengths[axis] for axis in self._others)
        self.shape = tuple(self._lengths.get(axis, 1) for axis in self.space + "C")
        self.whole = tuple(slice(0, length) for length in self.shape[:-1])

    def index(self, page: int, region: Region, axes: str | None = None) -> Region:
        """Where a `region` of a page lies in the array, or in one with some of its `axes` in another order."""
        place = np.unravel_index(page, [self._lengths[axis] for axis in self._others]) if self._others else ()
        parts = {axis: slice(int(at), int(at) + 1) for axis, at in zip(self._others, place, strict=True)}
        parts |= dict(zip(self.space, region, strict=True))
        return tuple(parts.get(axis, slice(0, self._lengths.get(axis, 1))) for axis in axes or self._axes)

    def within(self, box: Region) -> Iterator[tuple[int, Region, Region]]:
        """The pages that a `box` with all the channels meets, each with its region and its place in the box."""
        parts = dict(zip(self._axes, box, strict=True))
        region, counts = (
            tuple(parts[axis] for axis in self.space),
            [self._lengths[axis] for axis in self._others],
        )
        for indices in itertools.product(
            *(range(parts[axis].start, parts[axis].stop) for axis in self._others)
        ):
            offsets = {axis: at - parts[axis].start for axis, at in zip(self._others, indices, strict=True)}
            place = tuple(
                slice(offsets[axis], offsets[axis] + 1) if axis in offsets else slice(None) for axis in parts
            )
            yield int(np.ravel_multi_index(indices, counts)) if indices else 0, region, place

    def to_page(self, block: np.ndarray, axes: str | None = None) -> np.ndarray:
        """A view of what `index` selects, with a page's axes. Those that the block lacks have length 1."""
        return rearranged(block, axes or self._axes, self.space + "C")

    def from_page(self, pixels: np.ndarray, axes: str | None = None) -> np.ndarray:
        return rearranged(pixels, self.space + "C", axes or self._axes)


def rearranged(array: np.ndarray, axes: str, wanted: str) -> np.ndarray:
    """A view with the `wanted` axes. Those that come or go have length 1."""
    common = [axis for axis in axes if axis in wanted]
    array = array[tuple(slice(None) if axis in wanted else 0 for axis in axes)]
    array = array.transpose([common.index(axis) for axis in wanted if axis in common])
    return array[tuple(slice(None) if axis in common else None for axis in wanted)]


def companion_axes(
    role: str, given: tuple[int, ...], axes: str, shape: tuple[int, ...], with_channels: bool = False
) -> str:
    """The axes of an array of the `given` shape that goes with an image, such as its mask. `role` is its name.

    They are the image's own without C, without T too, or its Y and X alone. `with_channels` allows C beside each.
    """
    lengths = dict(zip(axes, shape, strict=True))
    letters = [axes.replace("C", ""), "ZYX", "YX"]
    letters = [one + "C" for one in letters] * with_channels + letters
    choices = ["".join(axis for axis in axes if axis in kept) for kept in letters]
    shapes = {tuple(lengths[axis] for axis in choice): choice for choice in choices}
    if given not in shapes:
        what = (
            "shape, or that of a slice" if with_channels else "shape without its channels, or that of a slice"
        )
        raise InputError(
            f"{role} must have the image's {'height and width' if len(shapes) == 1 else what}, "
            f"{' or '.join(map(str, shapes))}; got {given}"
        )
    return shapes[given]


def axes_of_noise(axes: str, count: int) -> str:
    """The axes of an array of pure noise that has `count` of them: the image's `axes`, without T, or without Z too."""
    choices = (axes, axes.replace("T", ""), axes.replace("T", "").replace("Z", ""))
    return next((choice for choice in choices if len(choice) == count), axes)


def checked_voxel(size: object) -> dict[str, float]:
    """From what a user gave as (Z, Y, X)."""
    if not isinstance(size, Sequence | np.ndarray) or len(size) != 3:
        raise InputError(f"the voxel size must be three numbers, for Z, Y and X; got {size!r}")
    for length in size:
        check_number("each side of the voxel size", length, zero=False)
    return dict(zip("ZYX", map(float, size), strict=True))


def depth_axis(voxel: dict[str, float], axes: str, shape: tuple[int, ...]) -> str:
    """The axis along which the slices are thickest, if they are clearly thicker there than along Z; or else Z."""
    lengths = dict(zip(axes, shape, strict=True))
    if not all(voxel.get(axis, 0) > 0 and lengths.get(axis, 1) > 1 for axis in "ZYX"):
        return "Z"
    thickest = max("ZYX", key=voxel.__getitem__)
    return thickest if voxel[thickest] > _CLEARLY_THICKER * voxel["Z"] else "Z"


def elongation(voxel: dict[str, float], space: str) -> float:
    """A voxel's length along the first of the axes in `space`, over its width."""
    if len(space) < 3 or not all(voxel.get(axis, 0) > 0 for axis in space):
        return 1.0
    depth, height, width = (voxel[axis] for axis in space)
    return depth / math.sqrt(height * width)
