"""What the user is told when an image does not settle what its noise is. Each text follows the image's name."""

from dataclasses import replace

import numpy as np

from mpidict.tasks.denoise.noise.estimate import NoiseEstimate
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.selection import Doubt
from mpidict.tasks.denoise.noise.weak_texture import (
    NOISELESS_SHARE,
    WHITE_SLOPE,
    Bands,
    estimate_noise_variance,
)

# Noise below this share of the value of white is faint enough for a picture to look clean.
FAINT_SHARE_OF_WHITE = 0.012
# Such a picture looks clean if its middle band has this many times the power of its fine band, as a scene's has.
CLEAN_SLOPE = 1.3
# It also looks clean if its detail is this many times as strong as the noise.
CLEAN_DETAIL_RATIO = 8.0
# Correlated noise between these shares of the brightest value is enough to change a picture, and yet may be the grain
# of one that its owner thinks clean.
_GRAIN_SHARES = (0.008, 0.025)
# A map of the level is questioned if the spectrum is this many times as steep where it is high as where it is low.
DOUBTFUL_SLOPE_RATIO = 1.12
# A given sigma is questioned if the noise looks this many times as strong.
_WRONG_SIGMA_RATIO = 4
# A shot has a fixed pattern if one frame shows this many times the variance of white noise that their differences do.
_FIXED_PATTERN_RATIO = 2.0
# Less noise than this share of the largest value is only rounding.
_ROUNDING = 1e-12

NEXT_TO_NOTHING = "next to nothing is removed from {name}: "
_IF_IT_IS_NOISE = (
    "If its fine texture is noise, pass --noise correlated (in Python, noise='correlated'), or give sigma"
)


def typical_detail(patches: Patches) -> float:
    """The standard deviation within a fairly busy patch, which a few bright ones or a sharp step do not move."""
    return float(np.percentile(patches.values.mean(axis=1).std(axis=1), 75))


def about_given_sigma(patches: Patches, sigma: float) -> str | None:
    white = estimate_noise_variance(Bands(patches.showing_noise().mean(axis=1)))
    measured = white.variance**0.5
    if not sigma:
        return NEXT_TO_NOTHING + "sigma is 0" if measured > _ROUNDING * np.abs(patches.values).max() else None
    if measured > _WRONG_SIGMA_RATIO * sigma and white.slope < WHITE_SLOPE:
        return (
            NEXT_TO_NOTHING
            + f"sigma is {sigma:g}, but the noise looks like {measured:.3g} in the image's own units"
        )
    return None


def _has_fixed_pattern(scene: Patches, differences: Bands) -> bool:
    single = estimate_noise_variance(Bands(scene.values.mean(axis=1)))
    is_stronger = single.variance > _FIXED_PATTERN_RATIO * differences.fine[single.patches].mean()
    return bool(is_stronger and single.slope < CLEAN_SLOPE)


def _map_may_follow_texture(estimate: NoiseEstimate, patches: Patches, bands: Bands) -> bool:
    """Texture that is nearly white, such as distant grass, passes for stronger noise but is a little steeper."""
    if not estimate.levels.level_map or estimate.kind == "correlated":
        return False
    levels = estimate.levels.level_map.at(patches.centres[bands.varied])
    lowest, _, highest = np.array_split(bands.varied[np.argsort(levels, kind="stable")], 3)
    low, high = (estimate_noise_variance(bands, among).slope for among in (lowest, highest))
    return high > DOUBTFUL_SLOPE_RATIO * low


def is_mostly_quieter(patches: Patches) -> bool:
    """Whether white noise was measured in a small and busy part, because the rest was taken to have none."""
    bands = Bands(patches.showing_noise().mean(axis=1))
    return len(bands.varied) > 0 and bool(
        np.median(bands.fine[bands.varied]) < NOISELESS_SHARE * estimate_noise_variance(bands).variance
    )


def about_estimate(estimate: NoiseEstimate, doubt: Doubt | None, patches: Patches, peak: float) -> str | None:
    scene, patches = patches, replace(patches, values=patches.showing_noise(), later=None)
    bands, sigma = Bands(patches.values.mean(axis=1)), estimate.sigma
    if not len(bands.varied):
        is_thin = patches.size == (1, 1) and np.ptp(patches.values, axis=0).any()
        return NEXT_TO_NOTHING + "it is too thin for its noise to be measured" if is_thin else None
    if not sigma:
        return NEXT_TO_NOTHING + f"it looks clean, and no noise was found. {_IF_IT_IS_NOISE}"
    if doubt is Doubt.TOO_SMALL:
        return "{name} is too small for the spectrum of its noise to be measured, so the noise is taken for white"
    if doubt is Doubt.FLOOR:
        return (
            "the dark parts of {name} look like the noise floor of magnitude MRI, which is kept and leaves dim tissue "
            "too bright. To remove it, pass --noise rician (in Python, noise='rician')"
        )
    if scene.later is not None and _has_fixed_pattern(scene, bands):
        return (
            "{name} has a fine grain that is the same in all its frames, and it is kept as part of the scene. If it is "
            "the camera's fixed pattern, subtract a dark frame first, or pass --time separate "
            "(in Python, time='separate')"
        )
    # A variance that rises in a straight line with the intensity is good evidence of real noise.
    follows_photons = estimate.kind == "poisson" and any(curve.line for curve in estimate.levels.curves)
    is_correlated, is_sloped = (
        estimate.kind == "correlated",
        estimate_noise_variance(bands).slope > CLEAN_SLOPE,
    )
    is_faint = not (is_correlated or follows_photons) and sigma < FAINT_SHARE_OF_WHITE * peak
    if is_faint and (is_sloped or sigma < typical_detail(patches) / CLEAN_DETAIL_RATIO):
        return NEXT_TO_NOTHING + f"it looks clean, with white noise of at most {sigma:.2g}. {_IF_IT_IS_NOISE}"
    if doubt is Doubt.MAY_BE_NOISE:
        return (
            "{name} has fine texture that may be detail or correlated noise, and it is kept. "
            + _IF_IT_IS_NOISE
        )
    least, most = np.multiply(_GRAIN_SHARES, np.abs(patches.values).max())
    may_be_grain = is_correlated and not estimate.camera and least < sigma < most and is_sloped
    if (
        may_be_grain
        or (doubt is Doubt.MAY_BE_DETAIL and (is_correlated or (is_sloped and not follows_photons)))
        or _map_may_follow_texture(estimate, patches, bands)
        or doubt is Doubt.MOSTLY_QUIETER
    ):
        return (
            f"some of what is removed from {{name}} as noise of sigma {sigma:.2g} may be fine detail. Look at what was "
            "removed; to remove less, pass --strength 0.5 (in Python, strength=0.5), or give sigma"
        )
    return None
