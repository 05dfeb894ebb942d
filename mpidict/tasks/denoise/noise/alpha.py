"""Telling an alpha channel from a channel of data."""

import numpy as np

from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.noise.patches import FEWEST_PATCHES, sample_patches
from mpidict.tasks.denoise.noise.weak_texture import Bands, estimate_noise_variance

# Less noise than this is only rounding: in whole numbers, and in floats as a share of the channel's spread.
_LEAST_WHOLE_NOISE, _LEAST_SHARE_OF_SPREAD = 0.6, 1e-3
# A spectrum that falls more steeply than this is that of edges, and not of noise.
_STEEPEST_NOISE = 4


def noisy_alpha_warning(alpha: np.ndarray, name: str) -> str | None:
    """A warning if the `alpha` of a picture looks noisy. Real alpha is flat or smooth over much of a picture."""
    some = alpha[:: -(-len(alpha) // 1024), :: -(-alpha.shape[1] // 1024), None]
    bands = Bands(sample_patches([Pixels(some).interpolated()]).values[:, 0])
    if len(bands.varied) < max(FEWEST_PATCHES, len(bands.means) / 2):
        return None
    white = estimate_noise_variance(bands)
    least = _LEAST_WHOLE_NOISE if alpha.dtype.kind in "iu" else _LEAST_SHARE_OF_SPREAD * np.std(bands.means)
    if white.variance**0.5 < least or white.slope > _STEEPEST_NOISE:
        return None
    return (
        f"the last channel of {name} is taken for alpha and left as it is, but looks noisy; "
        "if it is data, pass --axes YXC, or in Python axes='YXC'"
    )
