"""The shapes that things are sought with. Each is a set of points under a Gaussian blur.

A blob is one point, and a disc, a ring or a line is several. So one blurred copy of the data serves a whole family of
shapes, and each of those costs only a sum over its points.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Shape

# A shape lies within this many pixels of its centre, by the number of axes.
REACH = {2: 12, 3: 8}
# The standard deviations of the blobs, in pixels.
_BLOB_WIDTHS = (0.0, 0.7, 1.1, 1.7, 2.6, 4.0)
# The standard deviation of the blur of discs, rings and thin lines.
_THIN = 0.7
_DISC_RADII = {2: (2.3, 3.2, 4.2, 5.5), 3: (2.3, 3.4)}
_RING_RADII = {2: (3.0, 4.0, 5.0, 6.0, 7.0, 8.2), 3: (3.0, 4.0, 5.0, 6.0)}
# Each kind of line has a width and a half length in pixels, and an angle between its neighbouring directions.
_LINES = {
    2: ((_THIN, 4.0, math.pi / 8), (_THIN, 9.0, math.pi / 16), (1.7, 4.0, math.pi / 4)),
    3: ((_THIN, 6.0, math.pi / 12),),
}
# A blur ends at this many standard deviations.
_TRUNCATION = 2.7
# Values under this share of a footprint's peak are left out.
_NEGLIGIBLE = 0.02
# A footprint's surroundings begin where it falls under this share of its peak.
_EDGE = 0.08
# About the most pixels at which the surroundings are sampled.
_MOST_AROUND = 96


def gaussian(width: float, reach: int) -> np.ndarray:
    """The taps of a blur along one axis, with a length of 1."""
    radius = min(reach, math.ceil(_TRUNCATION * width))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (width or 1)) ** 2)
    return (taps / np.linalg.norm(taps)).astype(np.float32)


def blur_matrix(taps: np.ndarray, length: int) -> np.ndarray:
    """The matrix that filters a line of that `length`, with zeros beyond its ends."""
    lags = np.subtract.outer(np.arange(length), np.arange(length)) + len(taps) // 2
    return np.where((lags >= 0) & (lags < len(taps)), taps[lags.clip(0, len(taps) - 1)], 0)


def along_axes(values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """A small array, with one of the `matrices` applied along each of its last axes."""
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        values = (values.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
    return values


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's basis of the `rows`, without any that adds next to nothing to those before it."""
    basis: list[np.ndarray] = []
    for row in rows:
        rest = row - sum((one @ row) * one for one in basis)
        if rest @ rest > _NEGLIGIBLE * (row @ row):
            basis.append(rest / np.sqrt(rest @ rest))
    return np.array(basis, np.float32)


def box_offsets(shape: Shape) -> np.ndarray:
    """The offset of each pixel of a box from its centre, as (*shape, axes)."""
    return np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2


@dataclass(frozen=True, eq=False)
class Footprint:
    """What a thing looks like in one frame: its `values` in a box about its centre, with a length of 1.

    They are the blur of its `points`, which are offsets from the centre, times `scale`. At each place, `choices`
    footprints of its kind are tried.
    """

    values: np.ndarray
    points: np.ndarray
    scale: float
    choices: int

    @cached_property
    def area(self) -> float:
        """The number of pixels that it covers, in effect."""
        return float(1 / np.sum(self.values**4))

    @cached_property
    def support(self) -> np.ndarray:
        return self.values > _NEGLIGIBLE * self.values.max()

    @cached_property
    def core(self) -> np.ndarray:
        """True where it has over half its peak, in the flattened box."""
        return self.values.ravel() > self.values.max() / 2

    @cached_property
    def surroundings(self) -> np.ndarray:
        """The offsets of some pixels that lie within two pixels beyond its edge."""
        inner = self.values > _EDGE * self.values.max()
        near = (
            along_axes(inner.astype(np.float32), [blur_matrix(np.ones(5), side) for side in inner.shape]) > 0
        )
        around = box_offsets(inner.shape)[near & ~inner]
        return around[:: 1 + len(around) // _MOST_AROUND]

    @cached_property
    def trend(self) -> np.ndarray:
        """The terms of a smooth background at each pixel of the `surroundings`. The first is its level.

        The others are zero on the footprint's average. They are slopes and curvatures, but for the curvature that is
        the same in all directions, which around a round thing could not be told from the level.
        """

        def terms(offsets: np.ndarray) -> np.ndarray:
            rows, columns = np.triu_indices(offsets.shape[1])
            squares = (offsets[:, rows] * offsets[:, columns]).astype(float)
            if self.choices == 1:
                squares[:, rows == columns] -= squares[:, rows == columns].mean(axis=1, keepdims=True)
            return np.column_stack([offsets, squares])

        weights = self.values[self.support]
        means = weights @ terms(box_offsets(self.values.shape)[self.support]) / weights.sum()
        return np.column_stack([np.ones(len(self.surroundings)), terms(self.surroundings) - means])

    @cached_property
    def fit(self) -> np.ndarray:
        """The weights of each pixel of the `surroundings` in the least-squares fit of each term of the `trend`."""
        return np.linalg.pinv(self.trend).T

    @cached_property
    def basis(self) -> np.ndarray:
        """An orthonormal basis of flattened boxes, whose first row is the footprint.

        The other rows span its small changes. With one for each axis it moves. With the rest it may stretch, turn,
        and get a sharper or a softer edge.
        """
        values, offsets = self.values, box_offsets(self.values.shape)
        if self.support.sum() == 1:
            return values.reshape(1, -1)
        axes = [axis for axis, side in enumerate(values.shape) if side > 1]
        slopes = [np.gradient(values, axis=axis) for axis in axes]
        stretches = [slope * offsets[..., axis] for slope in slopes for axis in axes]
        softer = along_axes(values, [blur_matrix(gaussian(1.0, side), side) for side in values.shape])
        return orthonormal(np.array([one.ravel() for one in (values, *slopes, *stretches, softer)]))

    @cached_property
    def trimmed(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of the flattened box at which the `basis` is not negligible, and the basis on those."""
        sizes = np.linalg.norm(self.basis, axis=0)
        pixels = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
        return pixels, np.ascontiguousarray(self.basis[:, pixels])


@dataclass(frozen=True, eq=False)
class Family:
    """The `footprints` that share a blur with these `taps` along each axis. Small ones are under 6 pixels wide."""

    taps: list[np.ndarray]
    footprints: list[Footprint]
    is_small: bool


@lru_cache(maxsize=8)
def families(reach: Shape, with_thin: bool) -> list[Family]:
    """The compact shapes, and rings and lines if `with_thin`, in boxes that have this `reach` along each axis."""
    axes, box = len(reach), tuple(2 * one + 1 for one in reach)
    grid = box_offsets(box).reshape(-1, axes)
    radii, found = np.linalg.norm(grid, axis=1), []

    def add(
        widths: Sequence[float], shapes: list[np.ndarray], choices: int = 1, is_small: bool = False
    ) -> None:
        taps = list(map(gaussian, widths, reach))
        room, footprints = np.array(reach) - [len(one) // 2 for one in taps], []
        matrices = list(map(blur_matrix, taps, box))
        for points in (one[(np.abs(one) <= room).all(axis=1)] for one in shapes):
            if len(points):
                marks = np.zeros(box, np.float32)
                marks[*(points + reach).T] = 1
                values = along_axes(marks, matrices)
                scale = float(1 / np.linalg.norm(values))
                footprints.append(Footprint(np.ascontiguousarray(values * scale), points, scale, choices))
        if footprints:
            found.append(Family(taps, footprints, is_small))

    for width in _BLOB_WIDTHS:
        # Across slices a blob may be thinner, where they lie far apart, or longer, as a microscope's focus is.
        for across in itertools.product(sorted({width / 3, width, 2 * width}), repeat=axes - 2):
            if max(across, default=0) <= _BLOB_WIDTHS[-1]:
                add((*across, width, width), [grid[radii == 0]], is_small=max(*across, width, 0) < 1.5)
    add((_THIN,) * axes, [grid[radii <= radius] for radius in _DISC_RADII[axes]])
    if not with_thin:
        return found
    rings = [grid[np.abs(radii - radius) < 0.5] for radius in _RING_RADII[axes]]
    add((_THIN,) * axes, rings, len(rings))
    for width, half_length, angle in _LINES[axes]:
        lines = [_line(direction, half_length) for direction in _directions(axes, angle)]
        add((width,) * axes, lines, len(lines), is_small=width == _THIN)
    return found


def _line(direction: np.ndarray, half_length: float) -> np.ndarray:
    """One pixel for each step along the axis that is nearest the `direction`."""
    longest = np.abs(direction).max()
    steps = round(half_length * longest)
    return np.rint(np.outer(np.arange(-steps, steps + 1), direction / longest)).astype(int)


def _directions(axes: int, angle: float) -> list[np.ndarray]:
    """Unit vectors about that `angle` apart, with one of each opposite pair."""
    directions = []
    for tilt in np.arange(round(math.pi / 2 / angle) + 1 if axes == 3 else 1) * angle:
        turn = 2 * math.pi if tilt else math.pi
        count = max(1, round(turn * math.cos(tilt) / angle))
        for bearing in np.arange(count) * turn / count:
            in_plane = math.cos(tilt) * np.array([math.sin(bearing), math.cos(bearing)])
            directions.append(np.append(math.sin(tilt), in_plane)[-axes:])
    return directions
