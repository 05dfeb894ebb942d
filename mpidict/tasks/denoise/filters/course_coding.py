"""The first pass over a still scene, which codes its courses on learned atoms.

Each block of places is turned into cosine coefficients, so that what neighbours share gathers in a few courses. Those
are cut into windows as long as the atoms, and each window is a sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.coding.dictionary import Dictionary
from mpidict.tasks.denoise.filters.courses import BLOCKS_A_SIDE, CourseBlocks, window_starts, without_mean
from mpidict.tasks.denoise.filters.filter import Cell, Sums, Team, Tile
from mpidict.tasks.denoise.filters.sparse import Samples, SparseFilter

# A mean lies outside the dictionary. It is kept if it exceeds this many standard deviations of its own noise.
_MEAN_THRESHOLD = 2.7


@dataclass(frozen=True, kw_only=True)
class CourseCoding(SparseFilter):
    """Its `size` is that of a block of places."""

    cell_sides = BLOCKS_A_SIDE

    def dictionary(self, team: Team) -> Dictionary:
        return team.dictionary

    def samples_a_cell(self, tile: Tile, length: int) -> int:
        blocks: int = self.cell_sides[len(self.size)] ** len(self.size)
        return len(window_starts(tile.shape[1], length)) * blocks * math.prod(self.size)

    def samples(self, cell: Cell, tile: Tile, length: int) -> Samples:
        blocks, starts = CourseBlocks(cell, self.size), window_starts(tile.shape[1], length)
        courses, means = without_mean(blocks.transform(tile.noisy) / np.float32(self.level))
        windows, window_means = without_mean(np.stack([courses[..., at : at + length] for at in starts]))
        return _CourseSamples(blocks, starts, means, window_means, windows.reshape(-1, length), self.level)


@dataclass(frozen=True)
class _CourseSamples:
    """The `samples` of a cell, and what is needed to put them back.

    `means` are those of the whole courses, and `window_means` what each window's mean has beyond that.
    """

    blocks: CourseBlocks
    starts: list[int]
    means: np.ndarray
    window_means: np.ndarray
    samples: np.ndarray
    level: float

    @property
    def guides(self) -> np.ndarray:
        return self.samples[:0]

    def aggregate(self, duals: np.ndarray) -> Sums:
        length = self.samples.shape[1]
        frames, taper = self.starts[-1] + length, np.sin(np.pi * (np.arange(length) + 0.5) / length)
        windows = (self.samples - duals).reshape(*self.window_means.shape[:-1], length)
        is_kept = (np.vecdot(windows, windows) > 1e-3).any(axis=0)
        windows += _thresholded(self.window_means, length)
        courses, coverage = np.zeros((*windows.shape[1:-1], frames), np.float32), np.zeros(frames, np.float32)
        for start, window in zip(self.starts, windows, strict=True):
            courses[..., start : start + length] += window * taper.astype(np.float32)
            coverage[start : start + length] += taper
        means = _thresholded(self.means, frames)
        # The first coefficient is the block's brightness, whose zero is arbitrary.
        means[:, :, 0] = self.means[:, :, 0]
        # Less noise survives in a block that kept less.
        weights = 1 / (1 + is_kept.sum(axis=-1))
        courses = (without_mean(courses / coverage)[0] + means) * np.float32(self.level)
        return self.blocks.region, self.blocks.aggregate(courses, weights)


def _thresholded(means: np.ndarray, count: int) -> np.ndarray:
    return means * (count * np.square(means) > _MEAN_THRESHOLD**2)
