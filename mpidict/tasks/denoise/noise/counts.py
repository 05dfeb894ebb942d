"""Recognising plain counts of photons, which can be too sparse for their variance to be measured by intensity."""

import itertools
import math

import numpy as np

from mpidict.tasks.denoise.noise.channels import (
    MANY_CHANNELS,
    ChannelNoise,
    count_signal_axes,
    principal_axes,
)
from mpidict.tasks.denoise.noise.estimate import NoiseEstimate
from mpidict.tasks.denoise.noise.levels import LevelModel
from mpidict.tasks.denoise.noise.patches import PATCH_SIDE
from mpidict.tasks.denoise.noise.sample import Sample
from mpidict.tasks.denoise.noise.stabilizing import VarianceCurve
from mpidict.tasks.denoise.noise.weak_texture import Bands

# The least value stands for no photon if at least this share of the pixels has it.
_LEAST_EMPTY_SHARE = 0.05
# With many channels no level function is fitted, so this share is enough.
_LEAST_EMPTY_SHARE_OF_MANY = 0.0005
# A patch with a mean of at most this many photons is dim, and shows next to none of the scene's texture. The
# darkest twentieth of the patches counts as dim in any case.
_DIM = 2.0
# The variance of the dim patches over their mean lies in this range.
_DIM_DISPERSION = (0.8, 1.5)
# In the smoothest tenth of the other patches, the fine band's power over the mean is at least this.
_LEAST_BRIGHT_DISPERSION = 0.4
# The middle band's power over the mean is at most this there, or else the picture is sharp and clean.
_MOST_BRIGHT_DISPERSION = 2.0
# The other patches are judged only if there are this many.
_FEWEST_BRIGHT = 50


def counted_noise(sample: Sample) -> NoiseEstimate | None:
    """The noise of a frame whose values are offset + gain × a Poisson count, or None if they are not."""
    patches = sample.patches
    channels, least = patches.values.shape[1], patches.values.min(axis=(0, 2))
    empty_shares = np.mean(patches.values == least[:, None], axis=(0, 2))
    least_share = _LEAST_EMPTY_SHARE_OF_MANY if channels > MANY_CHANNELS else _LEAST_EMPTY_SHARE
    if patches.size[0] < PATCH_SIDE or not least_share <= empty_shares.mean() < 1:
        return None
    # A channel that is blank, or too bright to show a single photon, takes its offset and gain from the others.
    is_bright = empty_shares < _LEAST_EMPTY_SHARE
    offsets = np.where(is_bright, least.min(), least)[:, None]
    above = patches.values - offsets
    gains = np.min(above, axis=(0, 2), where=above > 0, initial=np.inf)
    gains[np.isinf(gains) | is_bright] = gains.min()
    counts = above / gains[:, None]
    if np.abs(counts - np.rint(counts)).max() > 0.01:
        return None
    noise = (patches.showing_noise() - offsets) / gains[:, None]
    overlap = max(1, counts[:, 0].size / math.prod(sample.shape))
    groups = np.array_split(np.arange(channels), min(channels, MANY_CHANNELS))
    if not all(_is_poisson(counts[:, group], noise[:, group], overlap) for group in groups):
        return None
    curves = [
        VarianceCurve(
            [offset - gain, offset, offset + gain * top], [0, 0, gain**2 * top], [gain, -gain * offset]
        )
        for offset, gain, top in zip(
            offsets[:, 0].tolist(), gains.tolist(), (counts.max(axis=(0, 2)) + 1).tolist(), strict=True
        )
    ]
    levels = LevelModel(curves)
    stabilized = levels.stabilized(patches.scene)
    axes, variances = principal_axes(stabilized, with_means=True)
    of_noise = np.mean(np.square(axes @ np.diff(stabilized[::4])), axis=(0, 2)) / 2
    signal_axes = count_signal_axes(variances / np.maximum(of_noise, 1e-12), stabilized)
    return NoiseEstimate(ChannelNoise(axes, np.ones(channels), signal_axes), levels)


def _is_poisson(counts: np.ndarray, noise: np.ndarray, overlap: float) -> bool:
    """Whether patches of `counts` follow Poisson's law. A pixel lies in `overlap` of them, on average.

    `noise` has the same patches as `Patches.showing_noise` gives them.
    """
    bands = Bands(noise.reshape(-1, noise.shape[-1]))
    is_lit = bands.means > 0.25 / noise.shape[-1]
    is_bright = bands.means > max(_DIM, np.percentile(bands.means[is_lit], 5) if is_lit.any() else 0)
    is_dim = is_lit & ~is_bright
    # The ratios are capped, since a hot pixel or a point source would else decide their mean.
    if (
        is_dim.any()
        and not _DIM_DISPERSION[0]
        < np.minimum(bands.fine[is_dim] / bands.means[is_dim], 3).mean()
        < _DIM_DISPERSION[1]
    ):
        return False
    if is_bright.sum() >= _FEWEST_BRIGHT:
        fine, middle = (
            np.percentile(band[is_bright] / bands.means[is_bright], 10) for band in (bands.fine, bands.middle)
        )
        if fine < _LEAST_BRIGHT_DISPERSION or middle > _MOST_BRIGHT_DISPERSION:
            return False
    # Photons are never spread more evenly than by chance, as the dots of a lattice or a halftone are.
    totals = counts.sum(axis=2)
    if totals.var() < 0.6 * totals.mean():
        return False
    # Two photons fall in one pixel as often as in two neighbours. In a drawing or a mask they never do.
    squares = counts.reshape(-1, PATCH_SIDE, PATCH_SIDE)
    corners = squares[:, :-1, :-1], squares[:, :-1, 1:], squares[:, 1:, :-1], squares[:, 1:, 1:]
    neighbours = max(np.sum(one * other) for one, other in itertools.combinations(corners, 2)) / overlap
    return bool(np.sum(counts * (counts - 1)) / overlap >= 0.7 * neighbours - 3 * math.sqrt(neighbours))
