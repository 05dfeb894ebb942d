"""How strong and how skewed the noise of a block is taken to be, for each kind of noise."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.heights.shapes import along_axes, blur_matrix
from mpidict.tasks.denoise.noise.model import NoiseModel
from mpidict.tasks.denoise.noise.photons import PhotonCounts

# Correlated noise is taken for this many times as strong in a shot as its rough model says.
_DOUBT_IN_SHOTS = 1.3
# In an image or a volume the model is rougher still, since it could not be measured between frames.
_DOUBT_ALONE = 1.5
# The variance and the skewness of few photons are measured on about this many values around each place.
_MOMENT_SAMPLES = 4000
# The estimate keeps some of the noise, so that has about this many times the residual's variance, in a shot.
_NOISE_OVER_RESIDUAL = 1.1
# In an image or a volume the estimate keeps more.
_NOISE_OVER_RESIDUAL_ALONE = 2.0
# No place is taken to have less than this share of the block's mean variance.
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class GaussianNoise:
    """It has the same `deviation` everywhere."""

    deviation: float = 1.0

    def moments(self, residuals: np.ndarray) -> tuple[np.ndarray, list[np.ndarray] | list[None]]:
        """The standard deviation for `residuals` of (channels, frames, …), and each channel's map of skewness."""
        return np.array(self.deviation, np.float32), [None] * len(residuals)


@dataclass(frozen=True)
class PhotonNoise:
    """No transform makes the variance of a few photons the same everywhere, or their tails Gaussian."""

    def moments(self, residuals: np.ndarray) -> tuple[np.ndarray, list[np.ndarray] | list[None]]:
        (_, frames, *sides), squares = residuals.shape, np.square(residuals)
        width = round((_MOMENT_SAMPLES / frames) ** (1 / len(sides))) // 2 * 2 + 1
        boxes = (blur_matrix(np.ones(width, np.float32), side) for side in sides)
        means = [box / box.sum(axis=0) for box in boxes]
        variances = along_axes(squares.mean(axis=1), means)
        least = _LEAST_VARIANCE * variances.mean(axis=tuple(range(1, variances.ndim)), keepdims=True)
        variances = np.maximum(variances, np.maximum(least, 1e-6))
        skews = along_axes((squares * residuals).mean(axis=1), means) / variances**1.5
        factor = _NOISE_OVER_RESIDUAL if frames > 1 else _NOISE_OVER_RESIDUAL_ALONE
        variances = np.maximum(variances, np.minimum(factor * variances, 1))
        return np.sqrt(variances, dtype=np.float32)[:, None], list(skews)


Noise = GaussianNoise | PhotonNoise


def noise_of(model: NoiseModel, is_shot: bool) -> Noise:
    if model.find(PhotonCounts):
        return PhotonNoise()
    if model.kind == "correlated":
        return GaussianNoise(_DOUBT_IN_SHOTS if is_shot else _DOUBT_ALONE)
    return GaussianNoise()
