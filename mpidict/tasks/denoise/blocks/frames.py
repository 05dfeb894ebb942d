"""How an array with named axes falls into frames."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpidict.errors import InputError, check_number
from mpidict.formats.arrays.source import are_axes, rearranged
from mpidict.tasks.denoise.blocks.tiling import Region, Shape

# Slices count as thick along Y or X if they are this many times as thick there as along Z.
_CLEARLY_THICKER = 1.25


@dataclass(frozen=True)
class Geometry:
    """The named `axes` along which a frame's patches extend, and the frame's `lengths` along them.

    The last two axes make up the plane of a slice. Any axis before them runs across the slices, which lie
    `elongation` times as far apart as the pixels within one.
    """

    axes: str
    lengths: Shape
    elongation: float = 1.0

    @classmethod
    def of(
        cls, axes: str, shape: Shape, spacing: dict[str, float], depth_by_voxels: bool = True
    ) -> "Geometry":
        """The geometry of an array's frames. With `depth_by_voxels` the thickest slices, rather than Z, come first."""
        lengths, depth = dict(zip(axes, shape, strict=True)), "Z"
        if lengths.get("Z", 1) == 1:
            return cls("YX", (lengths["Y"], lengths["X"]))
        is_known = all(spacing.get(axis, 0) > 0 for axis in "ZYX")
        if depth_by_voxels and is_known and min(lengths["Y"], lengths["X"]) > 1:
            thickest = max("ZYX", key=spacing.__getitem__)
            depth = thickest if spacing[thickest] > _CLEARLY_THICKER * spacing["Z"] else "Z"
        plane = "ZYX".replace(depth, "")
        elongation = spacing[depth] / math.sqrt(spacing[plane[0]] * spacing[plane[1]]) if is_known else 1.0
        return cls(depth + plane, tuple(lengths[axis] for axis in depth + plane), elongation)

    @property
    def across(self) -> str:
        """The axes that run across the slices. An image has none."""
        return self.axes[:-2]

    def along(self, in_plane: int, across: int) -> Shape:
        """One number for each axis: the first for those of the plane, and the second for the others."""
        return tuple(across if axis in self.across else in_plane for axis in self.axes)


def checked_axes(axes: object, shape: tuple[int, ...] | None = None) -> str:
    """What a user gave as the axes of an array of `shape`, in capitals."""
    letters = axes.upper() if isinstance(axes, str) else ""
    if not are_axes(letters):
        raise InputError(
            f"axes must have Y and X, and may have T, Z and C, each once and in any order; got {axes!r}"
        )
    if shape is not None and len(shape) != len(letters):
        raise InputError(
            f"the axes {letters} are {len(letters)}, but the array has {len(shape)}: its shape is {shape}"
        )
    return letters


class Frames:
    """A frame is what is denoised as one. It has the axes of its `geometry`, and then that of the channels.

    An array has a frame for each index of its other `axes`.

    Attributes
    ----------
    count, shape : the number of frames, and the shape of each.
    whole : the region that covers a frame.
    """

    def __init__(self, axes: str, shape: tuple[int, ...], geometry: Geometry) -> None:
        self._axes, self._lengths = axes, dict(zip(axes, shape, strict=True))
        self.geometry, self._own = geometry, geometry.axes
        self._others = [axis for axis in axes if axis not in self._own + "C"]
        self.count = math.prod(self._lengths[axis] for axis in self._others)
        self.shape = tuple(self._lengths.get(axis, 1) for axis in self._own + "C")
        self.whole = tuple(slice(0, length) for length in self.shape[:-1])

    def index(self, frame: int, region: Region, axes: str | None = None) -> Region:
        """Where a `region` of a frame lies in the array, or in one with some of its `axes` in another order."""
        place = (
            np.unravel_index(frame, [self._lengths[axis] for axis in self._others]) if self._others else ()
        )
        parts = {axis: slice(int(at), int(at) + 1) for axis, at in zip(self._others, place, strict=True)}
        parts |= dict(zip(self._own, region, strict=True))
        return tuple(parts.get(axis, slice(0, self._lengths.get(axis, 1))) for axis in axes or self._axes)

    def within(self, box: Region) -> Iterator[tuple[int, Region, Region]]:
        """The frames that a `box` with all the channels meets, each with its region and its place in the box."""
        parts = dict(zip(self._axes, box, strict=True))
        region, counts = (
            tuple(parts[axis] for axis in self._own),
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

    def to_frame(self, block: np.ndarray, axes: str | None = None) -> np.ndarray:
        """A view of what `index` selects, with a frame's axes. Those that the block lacks have length 1."""
        return rearranged(block, axes or self._axes, self._own + "C")

    def from_frame(self, pixels: np.ndarray, axes: str | None = None) -> np.ndarray:
        return rearranged(pixels, self._own + "C", axes or self._axes)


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
    """The spacing along each axis, from what a user gave as (Z, Y, X)."""
    if not isinstance(size, Sequence | np.ndarray) or len(size) != 3:
        raise InputError(f"the voxel size must be three numbers, for Z, Y and X; got {size!r}")
    for length in size:
        check_number("each side of the voxel size", length, zero=False)
    return dict(zip("ZYX", map(float, size), strict=True))
