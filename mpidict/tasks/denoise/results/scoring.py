"""Test noise, and how close an image is to a clean one."""

import numpy as np

from mpidict.formats.arrays.encoding import equal_to

# So many rows are taken at a time, so that a large image is not copied whole in float64.
_STRIP = 256


def add_noise(
    pixels: np.ndarray, sigma: float, seed: int | list[int], nodata: float | None = None
) -> np.ndarray:
    """Add white noise in floating point and unclipped, as published results do. Pixels that are `nodata` stay so."""
    random = np.random.default_rng(seed)
    noisy = pixels.astype(np.result_type(pixels.dtype, np.float32))
    for start in range(0, len(noisy), _STRIP):
        strip = noisy[start : start + _STRIP]
        strip += sigma * random.standard_normal(strip.shape)
        if strip.dtype.kind == "c":
            strip += 1j * sigma * random.standard_normal(strip.shape)
    return noisy if nodata is None else np.where(equal_to(pixels, nodata), pixels, noisy)


def squared_errors(clean: np.ndarray, noisy: np.ndarray, result: np.ndarray) -> np.ndarray:
    """The summed squared errors of `noisy` and of the `result`, and the number of pixels that they are summed over.

    Those are the pixels that are finite in both `clean` and the result. A noisy one that is not counts as zero.
    """
    known = np.isfinite(clean) & np.isfinite(result)
    truth = clean[known].astype(float)
    errors = (np.nan_to_num(one[known], posinf=0, neginf=0) - truth for one in (noisy, result))
    return np.array([*(error @ error for error in errors), truth.size])
