"""Proposals for how the level of an image's noise varies: with the intensity, with the place, with both, or not."""

from dataclasses import dataclass, field

import numpy as np

from mpidict.tasks.denoise.blocks.tiling import Shape
from mpidict.tasks.denoise.noise.channels import MANY_CHANNELS, principal_axes
from mpidict.tasks.denoise.noise.level_function import Evidence, fit_level_functions
from mpidict.tasks.denoise.noise.level_map import LevelMap, fit_level_map
from mpidict.tasks.denoise.noise.patches import PATCH_SIDE, Patches
from mpidict.tasks.denoise.noise.stabilizing import VarianceCurve
from mpidict.tasks.denoise.noise.weak_texture import Bands

# A map replaces the curves if it leaves at most this many times the error that remains with the curves.
MAP_PREFERENCE = 1.0
# The differences in a shot are free of texture, so a straight line through their variances is better evidence.
_MAP_PREFERENCE_TO_PHOTONS = 0.5
# A map is added to the curves if it leaves at most this share of the error that they leave alone.
MAP_BESIDE_CURVES = 0.45


@dataclass(frozen=True)
class LevelModel:
    """The noise has one level once each channel is stabilized by its curve, if any, and divided by any `level_map`."""

    curves: list[VarianceCurve] = field(default_factory=list)
    level_map: LevelMap | None = None

    def stabilized(self, patches: Patches) -> np.ndarray:
        """The values of the `patches`, in which the noise now has one level."""

        def by_curves(values: np.ndarray) -> np.ndarray:
            return np.stack(
                [one.stabilizer.forward(values[:, n]) for n, one in enumerate(self.curves)], axis=1
            )

        values = patches.showing_noise(by_curves) if self.curves else patches.showing_noise()
        if self.level_map:
            means = values.mean(axis=2, keepdims=True)
            values = means + (values - means) / self.level_map.at(patches.centres)[:, None, None]
        return values

    def variances(self, patches: Patches) -> np.ndarray:
        """In each patch and channel, the variance of the noise that has unit variance once it is stabilized."""
        variances = np.ones(patches.values.shape[:2])
        for channel, curve in enumerate(self.curves):
            variances[:, channel] = curve.at(patches.values[:, channel].mean(axis=1))
        return variances * self.level_map.at(patches.centres)[:, None] ** 2 if self.level_map else variances


def poisson_levels(patches: Patches) -> LevelModel:
    """Straight level functions, for a user who knows that the noise is of photons."""
    if patches.size[0] < PATCH_SIDE:
        return LevelModel()
    bands = list(map(Bands, np.moveaxis(patches.showing_noise(), 1, 0)))
    curves = fit_level_functions(patches.values, bands, Evidence.WHITE_PATCHES, straight=True)
    return LevelModel(curves or fit_level_functions(patches.values, bands, Evidence.FINE_BAND, straight=True))


def propose_map(patches: Patches, shape: Shape) -> LevelMap | None:
    """The map of the level of an image of `shape` that holds only noise, if its level varies."""
    if patches.size[0] < PATCH_SIDE:
        return None
    return fit_level_map(patches, _bands_of_first_axis(patches.values), Evidence.MIDDLE_BAND, shape).level_map


def propose_levels(patches: Patches, shape: Shape, by_intensity: bool = True) -> dict[Evidence, LevelModel]:
    """The distinct models that each kind of evidence suggests for an image of `shape`, the most cautious first.

    They have curves only if the level may vary `by_intensity`.
    """
    if patches.size[0] < PATCH_SIDE:
        return {Evidence.WHITE_PATCHES: LevelModel()}
    values, channels = patches.showing_noise(), patches.values.shape[1]
    by_channel = list(map(Bands, np.moveaxis(values, 1, 0))) if channels <= MANY_CHANNELS else []
    plain = by_channel[0] if channels == 1 else _bands_of_first_axis(values)
    in_pairs = patches.later is not None
    proposals: dict[Evidence, LevelModel] = {}
    for evidence in Evidence if by_channel else [Evidence.WHITE_PATCHES]:
        curves = (
            fit_level_functions(patches.values, by_channel, evidence, in_pairs=in_pairs)
            if by_intensity
            else []
        )
        alone = fit_level_map(patches, plain, evidence, shape)
        proposal = LevelModel([], alone.level_map)
        if curves:
            stabilized = _bands_of_first_axis(LevelModel(curves).stabilized(patches))
            combined = fit_level_map(patches, stabilized, evidence, shape)
            is_counted = in_pairs and all(curve.line for curve in curves)
            preference = _MAP_PREFERENCE_TO_PHOTONS if is_counted else MAP_PREFERENCE
            if not alone.level_map or alone.misfit > preference * combined.misfit:
                needs_map = combined.misfit < MAP_BESIDE_CURVES * combined.constant_misfit
                proposal = LevelModel(curves, combined.level_map if needs_map else None)
        if proposal not in proposals.values():
            proposals[evidence] = proposal
    return proposals


def _bands_of_first_axis(values: np.ndarray) -> Bands:
    return Bands(principal_axes(values[::4])[0][0] @ values)
