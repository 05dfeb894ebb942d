"""Measuring an image: its noise, its contrast and the axes of its colours."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_PATCHES = 30_000
_PATCHES_PER_PIXEL = 6  # of a patch, at the least, for its spectrum to be of use


def sample_patches(pixels: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Complete patches from all over (height, width, channels), as (count, channels, side²) in float64.

    The side is 7 if there are enough of those, and otherwise less, down to single pixels.
    """
    for side in (7, 5, 3, 2, 1):
        if side > min(pixels.shape[:2]):
            continue
        windows = sliding_window_view(pixels, (side, side), axis=(0, 1))
        step = math.ceil(math.sqrt(windows.shape[0] * windows.shape[1] / _MOST_PATCHES))
        windows = windows[::step, ::step]
        if missing is not None:
            windows = windows[~sliding_window_view(missing, (side, side))[::step, ::step].any(axis=(2, 3))]
        patches = windows.reshape(-1, pixels.shape[2], side * side).astype(float)
        if len(patches) >= _PATCHES_PER_PIXEL * side**4 / 4:
            break
    return patches


def colour_axes(patches: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as rows, in which the detail of the channels is uncorrelated; the strongest first."""
    detail = patches - patches.mean(axis=2, keepdims=True)
    axes = np.linalg.eigh(np.einsum("nci,ndi->cd", detail, detail))[1].T[::-1]
    return axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)


def estimate_sigma(patches: np.ndarray) -> float:
    """The standard deviation of white noise in (count, pixels) patches of one channel.

    Pictures fill few directions of patch space and noise fills all alike. So the noise is the floor of
    the spectrum: the longest tail of eigenvalues that is as much above its mean as below. Flat patches,
    such as borders and burnt-out skies, hold no noise and do not count.
    """
    patches = patches[np.ptp(patches, axis=1) > 0]
    if len(patches) < 2:
        return 0.0
    spectrum = np.linalg.eigvalsh(np.cov(patches.T))[:-1]
    length = next(
        (n for n in range(len(spectrum), 1, -1) if spectrum[:n].mean() <= np.median(spectrum[:n])), 1
    )
    return math.sqrt(max(0.0, spectrum[:length].mean()))
