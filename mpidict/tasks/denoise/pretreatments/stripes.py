"""Noise that a whole row or column of a movie shares, and that is new in each frame, as a power supply makes it."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.transform import Tile, Transform
from mpidict.tasks.denoise.opening.inputs import FrameFacts

# Stripes are looked for in still movies with at least so many frames, rows and columns.
_FEWEST = (8, 24, 24)
# What a Gaussian blur across this many rows keeps is taken for a change of the scene, such as a flash.
_WIDEST = 10.0
# There are stripes if every two quarters of a row change in the same direction this much more often than not.
_LEAST_AGREEMENT = 0.2


@dataclass(frozen=True)
class Stripes(Transform):
    """Takes off each line the median of its departure from the mean frame. The lines run `along` that axis."""

    name = "stripes"
    along: int

    @classmethod
    def found(cls, values: np.ndarray, facts: FrameFacts) -> list[Transform]:
        if not facts.geometry.is_still_movie(_FEWEST):
            return []
        grey = values.mean(axis=-1)
        return [cls(along) for along in (2, 1) if _agreement(np.moveaxis(grey, along, 2)) > _LEAST_AGREEMENT]

    def forward(self, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        lines = np.moveaxis(noisy, self.along, 2)
        offsets = _detail(np.median(lines - lines.mean(axis=0), axis=2, keepdims=True))
        return noisy - np.moveaxis(offsets - offsets.mean(axis=0), 2, self.along)

    def describe(self, phrases: list[str]) -> list[str]:
        return [*phrases, f"with stripes along {'rows' if self.along == 2 else 'columns'}"]


def _detail(offsets: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return offsets - gaussian_filter1d(offsets, _WIDEST, axis=1)


def _agreement(movie: np.ndarray) -> float:
    """The least correlation between two quarters of the rows, in the signs of their changes from frame to frame."""
    signs = []
    for quarter in np.array_split(movie, 4, axis=2):
        changes = _detail(np.median(np.diff(quarter, axis=0), axis=2))
        # A layered scene that flickers, shakes or loses focus changes along whole rows too.
        layers = quarter.mean(axis=(0, 2))
        slopes = np.gradient(layers)
        causes = _detail(np.array([layers, slopes, np.gradient(slopes)]))
        signs.append(np.sign(changes - changes @ np.linalg.pinv(causes) @ causes).ravel())
    return float((np.array(signs) @ np.transpose(signs)).min()) / len(signs[0])
