"""The variance of white noise, measured in the patches that have the least texture.

The idea is that of Liu, Tanaka and Okutomi, "Single-image noise level estimation for blind denoising" (2013). They
choose the patches by their gradients. Here they are chosen by their low cosine frequencies and measured on their high
ones: white noise is independent between the two, so the choice does not bias the measurement.

`python -m benchmarks.fit_noise constants` fits the constants that say what noise looks like.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.patches import FEWEST_PATCHES, cosine_basis

# This share of the patches counts as having weak texture.
WEAK_SHARE = 0.12
# Texture that raises the middle band above the fine one has also added this share of that rise to the fine band.
TEXTURE_LEAK = 0.25
# Up to this ratio of the middle band's power to the fine band's, nothing is put down to texture.
UNCORRECTED_SLOPE = 1.15
# The correction for texture leaves at least this share of the measured variance.
LEAST_CORRECTED_SHARE = 0.6
# White noise on a picture shows at most this ratio of the middle band's power to the fine band's.
WHITE_SLOPE = 1.45
# Gaussian noise on a picture shows at most this kurtosis in its fine band.
GAUSSIAN_KURTOSIS = 4.5
# A patch with less than this share of the noise's variance lies where there is no noise, as in a padded border.
NOISELESS_SHARE = 1 / 16
# If the typical such patch has more than this share, the image is merely smooth there, and textured elsewhere.
_SMOOTH_SHARE = 0.01


@dataclass(frozen=True)
class WhiteNoise:
    """What the weak-texture `patches`, given by their indices, show: the `variance` of white noise, and the `slope`.

    The slope is the power of their middle band over that of their fine band, which is 1 for white noise alone.
    """

    patches: np.ndarray
    variance: float
    slope: float


class Bands:
    """The cosine spectra of square patches of one channel, given as (count, pixels).

    Attributes
    ----------
    means : of each patch.
    fine, middle, coarse : each patch's mean power in three bands of frequencies.
    varied : the indices of the patches that are not constant.
    """

    def __init__(self, patches: np.ndarray) -> None:
        side = math.isqrt(patches.shape[1])
        order = np.add.outer(np.arange(side), np.arange(side)).ravel()
        self._basis = cosine_basis((side, side))
        self.means = patches.mean(axis=1)
        self._coefficients = (patches - self.means[:, None]) @ self._basis.T
        self._is_fine = order >= (side + 1 if side >= 5 else 2)
        is_middle = ~self._is_fine & (order >= side - 3) if side >= 5 else self._is_fine
        is_coarse = ~self._is_fine & ~is_middle & (order > 0)
        powers = self._coefficients**2
        self.fine, self.middle, self.coarse = (
            powers @ (band / max(1, band.sum())) for band in (self._is_fine, is_middle, is_coarse)
        )
        self.varied = np.flatnonzero(np.ptp(patches, axis=1) > 0)

    @property
    def fine_coefficients(self) -> np.ndarray:
        return self._coefficients[:, self._is_fine]

    def kurtosis(self, some: np.ndarray) -> float:
        """The kurtosis of the pixels of `some` patches, once all but their fine band is taken out."""
        detail = self._coefficients[some][:, self._is_fine] @ self._basis[self._is_fine]
        return float(np.mean(detail**4) / np.mean(detail**2) ** 2)


def weakest(among: np.ndarray, texture: np.ndarray, fewest: int) -> np.ndarray:
    """Of the patches whose indices are `among`, those that have the least `texture`."""
    return among[np.argsort(texture[among], kind="stable")[: max(fewest, round(WEAK_SHARE * len(among)))]]


def estimate_noise_variance(
    bands: Bands, among: np.ndarray | None = None, fewest: int = FEWEST_PATCHES
) -> WhiteNoise:
    """Measure white noise in all the patches that vary, or `among` some.

    The search comes down from the patches with the most fine detail, and stops at the first level that looks like
    noise. So a part of the image that has next to no noise, such as a padded border, does not count.
    """
    among = bands.varied if among is None else among
    if not len(among):
        return WhiteNoise(among, 0.0, 1.0)
    level, count_before = float(np.percentile(bands.fine[among], 95)), 0
    while True:
        is_noisy = bands.fine[among] >= NOISELESS_SHARE * level
        noisy, noiseless = among[is_noisy], bands.fine[among[~is_noisy]]
        weak = weakest(noisy, bands.coarse + bands.middle, fewest)
        variance = float(bands.fine[weak].mean())
        others = weakest(noisy, bands.coarse, fewest)
        slope = float(bands.middle[others].mean() / (bands.fine[others].mean() or 1))
        few_were_added = len(noisy) - count_before <= 0.02 * len(noisy)
        converged = few_were_added and variance > 4 * NOISELESS_SHARE * level
        looks_like_noise = (
            converged
            and len(noisy) >= fewest
            and slope < WHITE_SLOPE
            and bands.kurtosis(weak) < GAUSSIAN_KURTOSIS
        )
        if not len(noiseless) or (looks_like_noise and np.median(noiseless) < _SMOOTH_SHARE * variance):
            share = np.clip(1 - TEXTURE_LEAK * (slope - UNCORRECTED_SLOPE), LEAST_CORRECTED_SHARE, 1)
            return WhiteNoise(weak, variance * float(share), slope)
        # The next level is the one just measured if that is still falling, and else one well below.
        level = variance if variance < 0.8 * level or (not converged and not count_before) else level / 4
        level, count_before = level if level > 1e-30 * variance else 0.0, len(noisy)
