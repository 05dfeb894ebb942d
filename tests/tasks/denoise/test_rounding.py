"""Rounding never destroys signal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data

from mpidict import denoise
from mpidict.formats.arrays.encoding import IntegerRange
from mpidict.tasks.denoise.results.rounding import Rounding
from tests.restarting import invoke

DISC = np.hypot(*np.indices((48, 48)) - 20) < 10


def counts(rate, times=()):
    return np.random.default_rng(0).poisson(rate * (0.3 + DISC), (*times, 48, 48))


@given(
    st.integers(1, 21), st.integers(1, 21), st.floats(0.02, 30), st.sampled_from([1, 0.25, 3]), st.booleans()
)
def test_each_value_goes_to_a_neighbouring_step_and_the_total_stays(height, width, level, step, is_dim):
    values = 7 + step * (0.02 + level * np.random.default_rng(0).random((2, height, width, 2))).round(1)
    rounded = Rounding(is_dim, IntegerRange(7, 1000, step)).with_totals(values)
    assert np.abs(rounded - values).max() < step and not ((rounded - 7) % step).any()
    assert np.abs((rounded - values).sum(axis=(0, 1, 2))).max() < 0.501 * step


def test_few_counts_come_back_as_floats_with_a_warning():
    noisy = counts(0.2, [20]).astype("u2")
    with pytest.warns(UserWarning, match="floating point"):
        result = denoise(noisy, axes="TYX", quality="fast")
    np.testing.assert_array_equal(
        result, denoise(noisy.astype("f4"), axes="TYX", quality="fast"), strict=True
    )


@pytest.mark.filterwarnings("error")
def test_a_smooth_background_keeps_its_type_and_its_total():
    noisy = np.random.default_rng(0).poisson(9.4 + 60 * DISC, (20, 48, 48)).astype("u1")
    result = denoise(noisy, axes="TYX", quality="fast")
    assert result.dtype == noisy.dtype
    assert result[:, 34:].mean() == pytest.approx(noisy[:, 34:].mean(), rel=0.01)


@pytest.mark.filterwarnings("ignore")
def test_a_photograph_with_faint_noise_keeps_its_type():
    assert denoise(data.camera()[:200, :300], quality="fast").dtype == np.uint8


@pytest.mark.parametrize(("name", "options"), [("in.png", ""), ("in.npy", "--axes TYX")])
def test_one_run_gives_floats_or_keeps_totals_as_its_output_allows(name, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy = counts(0.3, [6] if options else []).astype("u1")
    np.save(name, noisy) if options else Image.fromarray(noisy).save(name)
    command = f"denoise {name} {options} --quality fast -o".split()
    _, summary = invoke([*command, "out.npy"])
    floats = np.load("out.npy")
    assert floats.dtype == np.float32 and "floating point" in summary["warnings"][-1]
    assert floats.sum() == pytest.approx(noisy.sum(), rel=0.01)
    if not options:
        _, summary = invoke([*command, "out.png"])
        whole = np.array(Image.open("out.png"))
        assert "keeps local totals" in summary["warnings"][-1]
        assert [whole[part].sum() for part in (DISC, ~DISC)] == pytest.approx(
            [floats[part].sum() for part in (DISC, ~DISC)], rel=0.05
        )
        assert whole.mean() == pytest.approx(noisy.mean(), rel=0.01)
