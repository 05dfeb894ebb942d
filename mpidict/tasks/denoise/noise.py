"""Measuring an image: its noise, its contrast and the axes of its colours."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDES = (7, 5, 3, 2, 1)
_MOST_PATCHES = 30_000
_FEWEST_PATCHES = 200
_CALM = 0.3  # of the patches


def sample_patches(pixels: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Complete patches from all over (height, width, channels), as (count, channels, side²) in float64.

    The side is 7 if there are enough of those, and otherwise less, down to single pixels.
    """
    for side in _SIDES:
        if side > min(pixels.shape[:2]):
            continue
        windows = sliding_window_view(pixels, (side, side), axis=(0, 1))
        step = math.ceil(math.sqrt(windows.shape[0] * windows.shape[1] / _MOST_PATCHES))
        windows = windows[::step, ::step]
        if missing is not None:
            windows = windows[~sliding_window_view(missing, (side, side))[::step, ::step].any(axis=(2, 3))]
        patches = windows.reshape(-1, pixels.shape[2], side * side).astype(float)
        if len(patches) >= _FEWEST_PATCHES or (side == 2 and len(patches)):
            break
    return patches


def colour_axes(patches: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as rows, in which the detail of the channels is uncorrelated; the strongest first."""
    detail = patches - patches.mean(axis=2, keepdims=True)
    axes = np.linalg.eigh(np.einsum("nci,ndi->cd", detail, detail))[1].T[::-1]
    return axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)


def estimate_sigma(patches: np.ndarray) -> float:
    """The standard deviation of the noise in (count, pixels) patches of one channel.

    It is the level of the finer cosine frequencies, in the patches that have least in the coarser ones.
    White noise is independent between the two, so choosing by one does not bias the other. Patches that
    are flat or clipped, as in borders and burnt-out skies, have lost noise and do not count.
    """
    patches = patches[np.ptp(patches, axis=1) > 0]
    if not len(patches):
        return 0.0
    unclipped = ((patches > patches.min()) & (patches < patches.max())).all(axis=1)
    patches = patches[unclipped] if unclipped.mean() > 0.1 else patches
    side = math.isqrt(patches.shape[1])
    waves = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    powers = (patches @ np.kron(waves, waves).T)[:, 1:] ** 2
    frequencies = np.add.outer(np.arange(side), np.arange(side)).ravel()[1:]

    def level(band: np.ndarray) -> float:
        calm = np.argsort(powers[:, ~band].sum(axis=1))[: max(_FEWEST_PATCHES, round(_CALM * len(powers)))]
        return math.sqrt(powers[calm][:, band].mean())

    fine = level(frequencies >= max(2, side - 2))
    # Grain, and noise that a camera has smoothed, is weak at the finest frequencies. It shows at the middle ones.
    middle = level(np.isin(frequencies, (3, 4))) if side == _SIDES[0] else 0.0
    return middle if middle > 1.5 * fine else fine
