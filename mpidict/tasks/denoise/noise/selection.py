"""Choosing the strongest model of an image's noise whose residual looks like noise.

`python -m benchmarks.fit_noise constants` fits the constants, by denoising pictures whose truth is known.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Shape
from mpidict.tasks.denoise.noise.candidates import Candidate, Verdict
from mpidict.tasks.denoise.noise.channels import MANY_CHANNELS, ChannelNoise, measured_white
from mpidict.tasks.denoise.noise.estimate import NoiseEstimate
from mpidict.tasks.denoise.noise.level_function import Evidence
from mpidict.tasks.denoise.noise.levels import LevelModel, propose_levels
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.spectrum import FEWEST_BLOCKS
from mpidict.tasks.denoise.noise.trials import white_power
from mpidict.tasks.denoise.noise.weak_texture import Bands, estimate_noise_variance

# Correlated noise is removed where the check finds at least this share of noise in what its trial removes.
THRESHOLD = 0.5
# Between this share and the one above, the picture does not settle whether it is noise.
LENIENT_THRESHOLD = 0.3
# This share is enough for a camera's noise, whose trials do not flatter it as a bound on the spectrum does.
CAMERA_THRESHOLD = 0.42
# Noise counts as correlated if a pixel has this many times the variance that its quietest frequencies account for.
CORRELATED_RATIO = 1.3
# By chance, white noise exceeds a ratio of 1 by up to this much, over the square root of the pixels that are measured.
_CHANCE_EXCESS = 25.0
# A bolder model must gain this many times what the more cautious one does.
BOLDER_MARGIN = 1.3
# Where the check finds more than this share of noise it is sure, and texture has not shaped the model of the levels.
SURE_SHARE = 0.8
# A bolder model of which the check is sure must gain only this many times what the more cautious one does.
SURE_MARGIN = 0.9
# A camera's trials are flat, and remove more than others do even from Gaussian noise, so they must remove this many
# times as much.
CAMERA_MARGIN = 3.0
# If the Gaussian noise is faint, as it is after a camera's own smoothing, they must remove this many times as much.
FAINT_CAMERA_MARGIN = 1.6
# Noise is faint if what its trial removes is less than this share of the value of white.
FAINT_CAMERA_NOISE = 0.02
# Demosaicing leaves noise of colour with at least this many times as much power in the middle band as in the finest.
DEMOSAICED_RATIO = 2.0
# White noise is taken to have at most this many times the variance that passed the check.
WHITE_ALLOWANCE = 1.3
# Noise is whitened if the blocks have this many times its power. Less detail is kept as well by a flat model.
BUSY_RATIO = 1.5
# The check's verdict on a camera is rough, so it is drawn towards the power of the middle band:
# plateau = CAMERA_FACTOR × middle × (verdict / middle) ** CAMERA_EXPONENT.
CAMERA_FACTOR = 2.2
CAMERA_EXPONENT = 0.5
# A camera's noise is taken to have at most this many times the power that a typical block has at low frequencies.
CAMERA_CEILING = 1.3
# A camera's noise of colour is taken to have this many times the standard deviation of its noise of brightness.
CAMERA_COLOUR_RATIO = 1.5
# A warning is given if the lenient threshold would remove this many times as much.
UNSETTLED_RATIO = 2.0
# A warning is given if the check finds less than this share of noise in all that is removed as correlated noise.
DOUBTFUL_SHARE = 0.65


class Doubt(Enum):
    """What the picture could not settle."""

    MAY_BE_NOISE = auto()  # Fine structure was kept that may be correlated noise.
    MAY_BE_DETAIL = auto()  # What is removed may in part be fine detail.
    MOSTLY_QUIETER = auto()  # White noise was measured in a small and busy part.
    TOO_SMALL = auto()  # The noise is said to be correlated, but its spectrum cannot be measured.
    FLOOR = auto()  # The dark parts look like the noise floor of magnitude MRI.


@dataclass(frozen=True)
class Selection:
    estimate: NoiseEstimate
    doubt: Doubt | None = None


@dataclass(frozen=True)
class _Choice:
    candidate: Candidate
    verdict: Verdict
    correlated: bool


def white_estimate(patches: Patches, levels: LevelModel, scene: Patches | None = None) -> NoiseEstimate:
    """White noise as the weak-texture `patches` show it, with no check. They are those of the `scene` by default."""
    stabilized = levels.stabilized(patches)
    own_scene = stabilized if patches.later is None else levels.stabilized(patches.scene)
    channels = measured_white(stabilized, own_scene if scene is None else scene.values)
    if levels.curves and all(curve.line for curve in levels.curves):
        # Counts of a few photons have less than unit variance once they are stabilized, but each count is as far from
        # the next as it is with many.
        channels = channels.at_least(1.0)
    return NoiseEstimate(channels, levels)


def gaussian_candidates(
    patches: Patches, blocks: Patches, shape: Shape, by_intensity: bool = True
) -> list[Candidate]:
    """A family of models for each way in which the level may vary in an image of `shape`, the most cautious first."""
    return [
        Candidate(blocks, levels, evidence)
        for evidence, levels in propose_levels(patches, shape, by_intensity).items()
    ]


def camera_candidates(blocks: Patches, shape: Shape, peak: float) -> list[Candidate]:
    """The family of a camera's noise if the image is in colour and may have been demosaiced. White is at `peak`."""
    if (
        len(shape) - (blocks.later is not None) != 2
        or blocks.values.shape[1] != 3
        or not np.ptp(blocks.values[::16], axis=1).any()
    ):
        return []
    candidate = Candidate(blocks, LevelModel(), Evidence.WHITE_PATCHES, peak)
    colour = candidate.ladder(2)
    return [candidate] if colour.middle > DEMOSAICED_RATIO * colour.white else []


def select_noise(
    patches: Patches, blocks: Patches, shape: Shape, peak: float, by_intensity: bool = True
) -> Selection:
    """The noise of the image of `shape` from which the small `patches` and the larger `blocks` come.

    White is at `peak`. Models whose level follows the intensity are tried only `by_intensity`.
    """
    if len(blocks) < FEWEST_BLOCKS or blocks.values.shape[1] > MANY_CHANNELS:
        return Selection(_unchecked_estimate(patches, shape, by_intensity))
    candidates = gaussian_candidates(patches, blocks, shape, by_intensity)
    candidates += camera_candidates(blocks, shape, peak) if by_intensity else []
    lenient = _choose(candidates, LENIENT_THRESHOLD, LENIENT_THRESHOLD)
    choice = _with_noise_between_channels(_choose(candidates, THRESHOLD, CAMERA_THRESHOLD))
    if choice.correlated:
        estimate = _correlated_estimate(choice.candidate, choice.verdict, THRESHOLD)
        # Beside edges a camera leaves fine noise that flat places lack, which whitening would magnify.
        estimate = replace(estimate, whiten=estimate.whiten and not _has_camera_noise(candidates, choice))
    else:
        estimate = _checked_white_estimate(patches, choice)
    if lenient.verdict.energy > UNSETTLED_RATIO * choice.verdict.energy:
        return Selection(estimate, Doubt.MAY_BE_NOISE)
    enough = DOUBTFUL_SHARE if choice.correlated else THRESHOLD
    return Selection(estimate, Doubt.MAY_BE_DETAIL if choice.verdict.noise_share < enough else None)


def _unchecked_estimate(patches: Patches, shape: Shape, by_intensity: bool = True) -> NoiseEstimate:
    """White noise under the most cautious model of its level, for an image on which no trials can be made."""
    return white_estimate(patches, propose_levels(patches, shape, by_intensity)[Evidence.WHITE_PATCHES])


def select_correlated_noise(patches: Patches, blocks: Patches, shape: Shape, peak: float) -> NoiseEstimate:
    """The user says that the noise is correlated, so what looks most like noise counts as wholly noise.

    The spectrum is taken as it was measured, and the check says only where the scene begins to exceed it.
    """
    if len(blocks) < FEWEST_BLOCKS:
        return _unchecked_estimate(patches, shape)
    candidates = gaussian_candidates(patches, blocks, shape) + camera_candidates(blocks, shape, peak)
    candidate = _choose(candidates, LENIENT_THRESHOLD, LENIENT_THRESHOLD).candidate
    ladder, checked = candidate.ladder(0), candidate.first_axis
    threshold = THRESHOLD * checked.greatest_noise_share
    plateau = max(checked.highest_plateau(threshold), ladder.middle)
    return _correlated_estimate(candidate, Verdict(ladder.spectrum(plateau), plateau), threshold)


def _with_noise_between_channels(choice: _Choice) -> _Choice:
    """The scene can hide correlated noise along the strongest axis of the channels, while the weakest shows it plainly.

    Noise that the channels do not share is as strong along one axis as along another, so it is in the first too.
    """
    candidate, last = choice.candidate, len(choice.candidate.axes) - 1
    if choice.correlated or not last:
        return choice
    verdict, ladder = candidate.check(last).verdict(THRESHOLD), candidate.ladder(0)
    factor = (candidate.ladder(last).spectra.unit / ladder.spectra.unit) ** 2
    powers = np.minimum(factor * verdict.powers, ladder.bound)
    if (
        not _is_coloured(powers, candidate.blocks)
        or powers.mean() <= BOLDER_MARGIN * choice.verdict.powers.mean()
    ):
        return choice
    return _Choice(candidate, replace(verdict, powers=powers, plateau=float(powers.max())), correlated=True)


def _is_coloured(powers: np.ndarray, blocks: Patches) -> bool:
    sides = np.ptp(blocks.centres, axis=0) + 1
    sides[-len(blocks.size) :] += np.subtract(blocks.size, 1)
    pixels = sides.prod()
    return bool(
        powers.mean() > max(CORRELATED_RATIO, 1 + _CHANCE_EXCESS / math.sqrt(pixels)) * white_power(powers)
    )


def _has_camera_noise(candidates: list[Candidate], choice: _Choice) -> bool:
    """Whether a camera's model would remove more than the one that was chosen."""
    verdicts = (one.first_axis.verdict(CAMERA_THRESHOLD) for one in candidates if one.camera)
    return any(verdict.energy > choice.verdict.energy for verdict in verdicts)


def _choose(candidates: list[Candidate], threshold: float, camera_threshold: float) -> _Choice:
    best = None
    for candidate in candidates:
        verdict = candidate.first_axis.verdict(camera_threshold if candidate.camera else threshold)
        choice = _Choice(
            candidate, verdict, correlated=candidate.camera or _is_coloured(verdict.powers, candidate.blocks)
        )
        if best is None or _is_better(choice, best):
            best = choice
    assert best is not None
    return best


def _is_better(bolder: _Choice, cautious: _Choice) -> bool:
    if peak := bolder.candidate.peak:
        is_faint = cautious.verdict.energy < (FAINT_CAMERA_NOISE * peak) ** 2
        margin = FAINT_CAMERA_MARGIN if is_faint else CAMERA_MARGIN
        return bolder.verdict.energy > margin * cautious.verdict.energy
    if bolder.candidate.evidence is Evidence.MIDDLE_BAND and not bolder.correlated:
        return False
    margin = SURE_MARGIN if bolder.correlated and bolder.verdict.noise_share > SURE_SHARE else BOLDER_MARGIN
    return bolder.verdict.gain > margin * cautious.verdict.gain


def _checked_white_estimate(patches: Patches, choice: _Choice) -> NoiseEstimate:
    """Small patches measure white noise more exactly than the trials do, so the trials only set it a limit."""
    candidate, ladder = choice.candidate, choice.candidate.ladder(0)
    estimate = white_estimate(patches, candidate.levels)
    measured = estimate_noise_variance(
        Bands(candidate.axes[0] @ candidate.levels.stabilized(patches))
    ).variance
    passed = float(choice.verdict.powers.mean()) * ladder.spectra.unit**2
    factor = math.sqrt(min(1.0, WHITE_ALLOWANCE * passed / measured)) if measured else 1.0
    return replace(estimate, channels=replace(estimate.channels, levels=factor * estimate.channels.levels))


def _correlated_estimate(candidate: Candidate, first: Verdict, threshold: float) -> NoiseEstimate:
    """The verdict on the `first` axis has found the noise correlated. Each other axis finds its own plateau."""
    ladders = [candidate.ladder(axis) for axis in range(len(candidate.axes))]
    units = np.array([ladder.spectra.unit for ladder in ladders])
    if candidate.camera:
        ratios = np.array([1, CAMERA_COLOUR_RATIO, CAMERA_COLOUR_RATIO])
        plateau = CAMERA_FACTOR * ladders[0].middle * (first.plateau / ladders[0].middle) ** CAMERA_EXPONENT
        plateau = min(plateau, CAMERA_CEILING * ladders[0].typical_coarse_power())
        plateaus = plateau * (ratios * units[0] / units) ** 2
        powers = np.array([ladder.spectrum(own) for ladder, own in zip(ladders, plateaus, strict=True)])
    else:
        others = [
            np.maximum(candidate.check(axis).verdict(threshold).powers, ladder.spectrum(ladder.white))
            for axis, ladder in enumerate(ladders[1:], 1)
        ]
        powers = np.array([first.powers, *others])
        plateaus = powers.max(axis=1)
    channels = ChannelNoise(candidate.axes, units * np.sqrt(plateaus), len(ladders))
    amplitudes = amplitude_spectrum(powers, plateaus, candidate.blocks.size)
    spectra = ladders[0].spectra
    is_busy = spectra.powers.mean() > BUSY_RATIO * np.mean(powers[0] * spectra.transform.response)
    whiten = bool(is_busy) and not candidate.camera
    return NoiseEstimate(channels, candidate.levels, amplitudes, whiten, candidate.camera).with_true_curves()


def amplitude_spectrum(powers: np.ndarray, plateaus: np.ndarray, size: Shape) -> np.ndarray:
    """The amplitudes, as shares of each axis's plateau, that have these `powers` in a block of that `size`."""
    return np.sqrt(powers / plateaus[:, None]).reshape(-1, *size)
