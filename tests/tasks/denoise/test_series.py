"""Series: which frames go together, what that gains, and that it neither invents nor erases anything."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, shift, uniform_filter1d

import mpidict
from mpidict.estimators.image_arrays import noisy_array
from mpidict.network.ranks import Ranks
from mpidict.tasks.denoise.blocks.frames import Frames, Geometry, Shot
from mpidict.tasks.denoise.blocks.tiling import TileSize, Tiling
from mpidict.tasks.denoise.series.shots import find_shots
from tests.series import (
    BlockDesign,
    Calcium,
    TensorPhantom,
    error,
    heights_of_spot,
    pan,
    spot,
    with_noise,
)
from tests.things import smooth_field

STILL = pan(16, speed=(0, 0))
RANDOM = np.random.default_rng(0)


def axes_of(series):
    return "TYX" if series.ndim == 3 else "TZYX"


def shots_of(series):
    return list(find_shots(noisy_array(series, "a series", axes_of(series), None), "auto", Ranks()))


def denoised(noisy, *sigma, **options):
    return mpidict.denoise(noisy, *sigma, **{"axes": axes_of(noisy), "n_threads": 1} | options)


def with_corrupt_frame(series):
    return np.concatenate([series[:8], pan(1, corner=(300, 300)), series[9:]])


def taking_turns(*series):
    return np.stack(series, axis=1).reshape(-1, *series[0].shape[1:])


def jittering(series):
    return np.array([shift(frame, 0.5 * RANDOM.standard_normal(2), mode="reflect") for frame in series])


@pytest.mark.parametrize(
    ("series", "shots"),
    [
        (with_noise(pan()), [(0, 12, "moving")]),
        (with_noise(STILL), [(0, 16, "still")]),
        (with_noise(Calcium.make().clean, 4), [(0, 96, "still")]),
        (with_noise(jittering(Calcium.make(48).clean)), [(0, 48, "still")]),
        (with_noise(TensorPhantom.make().clean), [(0, 24, "still")]),
        (with_noise(with_corrupt_frame(STILL)), [(0, 16, "still")]),
        (
            with_noise(np.concatenate([pan(8, corner=(130, 230)), STILL[:6, ::-1]])),
            [(0, 8, "moving"), (8, 14, "still")],
        ),
        (with_noise(10 * gaussian_filter(RANDOM.standard_normal((12, 64, 64)), (0, 2, 2))), []),
        (with_noise(np.zeros((12, 64, 64))), []),
        (with_noise(STILL)[[*range(9), 8, 8, *range(9, 16), 15]], [(0, 19, "still", 1, (9, 10, 18))]),
        (uniform_filter1d(with_noise(STILL), 3, axis=0), []),
        (
            with_noise(taking_turns(STILL[:8], STILL[:8, ::-1, ::-1])),
            [(0, 15, "still", 2), (1, 16, "still", 2)],
        ),
        (
            np.concatenate([with_noise(STILL[:10]), np.nan * STILL[:6]]),
            [(0, 16, "still", 1, (11, 12, 13, 14, 15))],
        ),
    ],
    ids=[
        "pan",
        "still",
        "dim",
        "jitter",
        "diffusion",
        "corrupt",
        "cut",
        "unrelated",
        "blank",
        "repeated",
        "averaged",
        "interleaved",
        "padded",
    ],
)
def test_frames_go_together_only_if_they_predict_each_other(series, shots):
    assert shots_of(series) == [Shot(*shot) for shot in shots]


def test_noise_does_not_make_a_faint_scene_move():
    scene = np.broadcast_to(smooth_field((97, 97)), (24, 97, 97))
    assert {shots_of(with_noise(scene, seed=seed))[0].scene for seed in range(16)} == {"still"}


def test_unrelated_frames_get_exactly_what_they_would_alone():
    frames = with_noise(10 * gaussian_filter(RANDOM.standard_normal((3, 48, 48)), (0, 2, 2)))
    alone = [mpidict.denoise(frame, 1.0, quality="fast", n_threads=1) for frame in frames]
    np.testing.assert_array_equal(denoised(frames, 1.0, quality="fast"), alone)


def test_a_movie_gains_over_frames_alone_and_over_time_taken_for_depth():
    clean = pan()
    noisy = with_noise(clean)
    joint = error(denoised(noisy, 1.0), clean)
    assert joint < 0.93 * error(denoised(noisy, 1.0, axes="ZYX"), clean)
    assert joint < 0.7 * error(denoised(noisy[4:6], 1.0, time="separate"), clean[4:6])


@pytest.mark.parametrize("background", [STILL, pan(16)], ids=["still", "moving"])
def test_a_spot_in_one_frame_stays_there(background):
    lit, clean = spot(background.shape[1:]), background.copy()
    clean[7] += lit
    heights = heights_of_spot(denoised(with_noise(clean)), denoised(with_noise(background)), lit)
    assert 0.8 < heights[7] < 1.2
    assert np.abs(np.delete(heights, 7)).max() < 0.1


def test_transients_keep_their_height_and_onset_and_cells_stay_independent():
    calcium = Calcium.make(times=240)
    result = denoised(with_noise(calcium.clean))
    (before, height), (true_before, true_height) = map(calcium.mean_transient, (result, calcium.clean))
    assert height == pytest.approx(true_height, rel=0.1)
    assert before == pytest.approx(true_before, abs=0.05 * true_height)
    changes = calcium.correlations(result) - calcium.correlations(calcium.clean)
    assert abs(changes.mean()) < 0.01
    assert np.abs(changes).max() < 0.1
    assert error(result, calcium.clean) < 0.2
    # This series is cut into three tiles in time, and no step may show where they meet.
    steps = np.sqrt(np.mean(np.diff(result - calcium.clean, axis=0) ** 2, axis=(1, 2)))
    assert steps[[79, 159]].max() < 1.3 * np.median(steps)


def test_an_activation_keeps_its_size_and_spreads_little():
    design = BlockDesign.make()
    result = denoised(with_noise(design.clean))
    found, true = design.effect(result), design.effect(design.clean)[design.active].mean()
    assert found[design.active].mean() == pytest.approx(true, rel=0.1)
    assert abs(found[~design.active].mean()) < 0.02 * true
    assert error(result, design.clean) < 0.2


@pytest.mark.parametrize(
    ("truth", "sigma", "most"),
    [(pan(1, corner=(300, 300))[0], 1, 0.8), (STILL[0], 6, 4), (0 * STILL[0], 0, 0.4)],
    ids=["other", "noisy", "blank"],
)
def test_a_corrupt_frame_does_not_harm_the_others(truth, sigma, most):
    noisy = with_noise(STILL)
    sound = np.delete(denoised(noisy, quality="fast"), 8, axis=0)
    noisy[8] = with_noise(truth, sigma, seed=9)
    result = denoised(noisy, quality="fast")
    assert error(np.delete(result, 8, axis=0), STILL[1:]) < 1.12 * error(sound, STILL[1:])
    assert error(result[8], truth) < most


def test_noise_is_measured_between_frames_where_one_frame_could_not_tell_it_from_texture():
    texture = 3 * RANDOM.standard_normal((64, 64)) + STILL
    with pytest.warns(UserWarning, match="fixed pattern"):
        found = mpidict.estimate_noise(with_noise(texture), axes="TYX")
    assert (found.kind, found.sigma) == ("white", pytest.approx(1, rel=0.05))


@pytest.mark.parametrize(
    "scene", [8 * STILL, 0.8 * STILL, Calcium.make(16, 64).clean.clip(0)], ids=["bright", "dim", "even"]
)
def test_photon_noise_is_followed_while_the_scene_bleaches(scene):
    rates = scene * np.exp(-np.arange(16) / 30)[:, None, None]
    counts = RANDOM.poisson(rates).astype(np.float32)
    result = denoised(counts, quality="fast")
    assert mpidict.estimate_noise(counts, axes="TYX").kind == "poisson"
    np.testing.assert_allclose(result.mean(axis=(1, 2)), counts.mean(axis=(1, 2)), rtol=0.02)
    assert all(
        error(one, truth) < 0.4 * error(raw, truth)
        for one, raw, truth in zip(result, counts, rates, strict=True)
    )


@pytest.mark.parametrize("axis", [0, 2], ids=["with time", "with place"])
def test_a_level_that_changes_is_followed(axis):
    clean = pan(24, speed=(0, 0))
    levels = np.moveaxis(np.linspace(0.5, 2, clean.shape[axis])[:, None, None], 0, axis)
    errors = (denoised(with_noise(clean, levels), quality="fast") - clean) / levels
    assert max(part.std() for part in np.array_split(errors, 4, axis)) < 0.4


@pytest.mark.parametrize("shape", [(2, 9, 9), (3, 4, 50), (5, 2, 12, 12), (130, 8, 8)])
def test_tiny_series_can_be_joint(shape):
    noisy = with_noise(np.full(shape, 5.0))
    assert error(denoised(noisy, 1.0, time="joint", quality="fast"), 5) < 0.9 * error(noisy, 5)


def test_moving_volumes_with_channels_in_any_order():
    volume = 12 * gaussian_filter(RANDOM.standard_normal((6, 32, 60, 2)), (1, 1.5, 1.5, 0))
    clean = np.stack([volume[:, :, 3 * time : 3 * time + 32] for time in range(8)]).transpose(4, 2, 0, 3, 1)
    noisy = with_noise(clean, 0.5)
    assert find_shots(noisy_array(noisy, "a series", "CYTXZ", None), "auto", Ranks()) == (
        Shot(0, 8, "moving"),
    )
    assert error(denoised(noisy, 0.5, axes="CYTXZ", quality="fast"), clean) < 0.45 * error(noisy, clean)


def test_holes_a_region_of_interest_and_missing_values_in_a_series():
    noisy, holes, roi = with_noise(STILL), np.zeros(STILL.shape, bool), np.ones(STILL.shape[1:], bool)
    holes[5, 20:23], roi[:, 50:], noisy[3, 40, 10] = True, False, np.nan
    result = denoised(np.where(holes, 99, noisy), mask=holes, roi=roi, quality="fast")
    assert np.argwhere(np.isnan(result)).tolist() == [[3, 40, 10]]
    np.testing.assert_array_equal(result[:4, :, 50:], noisy[:4, :, 50:])
    assert error(result[holes & roi], STILL[holes & roi]) < 0.8
    assert error(result[6:, :, :50], STILL[6:, :, :50]) < 0.35


def test_what_serves_only_single_frames_keeps_them_apart_or_is_refused():
    noisy, atoms = with_noise(STILL[:3]), RANDOM.standard_normal((20, 16))
    alone = mpidict.denoise(noisy[1], 1.0, dictionary=atoms, quality="fast", n_threads=1)
    np.testing.assert_array_equal(denoised(noisy, 1.0, dictionary=atoms, quality="fast")[1], alone)
    with pytest.raises(mpidict.InputError, match="for single frames"):
        denoised(noisy, 1.0, dictionary=atoms, time="joint")
    with pytest.raises(mpidict.InputError, match="time must be"):
        denoised(noisy, time="both")


@given(st.integers(9, 90), st.integers(8, 20), st.integers(0, 10**6))
def test_tiles_that_differ_in_their_baseline_fade_into_each_other(times, most, seed):
    tiling, random = Tiling((times, 6, 6, 1), TileSize(4, most, 4)), np.random.default_rng(seed)
    truth = random.random(tiling.shape)

    def tile(index):
        return truth[tiling.kept(index)] + index // 4 % 2

    whole = tiling.assemble(tile, tiling.whole)
    assert np.abs(np.diff(whole - truth, axis=0)).max() <= 0.25 + 1e-12
    part = (
        slice(start := int(random.integers(times)), int(random.integers(start, times)) + 1),
        slice(1, 5),
        slice(3, 6),
    )
    np.testing.assert_array_equal(tiling.assemble(tile, part), whole[part])


@given(
    st.permutations("TYXCv"),
    st.integers(0, 3),
    st.integers(1, 3),
    st.sets(st.integers(4, 38)),
    st.integers(0, 30),
)
def test_frames_and_shots_cover_an_array_once(order, start, step, repeats, first):
    axes, lengths = "".join(order), dict(zip("TYXCv", (40, 3, 4, 2, 2), strict=True))
    array = np.arange(1920).reshape([lengths[axis] for axis in axes])
    repeats, by_time = sorted(repeats & set(range(start, 39, step))), np.moveaxis(array, axes.index("T"), 0)
    for time in repeats:
        by_time[time] = by_time[time - step]
    frames = Frames(axes, array.shape, Geometry("YX", (3, 4)), [Shot(start, 39, "still", step, repeats)])
    pixels = [frames.read(array.__getitem__, n, frames.whole(n)) for n in range(frames.count)]
    assert sorted(np.concatenate([one.ravel() for one in pixels])) == sorted(set(array.flat))
    assert sorted(page for n in range(frames.count) for page, _ in frames.pages(n)) == list(range(80))
    box = tuple(
        {"T": slice(first, first + 9), "X": slice(1, 4)}.get(axis, slice(0, lengths[axis])) for axis in axes
    )
    joined = np.full(array[box].shape, -1)
    for number in frames.within(box):
        frames.put(joined, box, number, pixels[number].__getitem__)
    np.testing.assert_array_equal(joined, array[box])
