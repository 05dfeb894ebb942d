"""Telling an alpha channel from a channel of data."""

import numpy as np

from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.noise.patches import FEWEST_PATCHES, sample_patches
from mpidict.tasks.denoise.noise.weak_texture import Bands, estimate_noise_variance


def doubt_of_alpha(alpha: np.ndarray, name: str) -> str | None:
    """A warning, if it looks noisy: real alpha is flat or smooth over much of a picture."""
    some = alpha[:: -(-len(alpha) // 1024), :: -(-alpha.shape[1] // 1024), None]
    bands = Bands(sample_patches([Pixels(some).interpolated()]).values[:, 0])
    if len(bands.varied) < max(FEWEST_PATCHES, len(bands.means) / 2):
        return None
    white = estimate_noise_variance(bands)
    if (
        white.variance**0.5 < (0.6 if alpha.dtype.kind in "iu" else 1e-3 * np.std(bands.means))
        or white.slope > 4
    ):
        return None
    return (
        f"the last channel of {name} is taken for alpha and left as it is, but looks noisy; "
        "if it is data, pass --axes YXC, or in Python axes='YXC'"
    )
