"""How an array with named axes falls into frames."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpidict.errors import InputError, check_number
from mpidict.formats.arrays.source import are_axes, rearranged
from mpidict.tasks.denoise.blocks.tiling import Region, Shape, TileSize, series_tile_size, tile_side, within

# Slices count as thick along Y or X if they are this many times as thick there as along Z.
_CLEARLY_THICKER = 1.25
# Times that lie at most this far apart are read at once, with those between them.
_LONGEST_SKIP = 16
# In one kind of scene things move from frame to frame. In the other they stand still, and their brightness changes.
MOVING, STILL = "moving", "still"


class Shot(NamedTuple):
    """Every `step`-th time from `start` up to `stop`. They are denoised together as that kind of `scene`.

    Each of the `repeats` among them is a copy of the one before, and gets that one's result.
    """

    start: int
    stop: int
    scene: str | None
    step: int = 1
    repeats: Sequence[int] = ()

    @property
    def times(self) -> np.ndarray:
        """The times that are denoised."""
        return np.setdiff1d(np.arange(self.start, self.stop, self.step), self.repeats, assume_unique=True)

    def sources(self, times: Sequence[int]) -> np.ndarray:
        """For each of these `times` of the shot, the number of the denoised one whose result it gets."""
        return self.times.searchsorted(times, "right") - 1

    @property
    def length(self) -> int:
        return len(range(self.start, self.stop, self.step)) - len(self.repeats)


# The shots of each series of a run, under the numbers of its file and its image, as in "0/0".
Shots = dict[str, tuple[Shot, ...]]


@dataclass(frozen=True)
class Geometry:
    """The named `axes` along which a frame's patches extend, and the frame's `lengths` along them.

    The last two axes make up the plane of a slice. In a volume the axis before them runs across the slices, which lie
    `elongation` times as far apart as the pixels within one. A shot has T before all those, and a kind of `scene`.
    """

    axes: str
    lengths: Shape
    elongation: float = 1.0
    scene: str | None = None

    @classmethod
    def of(cls, axes: str, shape: Shape, spacing: dict[str, float]) -> "Geometry":
        """The geometry of an array's frames. The axis of the thickest slices comes first, or else Z."""
        lengths, depth = dict(zip(axes, shape, strict=True)), "Z"
        if lengths.get("Z", 1) == 1:
            return cls("YX", (lengths["Y"], lengths["X"]))
        is_known = all(spacing.get(axis, 0) > 0 for axis in "ZYX")
        if is_known and min(lengths["Y"], lengths["X"]) > 1:
            thickest = max("ZYX", key=spacing.__getitem__)
            depth = thickest if spacing[thickest] > _CLEARLY_THICKER * spacing["Z"] else "Z"
        plane = "ZYX".replace(depth, "")
        elongation = spacing[depth] / math.sqrt(spacing[plane[0]] * spacing[plane[1]]) if is_known else 1.0
        return cls(depth + plane, tuple(lengths[axis] for axis in depth + plane), elongation)

    @property
    def space(self) -> "Geometry":
        """The geometry of a single time."""
        return Geometry(self.axes[1:], self.lengths[1:], self.elongation) if self.scene else self

    def of_shot(self, shot: Shot) -> "Geometry":
        if not shot.scene:
            return self
        return replace(self, axes="T" + self.axes, lengths=(shot.length, *self.lengths), scene=shot.scene)

    def tile_size(self, channels: int) -> TileSize:
        shape = (*self.lengths, channels)
        return series_tile_size(shape, self.scene == STILL) if self.scene else TileSize(tile_side(shape))

    @property
    def across(self) -> str:
        """The axes that run across the slices, or through time. An image has none."""
        return self.axes[:-2]

    def is_still_movie(self, fewest: Shape) -> bool:
        """Whether this is a still shot of images, with at least so many times, rows and columns."""
        return self.scene == STILL and len(self.axes) == 3 and bool(np.less_equal(fewest, self.lengths).all())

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
    """A frame is what is denoised as one: an image, a volume, or a shot of either. Its channels come last.

    An array has a frame for each index of the `axes` that are neither in space nor C, except that each of the `shots`
    stands for several indices along T. If it `separates_channels`, it has a frame for each index along C too.

    Attributes
    ----------
    count, times : the number of frames, and the length along T.
    geometry, channels : those of a frame at a single time.
    """

    def __init__(
        self,
        axes: str,
        shape: Shape,
        geometry: Geometry,
        shots: Sequence[Shot] = (),
        separates_channels: bool = False,
    ) -> None:
        self._axes, self._lengths, self.geometry = axes, dict(zip(axes, shape, strict=True)), geometry
        self.shape = shape
        self.times, self.channels = (
            self._lengths.get("T", 1),
            1 if separates_channels else self._lengths.get("C", 1),
        )
        in_shots = {time for shot in shots for time in range(shot.start, shot.stop, shot.step)}
        alone = [Shot(time, time + 1, None) for time in range(self.times) if time not in in_shots]
        self._spans, self._span_at = sorted([*shots, *alone]), np.empty(self.times, int)
        for number, span in enumerate(self._spans):
            self._span_at[span.start : span.stop : span.step] = number
        others = (axis for axis in axes if axis not in geometry.axes + "C" * (not separates_channels))
        self._counts = {axis: len(self._spans) if axis == "T" else self._lengths[axis] for axis in others}
        self.count = math.prod(self._counts.values())

    def _place(self, frame: int) -> dict[str, int]:
        indices = np.unravel_index(frame, list(self._counts.values())) if self._counts else ()
        return dict(zip(self._counts, map(int, indices), strict=True))

    def _number(self, place: dict[str, int]) -> int:
        indices = [place.get(axis, 0) for axis in self._counts]
        return int(np.ravel_multi_index(indices, list(self._counts.values()))) if indices else 0

    def number_at(self, time: int) -> int:
        """The first frame that has this `time` in it."""
        return self._number({"T": int(self._span_at[time])})

    def channel(self, frame: int) -> int | None:
        """The channel that a frame shows, or None if it has them all."""
        return self._place(frame).get("C")

    def span(self, frame: int) -> Shot:
        """The times of a frame. One that is denoised alone has no kind of scene."""
        return self._spans[self._place(frame).get("T", 0)]

    def pages(self, frame: int) -> list[tuple[int, int]]:
        """For each time that a frame gives: the number of its frame if there were no shots, and its `Shot.sources`."""
        span, place = self.span(frame), self._place(frame)
        times = range(span.start, span.stop, span.step)
        numbers = np.zeros(len(times), int)
        for axis in self._counts:
            numbers = numbers * self._lengths[axis] + (np.array(times) if axis == "T" else place[axis])
        return list(zip(numbers.tolist(), span.sources(times).tolist(), strict=True))

    def geometry_of(self, frame: int) -> Geometry:
        return self.geometry.of_shot(self.span(frame))

    def whole(self, frame: int) -> Region:
        return tuple(slice(0, length) for length in self.geometry_of(frame).lengths)

    def read(
        self, read: Callable[[Region], np.ndarray], frame: int, region: Region, axes: str | None = None
    ) -> np.ndarray:
        """A `region` of a frame, from a function that can `read` boxes of the array or of one with some of its `axes`.

        The result has the frame's axes. Those that the array lacks have length 1.
        """
        axes, span, own = axes or self._axes, self.span(frame), self.geometry_of(frame).axes
        parts = {axis: slice(at, at + 1) for axis, at in self._place(frame).items()}
        parts |= dict(zip(own, region, strict=True))

        def at(times: np.ndarray) -> np.ndarray:
            box = parts | {"T": slice(int(times[0]), int(times[-1]) + 1)}
            block = read(tuple(box.get(axis, slice(0, self._lengths.get(axis, 1))) for axis in axes))
            is_thinned = "T" in axes and times[-1] - times[0] >= len(times)
            return block.take(times - times[0], axes.index("T")) if is_thinned else block

        times = span.times[parts["T"]] if span.scene and "T" in axes else np.array([span.start])
        runs = list(map(at, np.split(times, np.flatnonzero(np.diff(times) > _LONGEST_SKIP) + 1)))
        block = np.concatenate(runs, axes.index("T")) if runs[1:] else runs[0]
        return rearranged(block, axes, own + "C")

    def within(self, box: Region) -> list[int]:
        """The frames that a `box` meets."""
        parts = dict(zip(self._axes, box, strict=True))
        ranges = {axis: list(range(parts[axis].start, parts[axis].stop)) for axis in self._counts}
        ranges["T"] = np.unique(self._span_at[parts.get("T", slice(1))]).tolist()
        return [
            self._number(dict(zip(ranges, one, strict=True))) for one in itertools.product(*ranges.values())
        ]

    def put(self, block: np.ndarray, box: Region, frame: int, pixels: Callable[[Region], np.ndarray]) -> None:
        """Fill a frame's part of the `block`, which holds a `box` with all the channels, with its `pixels` there."""
        parts, span, own = (
            dict(zip(self._axes, box, strict=True)),
            self.span(frame),
            self.geometry_of(frame).axes,
        )
        shared = parts | {axis: slice(at, at + 1) for axis, at in self._place(frame).items()}
        wanted = parts.get("T", slice(0, 1))
        times = range(span.start, span.stop, span.step)
        times = times[bisect_left(times, wanted.start) : bisect_left(times, wanted.stop)]
        region = tuple(parts[axis] for axis in self.geometry.axes)
        if span.scene:
            sources = span.sources(times)
            values = pixels((slice(int(sources[0]), int(sources[-1]) + 1), *region))
            values = values if len(values) == len(times) else values[sources - sources[0]]
        else:
            values = pixels(region)
        shared["T"] = slice(times[0], times[-1] + 1)
        steps = tuple(slice(None, None, span.step if axis == "T" else 1) for axis in self._axes)
        target = block[within(tuple(shared[axis] for axis in self._axes), box)][steps]
        target[...] = rearranged(values, own + "C", self._axes)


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
