"""The transforms that even out noise whose level changes with place or time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpidict.tasks.denoise.noise.level_map import LevelMap
from mpidict.tasks.denoise.noise.transform import Tile, Transform

# The background is a mean over boxes with this side, by the number of axes.
_BACKGROUND = {2: 17, 3: 7, 4: 5}
# A given sigma counts as at least this share of the typical one, and at most the inverse of this share.
_LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class Levelling(Transform):
    """Divides the detail by the noise's level. Dividing the background too would make the level's pattern a scene."""

    def gains(self, tile: Tile) -> np.ndarray | None:
        """The noise's level at each pixel as a multiple of the typical one, or None if it is the same everywhere."""
        raise NotImplementedError

    def forward(self, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        if (gains := self.gains(tile)) is None:
            return noisy
        background = local_mean(noisy)
        return background + (noisy - background) / gains

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        if (gains := self.gains(tile)) is None:
            return estimate
        background = local_mean(noisy)
        return background + (estimate - background) * gains

    def scale_sigmas(self, sigmas: np.ndarray, estimate: np.ndarray, tile: Tile) -> None:
        if (gains := self.gains(tile)) is not None:
            sigmas *= gains


@dataclass(frozen=True)
class GivenLevels(Levelling):
    """The user's map of sigma, whose `typical` value is the level that the rest of the model assumes."""

    name = "given levels"
    typical: float

    def gains(self, tile: Tile) -> np.ndarray:
        sigma = tile.pixels.sigma
        assert sigma is not None
        return (
            np.where(sigma > 0, sigma / self.typical, 1).clip(_LEAST_GAIN, 1 / _LEAST_GAIN).astype(np.float32)
        )

    def describe(self, phrases: list[str]) -> list[str]:
        return [*phrases, "following the given map"]


@dataclass(frozen=True)
class MeasuredLevels(Levelling):
    """Any `level_map` that was estimated, and in a shot the level of frames that are noisier than their neighbours."""

    name = "measured levels"
    level_map: LevelMap | None

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(fields["level_map"] and LevelMap(**fields["level_map"]))

    def gains(self, tile: Tile) -> np.ndarray | None:
        places = tile.pixels.shape[:-1]
        by_place = self.level_map.over(tile.pixels.origin, places)[..., None] if self.level_map else None
        if tile.frame_gains is None:
            return by_place
        by_time = tile.frame_gains.astype(np.float32).reshape(-1, *(1,) * len(places))
        return by_time if by_place is None else by_time * by_place

    def describe(self, phrases: list[str]) -> list[str]:
        if not self.level_map:
            return phrases
        return [*phrases, f"changing {np.exp(np.ptp(self.level_map.log_factors)):.2g}-fold with place"]


def local_mean(values: np.ndarray) -> np.ndarray:
    """A smooth mean of each channel over several hundred pixels."""
    from scipy.ndimage import uniform_filter

    sides = (*(_BACKGROUND[values.ndim - 1],) * (values.ndim - 1), 1)
    return uniform_filter(uniform_filter(values.astype(float, copy=False), sides), sides)
