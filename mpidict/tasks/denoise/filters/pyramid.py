"""Coarser copies of an image, in which a patch sees noise that was too broad. Only the last two axes shrink."""

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import mirrored, working_shape


def halved_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return working_shape((*shape[:-2], *(-(-side // 2) for side in shape[-2:])))


def halved(values: np.ndarray) -> np.ndarray:
    """The means of 2×2 pixels, in which white noise is white and half as strong."""
    for axis in (-2, -1):
        lines = np.moveaxis(values, axis, 0)
        means = lines[::2].copy()
        means[: len(lines) // 2] += lines[1::2]
        means[: len(lines) // 2] /= 2
        values = np.moveaxis(means, 0, axis)
    return mirrored(np.ascontiguousarray(values))


def with_low_frequencies(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """`fine`, moved towards the estimate of its halved image. Linear interpolation passes only low frequencies."""
    change = coarse - halved(fine)
    for axis in (-2, -1):
        lines = np.moveaxis(change, axis, 0)
        framed = np.concatenate([lines[:1], lines, lines[-1:]]) / 4
        doubled = (0.75 * lines).repeat(2, 0)
        doubled[::2] += framed[:-2]
        doubled[1::2] += framed[2:]
        change = np.moveaxis(doubled[: fine.shape[axis]], 0, axis)
    return fine + change
