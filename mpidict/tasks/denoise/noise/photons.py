"""Counts of a few photons a pixel, whose noise no transform can make Gaussian.

Anscombe's root has a standard deviation of 1 only from about two photons on: it is 0.20, 0.34 and 0.56 at 0.03, 0.1 and
0.3 photons. `PhotonCounts` divides by that, and `pooled` removes the detail that rests on too few photons.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpidict.tasks.denoise.noise.levelling import local_mean
from mpidict.tasks.denoise.noise.stabilizing import VarianceCurve, poisson_chances
from mpidict.tasks.denoise.noise.transform import Tile, Transform

# Plain counts are few if a typical pixel has less than this many photons.
_FEW_COUNTS = 6
# Counts with read noise are few if a typical pixel has less than the variance of this many photons.
_FEW_NOISY_COUNTS = 1
# The noise is taken for this many times as strong as it is, since its upper tail is longer than a Gaussian's.
_TAIL_MARGIN = 1.25
# Images and volumes take a lone photon for a point of the scene unless the noise is taken to be at least this strong.
_LEAST_LEVEL = 0.55
# A shot compares each place with itself at other times, and so bears this lower level.
_LEAST_LEVEL_IN_SHOTS = 0.1
# Detail of any size is halved where an area of that size holds this many photons.
_ENOUGH_PHOTONS = 10.0
# These are the sizes at which photons are pooled, in pixels or voxels.
_POOLS = (28, 70, 170, 400, 900)


@dataclass(frozen=True)
class PhotonCounts(Transform):
    """Brings the stabilized noise of few photons to unit variance, by the mean count around each pixel.

    Attributes
    ----------
    channels, gains, offsets : each of these channels has the value offset + gain × photons. The variance of any read
        noise counts as more photons.
    zeros : the offsets, once they are stabilized.
    least : no noise is taken to be weaker than this.
    """

    name = "photons"
    channels: list[int]
    gains: list[float]
    offsets: list[float]
    zeros: list[float]
    least: float

    @classmethod
    def among(cls, curves: list[VarianceCurve], sigma: float, is_shot: bool) -> "PhotonCounts | None":
        """The channels whose `curves` are those of photons, if a typical pixel with that `sigma` has only a few."""
        channels, gains, offsets, zeros = [], [], [], []
        for channel, curve in enumerate(curves):
            gain, intercept = curve.line or (0, 0)
            if sigma**2 < (_FEW_COUNTS if curve.is_of_counts else _FEW_NOISY_COUNTS) * gain**2:
                channels.append(channel)
                gains.append(gain)
                offsets.append(-intercept / gain)
                zeros.append(curve.stabilizer.forward(np.array(offsets[-1:])).item())
        least = _LEAST_LEVEL_IN_SHOTS if is_shot else _LEAST_LEVEL
        return cls(channels, gains, offsets, zeros, least) if channels else None

    def photons(self, values: np.ndarray) -> np.ndarray:
        """The photons in each pixel of `values`, summed over the channels."""
        return (values[..., self.channels] - self.offsets) @ np.reciprocal(self.gains)

    def forward(self, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        background, levels, stretched = self._local(noisy)
        values = noisy.copy()
        values[..., self.channels] = stretched + (noisy[..., self.channels] - background) / levels
        return values

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        background, levels, stretched = self._local(noisy)
        estimate[..., self.channels] = background + (estimate[..., self.channels] - stretched) * levels
        return estimate

    def _local(self, noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The background, the noise's level, and the background on the scale to which that level brings the detail."""
        background = local_mean(noisy[..., self.channels])
        means, deviations = _moments_of_roots()
        levels = np.minimum(np.hypot(_TAIL_MARGIN * deviations, self.least), 1)
        stretch = np.cumsum(np.diff(means, prepend=0) * (1 / levels - 1))
        above = background - self.zeros
        return background, np.interp(above, means, levels), background + np.interp(above, means, stretch)


@cache
def _moments_of_roots() -> tuple[np.ndarray, np.ndarray]:
    """The mean of Anscombe's root above that of no photon, and its standard deviation, at rising rates."""
    chances = poisson_chances(np.geomspace(1e-4, _FEW_COUNTS, 120))
    roots = 2 * (np.sqrt(np.arange(chances.shape[1]) + 3 / 8) - math.sqrt(3 / 8))
    means = chances @ roots
    return means, np.sqrt(chances @ roots**2 - means**2)


def pooled(estimate: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """The `estimate`, whose channels come first, smoothed at each place until it rests on enough of the `photons`.

    This is adaptive smoothing, as in X-ray astronomy. A place that has enough photons at one size takes no part at the
    larger ones, so that a bright thing gets no halo.
    """
    from scipy.ndimage import gaussian_filter

    def smoothed(values: np.ndarray, pool: int) -> np.ndarray:
        width = pool ** (1 / photons.ndim) / (2 * math.sqrt(math.pi))
        return gaussian_filter(values, width, truncate=3, axes=range(-photons.ndim, 0))

    result, local, open_share = np.zeros_like(estimate), estimate, np.ones(photons.shape, np.float32)
    for pool in _POOLS:
        counts = np.maximum(pool * smoothed(open_share * photons, pool), 0)
        still_open = open_share / (1 + np.square(np.square(np.minimum(counts / _ENOUGH_PHOTONS, 1e3))))
        result += (open_share - still_open) * local
        open_share = still_open + 1e-6
        local = smoothed(open_share * estimate, pool) / smoothed(open_share, pool)
    return result + still_open * local
