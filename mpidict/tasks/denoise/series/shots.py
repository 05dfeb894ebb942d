"""Cutting a series into shots: runs of frames that predict each other, and so are denoised together."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mpidict.network.ranks import Ranks
from mpidict.tasks.denoise.blocks.frames import MOVING, STILL, Shot
from mpidict.tasks.denoise.blocks.tiling import Region
from mpidict.tasks.denoise.opening.arrays import NoisyArray
from mpidict.tasks.denoise.series.prediction import Detail, Prediction, finest_power, shows_motion

# Frames are compared in a window of at most this side, and volumes in a few slices of about as many pixels in all.
_WINDOW, _MOST_SLICES = 256, 4
# A shot has at least so many frames, unless the user has asked for one.
_FEWEST_FRAMES = 3
# Up to so many frames in a row may be corrupt without ending their shot.
_LONGEST_GAP = 2
# Slow motion, and noise that lingers from frame to frame, are looked for between frames that lie this far apart.
_FAR = 4
# Frames share their noise if the difference between neighbours shows less than this share of it, and they do so if
# that holds for this share of all neighbours.
_LEAST_FRESH_NOISE, _MOST_STALE_PAIRS = 0.6, 0.3


class _Step(NamedTuple):
    """From one frame to the `next`, and to one that is `far` ahead.

    `is_cut` says that nothing before the step predicts anything after it. `is_stale` says that the two frames share
    their noise, as after compression or averaging, so that it would pass for a part of the scene.
    """

    next: Prediction
    far: Prediction
    is_cut: bool
    is_stale: bool


def find_shots(array: NoisyArray, time: str, ranks: Ranks) -> tuple[Shot, ...]:
    """The shots of an `array` that has none yet, for a value of the option `time`. Collective over the `ranks`."""
    # Channels that are denoised separately still share their shots.
    array = replace(array, separates_channels=False)
    count = array.frames.times
    if time == "separate" or count < (2 if time == "joint" else _FEWEST_FRAMES):
        return ()
    own = ranks.raise_collectively(lambda: _measure_steps(array, range(count - 1)[ranks.share(count - 1)]))
    steps = [step for theirs in ranks.allgather(own) for step in theirs]
    cuts = [index + 1 for index, step in enumerate(steps) if step.is_cut and time == "auto"]
    shots = []
    for start, stop in itertools.pairwise([0, *cuts, count]):
        within = steps[start : stop - 1]
        near = sum((step.next for step in within), Prediction())
        far = sum((step.far for step in within[: max(0, len(within) + 1 - _FAR)]), Prediction())
        is_fresh = sum(step.is_stale for step in within) <= _MOST_STALE_PAIRS * len(within)
        if time == "joint" or (stop - start >= _FEWEST_FRAMES and near.is_good and is_fresh):
            moves = shows_motion(near, far, in_depth=bool(array.frames.geometry.across))
            # Holes are filled from patches around them, which the passes over a still scene do not look at.
            shots.append(Shot(start, stop, MOVING if moves or array.companions.mask else STILL))
    return tuple(shots)


def _measure_steps(array: NoisyArray, firsts: range) -> list[_Step]:
    if not firsts:
        return []
    count = array.frames.times
    planes = lru_cache(2 * _FAR)(_reader(array))
    detail = lru_cache(2 * _FAR)(lambda time: Detail(planes(time)))

    def predict(first: int, second: int) -> Prediction:
        return Prediction.between(detail(first), detail(second))

    def step(time: int) -> _Step:
        near = predict(time, time + 1)
        across = (
            (first, first + lag)
            for lag in range(2, _LONGEST_GAP + 2)
            for first in range(max(0, time + 1 - lag), min(time + 1, count - lag))
        )
        is_cut = near.is_poor and all(predict(*pair).is_poor for pair in across)
        far = predict(time, time + _FAR) if time + _FAR < count and not time % 2 else Prediction()
        other = time + _FAR if time + _FAR < count else max(time - _FAR, 0)
        own, fresh = _noise(planes(time)), _noise(planes(time + 1) - planes(time)) / 2
        # A still scene's finest texture looks like noise in one frame, but cancels between any two.
        distant = _noise(planes(other) - planes(time)) / 2 if other != time else own
        return _Step(near, far, is_cut, is_stale=fresh <= _LEAST_FRESH_NOISE * min(own, distant))

    return list(map(step, firsts))


def _noise(planes: np.ndarray) -> float:
    """A robust measure of the finest detail, in proportion to the variance of white noise."""
    roots = np.sqrt(finest_power(planes))
    finite = roots[np.isfinite(roots)]
    return float(finite.mean()) ** 2 if finite.size else 0.0


def _reader(array: NoisyArray) -> Callable[[int], np.ndarray]:
    """A function that gives some grey planes of the frame at a time, from where the middle frame shows the most."""
    *depth, height, width = array.frames.geometry.lengths
    slices = min(_MOST_SLICES, *depth, max(1, _WINDOW**2 // (height * width))) if depth else 1
    middle = [slice((length - slices) // 2, (length + slices) // 2) for length in depth]

    def read(time: int, region: Region) -> np.ndarray:
        block = array.source.values(array.frames.index(array.frames.number_at(time), region))
        values = array.frames.to_frame(np.abs(block) if block.dtype.kind == "c" else block, 0)
        return values.mean(axis=-1, dtype=float).reshape(-1, *values.shape[-3:-1])

    def windows(length: int) -> list[slice]:
        starts = np.linspace(0, max(0, length - _WINDOW), 3).astype(int)[[1, 0, 2]].tolist()
        return [slice(start, min(length, start + _WINDOW)) for start in dict.fromkeys(starts)]

    def scene(region: Region) -> float:
        found = Detail(read(array.frames.times // 2, region))
        return float(found.scene_share @ found.is_varied)

    regions = [(*middle, rows, columns) for rows in windows(height) for columns in windows(width)]
    chosen = max(regions, key=scene) if len(regions) > 1 else regions[0]
    return lambda time: read(time, chosen)
