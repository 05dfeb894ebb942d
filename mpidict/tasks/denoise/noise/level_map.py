"""Noise whose level changes with place or depth, as in parallel MRI or after a correction for shading.

The image is cut into a grid of boxes. The level is measured in the weak-texture patches of each box, and a smooth map
is fitted to those by local linear regression. `python -m benchmarks.fit_noise constants` fits the constants.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Shape
from mpidict.tasks.denoise.noise.level_function import TEXTURED_SLOPE, Evidence
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.weak_texture import Bands

_PATCHES_IN_A_BOX, _FEWEST_BOXES = 90, 6
# This share of the patches in a box counts as having weak texture.
WEAK_SHARE_OF_A_BOX = 0.35
# The regression's Gaussian window has this standard deviation, in boxes.
BANDWIDTH = 0.6
# A map is used only if its variances span at least this factor.
LEAST_VARIANCE_RATIO = 1.8
# A map is used only if it predicts the level of a box from the others with at most this share of a constant's error.
MOST_RELATIVE_MISFIT = 0.6
# A map follows texture if the spectrum is this many times as steep where the map is high as where it is low.
TEXTURE_SLOPE_RATIO = 1.4
# A box with less than this share of the variance of the noisier boxes lies where there is no noise.
_NOISELESS_SHARE = 0.01


@dataclass(frozen=True)
class LevelMap:
    """A factor on the noise's standard deviation at each place of an image of `shape`, which has no channel axis.

    `log_factors` are given on a regular grid that reaches from the image's first pixel to its last. A map
    with fewer axes than a shot is the same at all its times.
    """

    shape: list[int]
    log_factors: list

    def over(self, origin: Sequence[int], extent: Shape) -> np.ndarray:
        """The factors of all the pixels in a box."""
        logs = np.array(self.log_factors, np.float32)
        for axis, (start, length) in enumerate(zip(origin[-logs.ndim :], extent[-logs.ndim :], strict=True)):
            weights = self._weights(axis, np.arange(start, start + length)).astype(np.float32)
            logs = np.moveaxis(np.moveaxis(logs, axis, -1) @ weights.T, -1, axis)
        return np.broadcast_to(np.exp(logs), extent)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The factors at `places`, which are given as (count, axes)."""
        places = places[:, -len(self.shape) :]
        logs = np.tensordot(self._weights(0, places[:, 0]), self.log_factors, 1)
        for axis in range(1, len(self.shape)):
            logs = np.einsum("ng,ng...->n...", self._weights(axis, places[:, axis]), logs)
        return np.exp(logs)

    def along_last(self, count: int) -> "LevelMap":
        """The mean of the map over all but its last `count` axes."""
        logs = np.mean(self.log_factors, axis=tuple(range(len(self.shape) - count)))
        return LevelMap(self.shape[-count:], logs.tolist())

    def _weights(self, axis: int, positions: np.ndarray) -> np.ndarray:
        nodes = np.shape(self.log_factors)[axis]
        return interpolation_weights(positions * (nodes - 1) / max(1, self.shape[axis] - 1), nodes)


def interpolation_weights(positions: np.ndarray, nodes: int) -> np.ndarray:
    """The matrix that interpolates linearly from values at 0, 1, … `nodes` − 1 to the `positions`."""
    return np.maximum(0, 1 - np.abs(np.clip(positions, 0, nodes - 1)[:, None] - np.arange(nodes)))


@dataclass(frozen=True)
class MapFit:
    """A `level_map` if one is called for. A misfit is the typical error in the logarithm of a box's variance."""

    level_map: LevelMap | None = None
    misfit: float = math.inf
    constant_misfit: float = math.inf


def fit_level_map(patches: Patches, bands: Bands, evidence: Evidence, shape: Shape) -> MapFit:
    """Fit a map to the `bands` of the `patches` of an image of `shape`.

    In a shot it changes with time only if the level clearly does, since it is then coarser in space.
    """
    fit = _fit(patches, bands, evidence, shape)
    if patches.later is None:
        return fit
    if fit.level_map:
        logs = np.array(fit.level_map.log_factors)
        if 2 * np.ptp(logs.reshape(len(logs), -1).mean(axis=1)) > math.log(LEAST_VARIANCE_RATIO):
            return fit
    return _fit(replace(patches, centres=patches.centres[:, 1:]), bands, evidence, shape[1:])


def _fit(patches: Patches, bands: Bands, evidence: Evidence, shape: Shape) -> MapFit:
    among = bands.varied
    counts = _box_counts(patches.centres[among], len(among) // _PATCHES_IN_A_BOX)
    if counts.prod() < _FEWEST_BOXES:
        return MapFit()
    low, span = patches.centres[among].min(axis=0), np.ptp(patches.centres[among], axis=0) + 1
    in_boxes = (patches.centres - low + 0.5) / span * counts
    boxes = np.ravel_multi_index(tuple(in_boxes[among].astype(int).T), counts.tolist())
    places, logs, slopes = _measure_boxes(bands, among, boxes, in_boxes, evidence)
    if len(logs) < max(2 * _FEWEST_BOXES, len(np.unique(boxes))):
        return MapFit()
    # Texture can only raise a level, so boxes that stand above the first fit count less in the second.
    spread = float(np.mean(np.abs(logs - np.median(logs))))
    excess = logs - _local_linear(places, logs, np.ones(len(logs)), places, leave_out=True)
    weights = 1 / (1 + (np.maximum(excess, 0) / (2 * np.median(np.abs(excess)) or 1)) ** 2)
    predicted = _local_linear(places, logs, weights, places, leave_out=True)
    misfit, (least, most) = float(np.mean(np.abs(logs - predicted))), np.percentile(predicted, [2, 98])
    if most - least < math.log(LEAST_VARIANCE_RATIO) or misfit > MOST_RELATIVE_MISFIT * spread:
        return MapFit(None, spread, spread)
    # The middle band is used for correlated noise, which also steepens the spectrum where it is stronger.
    if evidence is not Evidence.MIDDLE_BAND and _follows_texture(predicted, slopes):
        return MapFit(None, spread, spread)
    nodes = np.where(counts > 1, np.minimum(2 * counts + 1, shape), 1)
    pixels = np.meshgrid(
        *(np.linspace(0, n - 1, k) for n, k in zip(shape, nodes, strict=True)), indexing="ij"
    )
    grid = (np.stack(pixels, axis=-1).reshape(-1, len(shape)) - low + 0.5) / span * counts
    fitted = _local_linear(places, logs, weights, np.clip(grid, 0, counts), leave_out=False)
    margin = 0.1 * (most - least)
    log_factors = (np.clip(fitted, least - margin, most + margin) - np.median(predicted)) / 2
    return MapFit(LevelMap(list(shape), log_factors.reshape(nodes).round(4).tolist()), misfit, spread)


def _follows_texture(levels: np.ndarray, slopes: np.ndarray) -> bool:
    """Whether the boxes with the highest `levels` owe them to the scene.

    More white noise flattens the spectrum of a box, whereas more texture steepens it.
    """
    lowest, _, highest = np.array_split(slopes[np.argsort(levels, kind="stable")], 3)
    return bool(np.median(highest) > TEXTURE_SLOPE_RATIO * np.median(lowest))


def _box_counts(centres: np.ndarray, most: int) -> np.ndarray:
    """How many boxes to cut along each axis. A volume's depth gets as many as its width, if it has the slices."""
    counts = np.ones(centres.shape[1], int)
    if not len(centres):
        return counts
    distinct = np.array([len(np.unique(along)) for along in centres.T])
    lengths = np.ptp(centres, axis=0) + 1
    lengths[:-2] = np.maximum(lengths[:-2], lengths[-2:].min())
    while (open_axes := np.flatnonzero(distinct >= 2 * (counts + 1))).size:
        axis = open_axes[np.argmax((lengths / counts)[open_axes])]
        if counts.prod() // counts[axis] * (counts[axis] + 1) > most:
            break
        counts[axis] += 1
    return counts


def _measure_boxes(
    bands: Bands, among: np.ndarray, boxes: np.ndarray, places: np.ndarray, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place, the logarithm of the variance, and the slope in each half of a box that shows noise.

    The slope is the power of the middle band over that of the fine band. The halves are the darker and the brighter.
    Measuring the halves apart is what tells noise that follows the place from noise that follows the intensity.
    """
    in_middle = evidence is Evidence.MIDDLE_BAND
    power, texture = (bands.middle, bands.coarse) if in_middle else (bands.fine, bands.coarse + bands.middle)
    halves = 2 * boxes + (_ranks_within(boxes, bands.means[among]) >= 0.5)
    is_weak, is_smooth = (
        _ranks_within(halves, by[among]) < WEAK_SHARE_OF_A_BOX for by in (texture, bands.coarse)
    )

    def sums(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.bincount(halves, values[among] * chosen, 2 * boxes.max() + 2)

    counts = np.maximum(sums(np.ones(len(power)), is_weak), 1)
    variances = sums(power, is_weak) / counts
    usable = (variances > 0) & (np.bincount(boxes).repeat(2) >= _PATCHES_IN_A_BOX // 3)
    middle, fine = sums(bands.middle, is_smooth), sums(bands.fine, is_smooth)
    slopes = np.divide(middle, fine, out=np.full(len(fine), np.inf), where=fine > 0)
    if evidence is Evidence.WHITE_PATCHES:
        usable &= slopes < TEXTURED_SLOPE
    if usable.any():
        usable &= variances > _NOISELESS_SHARE * np.percentile(variances[usable], 90)
    centres = np.column_stack([sums(along, is_weak) / counts for along in places.T])
    return centres[usable], np.log(variances[usable]), slopes[usable]


def _ranks_within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of the `values`, the share of those in its group that come before it in rising order."""
    order, sizes = np.lexsort((values, groups)), np.bincount(groups)
    ranks = np.empty(len(order))
    ranks[order] = np.arange(len(order))
    return (ranks - (np.cumsum(sizes) - sizes)[groups]) / sizes[groups]


def _local_linear(
    places: np.ndarray, values: np.ndarray, weights: np.ndarray, wanted: np.ndarray, leave_out: bool
) -> np.ndarray:
    """The regression of `values` at the `wanted` places. With `leave_out`, each of the `places` ignores itself."""
    offsets = places - wanted[:, None]
    squares = np.vecdot(offsets, offsets)
    if leave_out:
        np.fill_diagonal(squares, np.inf)
    window = weights * np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * BANDWIDTH**2))
    window /= window.sum(axis=1, keepdims=True)
    design = np.concatenate([np.ones((*squares.shape, 1)), offsets], axis=2)
    weighted = np.swapaxes(design * window[..., None], 1, 2)
    # The ridge keeps the slopes small where the boxes around do not determine them.
    ridge = np.diag([0, *[0.05 * BANDWIDTH**2] * places.shape[1]])
    return np.linalg.solve(weighted @ design + ridge, weighted @ values[:, None])[:, 0, 0]
