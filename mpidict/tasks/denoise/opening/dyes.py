"""Whether the channels of an array show one scene, as colours and spectra do, or are different dyes.

Channels that are denoised together lend each other their structure. That gains several decibels where they show the
same things, and invents colocalization where they do not.
"""

from dataclasses import replace

import numpy as np

from mpidict.tasks.denoise.noise.channels import MANY_CHANNELS
from mpidict.tasks.denoise.opening.arrays import NoisyArray

# Detail is the difference between Gaussian blurs of these widths, in pixels.
_WIDTHS = (1.5, 4.5)
# A plane with a shorter side than this says nothing of its detail.
_LEAST_SIDE = 16
# Bright things on a dark ground give their detail at least this skewness.
_EMISSION_SKEWNESS = 0.8
# Their median lies in this lowest share of the range of their values.
_DARK_GROUND = 0.3
# Such channels are joined if each has at least this correlation with another, by whether they may be a photograph's.
_LEAST_IN_EMISSION = {True: 0.88, False: 0.97}
# Any other channels are joined if the most alike two have this correlation.
_LEAST_ELSEWHERE = {True: 0.65, False: 0.95}
# The bands of a spectrum typically have at least this correlation with another band.
_LEAST_IN_SPECTRA = 0.75
# A camera's processing makes the finest detail of two colours agree in sign this much more often than not.
_SHARED_SIGNS = 0.15
# Noise is smoothed if it differs this many times as much between pixels two apart as between neighbours.
_SMOOTHED_NOISE = 1.5
# Channels with less than this correlation share no structure.
_UNRELATED = 0.3
# Counts are sparse if this share of them has the least value.
_SPARSE_SHARE = 0.3


def with_channels(array: NoisyArray, channels: str, nodata: float | None) -> NoisyArray:
    """The `array`, with a frame for each channel if that value of the option `channels` calls for it."""
    if array.frames.channels == 1 or channels == "joint":
        return array
    # Files keep colour in the samples of a pixel, and a microscope's channels along an axis of their own.
    is_declared = array.source.axes_declared and not array.source.shown_axes.endswith("C")
    may_be_colour = array.frames.channels == 3 and not (is_declared or array.frames.geometry.across)
    is_separate = channels == "separate" or (
        not array.is_complex and _are_dyes(array.planes(nodata), may_be_colour)
    )
    return replace(array, separates_channels=is_separate)


def _are_dyes(planes: np.ndarray, may_be_colour: bool) -> bool:
    """Judge (count, height, width, channels) `planes`. Where they `may_be_colour`, it takes more to part them."""
    from scipy.ndimage import gaussian_filter

    is_many = planes.shape[-1] > MANY_CHANNELS
    planes = planes[..., np.fmax.reduce(planes, (0, 1, 2)) > np.fmin.reduce(planes, (0, 1, 2))]
    if planes.shape[-1] < 2 or min(planes.shape[1:3]) < _LEAST_SIDE:
        return not (may_be_colour or is_many)
    finest = _known(_mixed_differences(planes, 1))
    if not len(finest) or (may_be_colour and _has_camera_noise(finest)):
        return False
    smooth, ground = (gaussian_filter(planes, width, truncate=3, axes=(1, 2)) for width in _WIDTHS)
    if len(detail := _known(smooth - ground)) < _LEAST_SIDE**2:
        # Gaps are scattered all over, so they are closed with each channel's median.
        return _are_dyes(np.where(np.isnan(planes), np.nanmedian(planes, (0, 1, 2)), planes), may_be_colour)
    covariance = detail.T @ detail / len(detail)
    # This is the share of white noise's variance that the difference of the two blurs lets through.
    narrow, wide = np.square(_WIDTHS)
    noise = np.mean(finest**2, axis=0) * (1 / narrow + 1 / wide - 4 / (narrow + wide)) / (4 * np.pi)
    scene = np.maximum(np.diag(covariance) - noise, 0.1 * noise + 1e-30)
    likeness = np.max(
        np.abs(covariance - np.diag(np.diag(covariance))) / np.sqrt(np.outer(scene, scene)), axis=1
    )
    is_clear = scene > noise
    if is_many:
        return bool(is_clear.mean() > 0.5 and np.median(likeness[is_clear]) < _LEAST_IN_SPECTRA)
    # Smoothed noise is measured far better in three channels than in one, and unrelated channels are not mixed.
    if may_be_colour and likeness.max() < _UNRELATED and _has_smoothed_noise(planes):
        return False
    low, median, high = np.percentile(_known(smooth), [1, 50, 99.8], axis=0)
    is_skewed = np.mean(detail**3, axis=0) > _EMISSION_SKEWNESS * np.diag(covariance) ** 1.5
    emits = is_skewed & (median - low < _DARK_GROUND * (high - low))
    # One colour of a photograph may well be dark but for its highlights.
    if emits.any() and (emits[is_clear].all() or not may_be_colour):
        return bool(likeness.min() < _LEAST_IN_EMISSION[may_be_colour])
    # Where noise hides the scene, colours stay together. Sparse counts are far likelier to be of dyes.
    is_sparse = np.mean(planes == np.nanmin(planes, (0, 1, 2))) > _SPARSE_SHARE
    is_settled = is_clear.all() or is_sparse or not may_be_colour
    return bool(is_settled and likeness.max() < _LEAST_ELSEWHERE[may_be_colour])


def _mixed_differences(planes: np.ndarray, step: int) -> np.ndarray:
    """The differences along both axes between pixels `step` apart, which have the variance of any white noise."""
    rows = planes[:, step:] - planes[:, :-step]
    return (rows[:, :, step:] - rows[:, :, :-step]) / 2


def _known(values: np.ndarray) -> np.ndarray:
    """The pixels that are known in all channels, as (count, channels)."""
    return values[~np.isnan(values).any(axis=-1)]


def _has_camera_noise(finest: np.ndarray) -> bool:
    """Whether the channels share their `finest` detail, as after demosaicing. Each dye has noise of its own."""
    signs = np.sign(finest)
    return bool(np.abs(np.triu(signs.T @ signs, 1)).max() > _SHARED_SIGNS * len(signs))


def _has_smoothed_noise(planes: np.ndarray) -> bool:
    near, far = (np.median(np.abs(_known(_mixed_differences(planes, step))).sum(axis=1)) for step in (1, 2))
    return bool(far > _SMOOTHED_NOISE * near)
