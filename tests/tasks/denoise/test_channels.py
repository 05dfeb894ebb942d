"""Dyes are denoised apart, and colours and spectra together."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from mpidict import InputError, denoise, estimate_noise
from mpidict.tasks.denoise.filters.training import cosine_atoms
from tests.restarting import invoke
from tests.volumes import error

QUICK = {"quality": "fast", "dictionary": cosine_atoms((8, 8), 64, slice(None))}


def dyes(count, shape=(96, 96)):
    """A bright dye and some dim ones, each of which shares half its spots. The channels come first."""
    random = np.random.default_rng(0)
    shared, *own = (gaussian_filter(1.0 * (random.random(shape) < 0.002), 1.5) for _ in range(count + 1))
    heights = [150, *[10] * (count - 1)]
    return random.poisson(
        [5 + height * (shared + one) / shared.max() for height, one in zip(heights, own, strict=True)]
    ).astype("f4")


@pytest.mark.parametrize(("count", "axes"), [(2, "CYX"), (3, "YXC"), (4, "YXC")])
def test_each_dye_comes_out_as_it_does_alone(count, axes):
    noisy, axis = dyes(count), axes.index("C")
    result = denoise(np.moveaxis(noisy, 0, axis), axes=axes, **QUICK)
    np.testing.assert_array_equal(result.take(-1, axis), denoise(noisy[-1], **QUICK))
    assert error(denoise(noisy, axes="CYX", channels="joint", **QUICK)[-1], result.take(-1, axis)) > 0.1


@pytest.mark.parametrize(("axes", "shape"), [("ZCYX", (12, 48, 48)), ("TCYX", (6, 64, 64))])
def test_dyes_are_parted_in_volumes_and_series(axes, shape):
    assert len(estimate_noise(dyes(2, shape).swapaxes(0, 1), axes=axes, noise="poisson").by_channel) == 2


@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee", "rocket", "hubble_deep_field"])
@pytest.mark.parametrize("sigma", [5, 40])
def test_colours_and_spectra_stay_together(name, sigma):
    random, colours = np.random.default_rng(0), getattr(data, name)()
    spectra = colours[100:200, 100:200] @ np.exp(-((np.arange(20) - np.array([[3], [10], [17]])) ** 2) / 40)
    for clean, axes in ((colours, "YXC"), (np.moveaxis(colours, 2, 0), "CYX"), (spectra, "YXC")):
        noisy = clean + random.normal(0, sigma, clean.shape)
        assert not estimate_noise(noisy, axes=axes, noise="white").by_channel


def test_three_dyes_of_few_photons_are_not_taken_for_colours():
    counts = np.random.default_rng(0).poisson(np.moveaxis(dyes(3).clip(0, 20), 0, -1) / 40)
    assert len(estimate_noise(counts, noise="poisson").by_channel) == 3


def test_an_estimate_and_an_image_of_noise_serve_each_channel():
    sigmas, random = np.array([4.0, 1.0])[:, None, None], np.random.default_rng(1)
    noisy = gaussian_filter(dyes(2), (0, 1, 1)) + sigmas * random.standard_normal((2, 96, 96))
    dark = sigmas * random.standard_normal(noisy.shape)
    found = estimate_noise(noisy, axes="CYX", noise_from=dark)
    assert [part.sigma for part in found.by_channel] == pytest.approx([4, 1], rel=0.06)
    np.testing.assert_array_equal(
        denoise(noisy, axes="CYX", noise=found, **QUICK), denoise(noisy, axes="CYX", noise_from=dark, **QUICK)
    )
    with pytest.raises(InputError, match="estimated for separate channels"):
        denoise(noisy, axes="CYX", noise=found, channels="joint")


@pytest.mark.parametrize("name", ["rgba.png", "imagej.tif"])
def test_the_command_parts_dyes_whatever_the_file_declares(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy = (2 * dyes(3, (64, 64))).clip(0, 255).astype("u1")
    Image.fromarray(np.dstack([*noisy, np.full((64, 64), 200, "u1")])).save("rgba.png")
    tifffile.imwrite("imagej.tif", noisy, imagej=True, metadata={"axes": "CYX"})
    _, summary = invoke(f"denoise {name} -o out.npy --quality fast --save-sigma sigma.npy".split())
    assert (summary["channels"], [one["channel"] for one in summary["images"]]) == ("separate", [1, 2, 3])
    result = np.load("out.npy")
    if name == "rgba.png":
        assert (result[..., 3] == 200).all()
        result = np.moveaxis(result[..., :3], 2, 0)
    assert error(result, denoise(noisy, axes="CYX", quality="fast").astype(float)) < 0.1
    assert (
        invoke(f"denoise {name} -o joint.npy --quality fast --channels joint".split())[1]["channels"]
        == "joint"
    )
