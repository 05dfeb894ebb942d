"""Magnitude and complex MRI."""

import pickle

import numpy as np
import pytest
from scipy.stats import rice

import mpidict
from mpidict.tasks.denoise.noise.rician import without_floor
from tests.series import TensorPhantom, error, head, magnitude, with_noise

BODY, RADII = head((20, 48, 48))
CLEAN = BODY / 2.5
DIM, AIR = (np.abs(BODY - 4) < 0.2) & (RADII < 0.8), RADII > 1.05
QUICK = {"axes": "ZYX", "quality": "fast", "n_threads": 1}


def test_the_floor_is_taken_from_the_mean_of_rices_distribution():
    signals = np.array([0, 0.5, 1, 2, 5, 20])
    means = 7 * np.array([rice(signal).mean() for signal in signals])
    np.testing.assert_allclose(without_floor(means, np.full(6, 7.0)), 7 * signals, atol=0.01)


@pytest.mark.parametrize(
    "given",
    [{}, {"sigma": 1.0, "strength": 1.3}, {"noise_from": magnitude(np.zeros((8, 48, 48)), seed=5)}],
    ids=["estimated", "sigma", "noise_from"],
)
def test_a_volume_loses_its_floor(given):
    result = mpidict.denoise(magnitude(CLEAN), noise="rician", **given, **QUICK)
    assert abs((result - CLEAN)[RADII < 0.8].mean()) < 0.05
    assert result[DIM].mean() == pytest.approx(CLEAN[DIM].mean(), rel=0.1)
    assert result[AIR].mean() < 0.2


@pytest.mark.parametrize("clean", [CLEAN, CLEAN[5:15, 10:38, 10:38], np.full((8, 48, 48), 1.5)])
def test_the_level_is_that_of_the_complex_noise_with_air_or_without(clean):
    found = mpidict.estimate_noise(30 * magnitude(clean), noise="rician", axes="ZYX")
    assert (found.kind, found.sigma) == ("rician", pytest.approx(30, rel=0.1))


def test_the_floor_is_named_but_kept_unless_asked():
    with pytest.warns(UserWarning, match="--noise rician"):
        result = mpidict.denoise(magnitude(CLEAN), **QUICK)
    assert result[AIR].mean() == pytest.approx(1.25, abs=0.05)


@pytest.mark.parametrize(
    "noisy",
    [np.random.default_rng(0).poisson(CLEAN + 3.65), with_noise(CLEAN + 1.9).clip(0)],
    ids=["counts", "clipped"],
)
def test_other_dim_backgrounds_are_not_taken_for_a_floor(noisy, recwarn):
    mpidict.estimate_noise(noisy, axes="ZYX")
    assert not [one for one in recwarn if "rician" in str(one.message)]


def test_tensors_come_closer_to_the_truth():
    phantom = TensorPhantom.make()
    noisy = magnitude(phantom.clean)
    result = mpidict.denoise(noisy, noise="rician", axes="TZYX", n_threads=1)
    assert abs((result - phantom.clean)[:, phantom.inside].mean()) < 0.05
    truth, before, after = map(phantom.anisotropy_and_diffusivity, (phantom.clean, noisy, result))
    for true, raw, ours, most in zip(truth, before, after, (0.6, 0.31), strict=True):
        assert error(ours, true) < most * error(raw, true)


def test_complex_values_keep_their_phase():
    clean = CLEAN * np.exp(1j * np.linspace(0, 6, 48))
    noisy = (with_noise(clean.real) + 1j * with_noise(clean.imag, seed=1)).astype(np.complex64)
    result = mpidict.denoise(noisy, **QUICK)
    assert result.dtype == np.complex64
    assert error(result, clean) < 0.4 * error(noisy, clean)
    assert np.abs(result[AIR]).mean() < 0.25


@pytest.mark.parametrize(
    ("image", "cause"), [(with_noise(CLEAN), "negative"), (with_noise(CLEAN) + 1j, "is complex")]
)
def test_what_is_no_magnitude_is_refused(image, cause):
    with pytest.raises(mpidict.InputError, match=cause):
        mpidict.denoise(image, noise="rician", **QUICK)


def test_an_estimate_that_was_pickled_with_a_flag_is_still_rician():
    estimate = mpidict.estimate_noise(np.hypot(*np.random.default_rng(0).normal(30, 10, (2, 64, 64))))
    del vars(estimate)["distribution"]
    vars(estimate)["rician"] = True
    assert pickle.loads(pickle.dumps(estimate)).kind == "rician"
