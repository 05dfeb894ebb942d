"""Test noise, and how close an image is to a clean one."""

import math

import numpy as np

from mpidict.tasks.denoise.noise.sensor import equal_to

# So many rows are taken at a time, so that a large image is not copied whole in float64.
_STRIP = 256


def add_noise(
    pixels: np.ndarray, sigma: float, seed: int | list[int], nodata: float | None = None
) -> np.ndarray:
    """In floating point and not clipped, as published results have it. Pixels that are `nodata` stay so."""
    random = np.random.default_rng(seed)
    noisy = pixels.astype(np.result_type(pixels.dtype, np.float32))
    for start in range(0, len(noisy), _STRIP):
        strip = noisy[start : start + _STRIP]
        strip += sigma * random.standard_normal(strip.shape)
    return noisy if nodata is None else np.where(equal_to(pixels, nodata), pixels, noisy)


def psnr(pixels: np.ndarray, clean: np.ndarray, peak: float) -> float:
    """In dB, over the pixels that are finite in `clean`. Those of `pixels` that are not count as zero."""
    error = count = 0.0
    for start in range(0, len(clean), _STRIP):
        rows = slice(start, start + _STRIP)
        known = np.isfinite(clean[rows])
        differences = (
            np.nan_to_num(pixels[rows][known].astype(float), posinf=0, neginf=0) - clean[rows][known]
        )
        error, count = error + float(differences @ differences), count + len(differences)
    return 10 * math.log10(peak**2 * count / error) if error else math.inf
