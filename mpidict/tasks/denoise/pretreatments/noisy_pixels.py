"""Pixels that each have a level of noise of their own, as those of an sCMOS camera do."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.levelling import Levelling
from mpidict.tasks.denoise.noise.transform import Tile, Transform
from mpidict.tasks.denoise.opening.inputs import FrameFacts

# They are looked for in still movies with at least so many frames, rows and columns.
_FEWEST = (32, 16, 16)
# A step from frame to frame of over this many times a pixel's mean step is an event, and does not count as noise.
_EVENT = 4.5
# A movie has noisy pixels if this share of them clearly has more noise than its neighbours, in both its halves.
_LEAST_SHARE = 0.003
# Two variances clearly differ if their logarithms do by this much, over the square root of the number of frames.
_CLEAR = 6.0
# Independent pixels mostly have less than this correlation, over the square root of the number of frames.
_CHANCE_CORRELATION = 2.5
# A pixel's noise is not measured if over this share of its steps is zero, as among few photons or saturated pixels.
_MOST_ZEROS = 0.5


@dataclass(frozen=True)
class NoisyPixels(Levelling):
    """Each pixel's noise is measured in its own steps from frame to frame, and brought to a `typical` variance."""

    name = "noisy pixels"
    typical: float

    @classmethod
    def found(cls, values: np.ndarray, facts: FrameFacts) -> list[Transform]:
        if not facts.geometry.is_still_movie(_FEWEST):
            return []
        is_noisy = np.logical_and(*map(_stands_out, np.array_split(values, 2))) & _is_independent(values)
        return [cls(float(np.nanmedian(_variances(values))))] if is_noisy.mean() > _LEAST_SHARE else []

    def gains(self, tile: Tile) -> np.ndarray:
        assert tile.pixels.guess is not None
        return np.sqrt(np.nan_to_num(_variances(tile.pixels.guess) / self.typical, nan=1))

    def describe(self, phrases: list[str]) -> list[str]:
        return [*phrases, "with a level for each pixel"]


def _variances(movie: np.ndarray) -> np.ndarray:
    """The variance of each pixel's steps, or NaN where it cannot be measured."""
    steps = np.abs(np.diff(movie.astype(float), axis=0))
    variances = np.mean(steps**2, axis=0, where=steps <= _EVENT * steps.mean(axis=0))
    return np.where(np.mean(steps == 0, axis=0) < _MOST_ZEROS, variances, np.nan)


def _is_independent(movie: np.ndarray) -> np.ndarray:
    """Whether each pixel's steps are uncorrelated with its neighbours'. Those at a moving edge are not."""
    steps = np.diff(movie.astype(float), axis=0)
    steps /= np.linalg.norm(steps, axis=0) + 1e-30
    likeness = [np.sum(steps * np.roll(steps, shift, axis), axis=0) for axis in (1, 2) for shift in (-1, 1)]
    return np.abs(likeness).max(axis=0) < _CHANCE_CORRELATION / np.sqrt(len(steps))


def _stands_out(movie: np.ndarray) -> np.ndarray:
    """Whether each pixel clearly has more noise than its neighbours, beyond that of any further photons."""
    from scipy.ndimage import median_filter

    variances, means = np.nan_to_num(_variances(movie)), movie.mean(axis=0)
    around, brightness = (median_filter(one, (3, 3, 1), mode="mirror") for one in (variances, means))
    slope = max(0.0, np.mean((means - means.mean()) * variances) / (means.var() or 1))
    expected = around + slope * np.maximum(means - brightness, 0)
    return (around > 0) & (variances > np.exp(_CLEAR / np.sqrt(len(movie))) * expected)
