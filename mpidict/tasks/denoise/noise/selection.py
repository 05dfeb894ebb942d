"""Choosing the strongest model of an image's noise whose residual looks like noise.

`python -m benchmarks.fit_noise constants` fits the constants, by denoising pictures whose truth is known.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from mpidict.tasks.denoise.noise.candidates import Candidate, Verdict
from mpidict.tasks.denoise.noise.channels import MANY_CHANNELS, ChannelNoise, measured_white
from mpidict.tasks.denoise.noise.estimate import NoiseEstimate
from mpidict.tasks.denoise.noise.level_function import Evidence
from mpidict.tasks.denoise.noise.levels import LevelModel, propose_levels
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.spectrum import FEWEST_BLOCKS
from mpidict.tasks.denoise.noise.weak_texture import Bands, estimate_noise_variance
from mpidict.tasks.denoise.patches import Shape

# Correlated noise is removed where the check finds at least this share of noise in what its trial removes.
THRESHOLD = 0.68
# This share is enough if the user says that the noise is correlated. Between the two, the picture does not settle it.
LENIENT_THRESHOLD = 0.45
# This share is enough for a camera's noise, whose trials do not flatter it as a bound on the spectrum does.
CAMERA_THRESHOLD = 0.55
# A correlated model must gain this share of what the white one removes, or else the simpler one is as good.
LEAST_EXTRA_GAIN = 0.04
# A bolder model of the levels, or a camera's, must gain this many times what the more cautious one does.
BOLDER_MARGIN, CAMERA_MARGIN = 1.05, 1.2
# White noise is taken to have at most this many times the variance that passed the check.
WHITE_ALLOWANCE = 1.3
# The plateau of correlated noise is taken to be this many times the one that passed the check.
PLATEAU_FACTOR, CAMERA_FACTOR = 1.0, 1.0
# A camera's noise of colour is taken to have this many times the standard deviation of its noise of brightness.
CAMERA_COLOUR_RATIO = 1.5
# No frequency is taken to have less than this share of a pixel's variance, which bounds what whitening magnifies.
LEAST_POWER = 0.1
# A warning is given if the lenient threshold would remove this many times as much.
UNSETTLED_RATIO = 2.0
# A warning is given if the check finds less than this share of noise in all that is removed.
DOUBTFUL_SHARE = 0.75


class Doubt(Enum):
    """What the picture could not settle."""

    MAY_BE_NOISE = auto()  # Fine structure was kept that may be correlated noise.
    MAY_BE_DETAIL = auto()  # What is removed may in part be fine detail.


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
    channels = measured_white(stabilized, stabilized if scene is None else scene.values)
    if levels.curves and all(curve.line for curve in levels.curves):
        # Counts of a few photons have less than unit variance once they are stabilized, but each count is as far from
        # the next as it is with many.
        channels = channels.at_least(1.0)
    return NoiseEstimate(channels, levels)


def gaussian_candidates(patches: Patches, blocks: Patches, shape: Shape) -> list[Candidate]:
    """A family of models for each way in which the level may vary in an image of `shape`, the most cautious first."""
    return [
        Candidate(blocks, levels, evidence) for evidence, levels in propose_levels(patches, shape).items()
    ]


def camera_candidates(blocks: Patches, shape: Shape, peak: float) -> list[Candidate]:
    """The family of a camera's noise if the image is in colour. White has the value `peak`."""
    is_colour = len(shape) == 2 and blocks.values.shape[1] == 3 and np.ptp(blocks.values[::16], axis=1).any()
    return [Candidate(blocks, LevelModel(), Evidence.WHITE_PATCHES, peak)] if is_colour else []


def select_noise(
    patches: Patches, blocks: Patches, shape: Shape, peak: float, known_correlated: bool
) -> Selection:
    """The noise of the image of `shape` from which the small `patches` and the larger `blocks` come."""
    if len(blocks) < FEWEST_BLOCKS or (blocks.values.shape[1] > MANY_CHANNELS and not known_correlated):
        return Selection(white_estimate(patches, propose_levels(patches, shape)[Evidence.WHITE_PATCHES]))
    candidates = gaussian_candidates(patches, blocks, shape) + camera_candidates(blocks, shape, peak)
    lenient = _choose(candidates, LENIENT_THRESHOLD, LENIENT_THRESHOLD)
    if known_correlated:
        plateau = max(lenient.verdict.plateau, lenient.candidate.ladder(0).middle)
        return Selection(_correlated_estimate(lenient.candidate, plateau, LENIENT_THRESHOLD))
    choice = _choose(candidates, THRESHOLD, CAMERA_THRESHOLD)
    if choice.correlated:
        estimate = _correlated_estimate(choice.candidate, choice.verdict.plateau, THRESHOLD)
    else:
        estimate = _checked_white_estimate(patches, choice)
    if lenient.verdict.energy > UNSETTLED_RATIO * choice.verdict.energy:
        return Selection(estimate, Doubt.MAY_BE_NOISE)
    is_doubtful = choice.verdict.noise_share < DOUBTFUL_SHARE and not choice.candidate.camera
    return Selection(estimate, Doubt.MAY_BE_DETAIL if is_doubtful else None)


def _choose(candidates: list[Candidate], threshold: float, camera_threshold: float) -> _Choice:
    best = None
    for candidate in candidates:
        checked = candidate.first_axis
        white, verdict = (
            checked.verdict(None),
            checked.verdict(camera_threshold if candidate.camera else threshold),
        )
        correlated = verdict.gain - white.gain > LEAST_EXTRA_GAIN * white.energy
        if best is None:
            best = _Choice(candidate, verdict, correlated)
        elif correlated or candidate.evidence is not Evidence.MIDDLE_BAND:
            margin = CAMERA_MARGIN if candidate.camera else BOLDER_MARGIN
            if verdict.gain > margin * best.verdict.gain:
                best = _Choice(candidate, verdict, correlated)
    assert best is not None
    return best


def _checked_white_estimate(patches: Patches, choice: _Choice) -> NoiseEstimate:
    """Small patches measure white noise more exactly than the trials do, so the trials only set it a limit."""
    candidate, ladder = choice.candidate, choice.candidate.ladder(0)
    estimate = white_estimate(patches, candidate.levels)
    measured = estimate_noise_variance(
        Bands(candidate.axes[0] @ candidate.levels.stabilized(patches))
    ).variance
    passed = float(ladder.spectrum(choice.verdict.plateau).mean()) * ladder.spectra.unit**2
    factor = math.sqrt(min(1.0, WHITE_ALLOWANCE * passed / measured)) if measured else 1.0
    return replace(estimate, channels=replace(estimate.channels, levels=factor * estimate.channels.levels))


def _correlated_estimate(candidate: Candidate, first_plateau: float, threshold: float) -> NoiseEstimate:
    """The first axis has settled that the noise is correlated. Each of the others finds its own plateau."""
    ladders = [candidate.ladder(axis) for axis in range(len(candidate.axes))]
    units = np.array([ladder.spectra.unit for ladder in ladders])
    if candidate.camera:
        ratios = np.array([1, CAMERA_COLOUR_RATIO, CAMERA_COLOUR_RATIO])
        plateaus = CAMERA_FACTOR * first_plateau * (ratios * units[0] / units) ** 2
    else:
        others = [
            max(candidate.check(axis).verdict(threshold).plateau, ladders[axis].white)
            for axis in range(1, len(ladders))
        ]
        plateaus = PLATEAU_FACTOR * np.array([first_plateau, *others])
    powers = np.array([ladder.spectrum(plateau) for ladder, plateau in zip(ladders, plateaus, strict=True)])
    plateaus = plateaus if candidate.camera else powers.max(axis=1)
    channels = ChannelNoise(candidate.axes, units * np.sqrt(plateaus), len(ladders))
    amplitudes = amplitude_spectrum(powers, plateaus, candidate.blocks.size)
    return NoiseEstimate(channels, candidate.levels, amplitudes, candidate.camera).with_true_curves()


def amplitude_spectrum(powers: np.ndarray, plateaus: np.ndarray, size: Shape) -> np.ndarray:
    """From the `powers` of each axis at each frequency of a block of that `size`, as shares of the axis's plateau."""
    bounded = np.maximum(powers, LEAST_POWER * powers.mean(axis=1, keepdims=True))
    return np.sqrt(bounded / plateaus[:, None]).reshape(-1, *size)
