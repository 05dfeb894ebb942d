"""Few photons a pixel, against the truth and against the best Gaussian blur."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from mpidict import denoise, estimate_noise
from tests.volumes import error

pytestmark = pytest.mark.filterwarnings("error")

COLOUR = data.astronaut()[:256:2, 100:356:2] + 5.0
BANDS = np.exp(-((np.arange(12) - np.array([[2], [6], [10]])) ** 2) / 20)
SCENES = {
    "YX": data.camera()[::4, ::4] + 5.0,
    "YXC": COLOUR,
    "CYX": np.einsum("yxk,kc->cyx", COLOUR[::2, ::2], BANDS),
    "ZYX": 0.1 + (gaussian_filter(np.random.default_rng(0).standard_normal((20, 40, 40)), 4) > 0),
}


def photons(scene, rate):
    clean = rate * scene / scene.mean()
    return clean, np.random.default_rng(1).poisson(clean).astype(float)


@pytest.mark.parametrize("rate", [0.02, 0.2])
@pytest.mark.parametrize("axes", SCENES)
def test_few_photons_are_recognised_keep_their_total_and_come_near_the_best_blur(axes, rate):
    clean, counts = photons(SCENES[axes], rate)
    assert estimate_noise(3 * counts + 100, axes=axes).kind == "poisson"
    result = (denoise(3 * counts + 100, axes=axes, quality="fast") - 100) / 3
    blurs = (gaussian_filter(counts, [width * (axis != "C") for axis in axes]) for width in (1, 2, 3, 4, 6))
    assert error(result, clean) < 1.4 * min(error(blurred, clean) for blurred in blurs)
    assert result.sum() == pytest.approx(counts.sum(), rel=0.01) and result.min() >= 0


@pytest.mark.parametrize("rate", [0.05, 0.3])
def test_read_noise_loses_no_photons(rate):
    clean, counts = photons(COLOUR, rate)
    noisy = counts + np.random.default_rng(2).normal(0, 0.25, counts.shape)
    result = denoise(noisy, quality="fast")
    assert result.sum() == pytest.approx(noisy.sum(), rel=0.01)
    assert error(result, clean) < 0.3 * error(noisy, clean)


def test_a_bright_star_among_few_photons_keeps_its_height_and_gets_no_halo():
    radii = np.hypot(*np.indices((96, 96)) - 48)
    clean = 0.03 + 500 * np.exp(-(radii**2) / 4)
    result = denoise(np.random.default_rng(0).poisson(clean).astype(float), quality="fast")
    assert result[48, 48] == pytest.approx(500, rel=0.12)
    assert result[(radii > 9) & (radii < 16)].mean() < 0.06


@pytest.mark.parametrize(
    "drawing",
    [data.horse(), data.page() < 100, (np.indices((128, 128)) % 9 == 0).all(axis=0)],
)
def test_a_drawing_is_not_taken_for_photons(drawing):
    with warnings.catch_warnings(action="ignore"):
        assert estimate_noise(drawing.astype(float)).kind != "poisson"
