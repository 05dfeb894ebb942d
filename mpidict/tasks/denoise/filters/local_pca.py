"""Filters for a still scene, along the principal courses that the estimate has in each neighbourhood."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.filters.courses import BLOCKS_A_SIDE, CourseBlocks, without_mean
from mpidict.tasks.denoise.filters.filter import Cell, LocalFilter, Sums, Tile
from mpidict.tasks.denoise.filters.groups import GroupFilter

# A principal course is filtered as an image if the estimate has this share of the noise's variance along it.
_LEAST_COMPONENT = 0.01
# Some noise survives in the estimate, and would confirm itself. So a block's principal course is halved where it has
# only this share of the noise's variance.
_WEAK_COURSE = 0.1
# A course is refitted if it has about this share of the noise's variance, or more.
_STRONG_COURSE = 0.25


def _principal_courses(courses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energies and the principal courses, as columns, of (…, places, frames). The strongest come last.

    They are found in float64, since a bright scene can have 10¹⁰ times the energy of a change that matters.
    """
    exact = courses.astype(float)
    energies, basis = np.linalg.eigh(exact.mT @ exact)
    return np.maximum(energies, 0).astype(np.float32), basis.astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class _CourseFilter(LocalFilter):
    """Its `size` is that of a block of places."""

    cell_sides = BLOCKS_A_SIDE
    cells_a_step = 32

    @property
    def cost(self) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class BlockWiener(_CourseFilter):
    """Gives Wiener's factor to each coefficient of a block, in the basis of cosines times its principal courses."""

    def filter_cell(self, cell: Cell, tile: Tile) -> Sums:
        blocks, variance = CourseBlocks(cell, self.size), np.float32(self.level**2)
        values, guides = blocks.transform(tile.noisy), blocks.transform(tile.estimate)
        # The zero of a block's brightness is arbitrary, so the mean of that course is no part of any principal one.
        brightness = values[:, :, :1].mean(axis=-1, keepdims=True)
        values[:, :, :1] -= brightness
        guides[:, :, :1] -= brightness
        energies, basis = _principal_courses(guides)
        powers, weak = np.square(guides @ basis), _WEAK_COURSE * variance * values.shape[-2]
        factors = powers / (powers + variance) * (energies / (energies + weak))[..., None, :]
        filtered = (factors * (values @ basis)) @ basis.mT
        filtered[:, :, :1] += brightness
        return blocks.region, blocks.aggregate(filtered, 1 / (1 + np.square(factors).sum(axis=(-2, -1))))


@dataclass(frozen=True, kw_only=True)
class CourseRefit(_CourseFilter):
    """Gives back what each frame's residual has along the footprints of a block's strong principal courses.

    Shrinking takes a little from the height of every response. A footprint covers many places, so its course can be
    taken from the noisy frames by least squares, which has no such bias, for little added noise.
    """

    def filter_cell(self, cell: Cell, tile: Tile) -> Sums:
        blocks = CourseBlocks(cell, self.size)
        fitted = blocks.transform(tile.estimate)
        guides, residuals = without_mean(fitted)[0], without_mean(blocks.transform(tile.noisy) - fitted)[0]
        # A block's brightness is a footprint of its own. As a part of another, a change that is wide and weak would
        # overshoot.
        brightness = np.vecdot(guides[:, :, 0], guides[:, :, 0])[..., None]
        fitted[:, :, 0] += brightness / (brightness + self.level**2 * guides.shape[-1]) * residuals[:, :, 0]
        guides[:, :, 0] = 0
        energies, basis = _principal_courses(guides)
        footprints, least = guides @ basis, np.float32(_STRONG_COURSE * self.level**2 * guides.shape[-2])
        ratios = np.minimum(energies / least, 1e6)
        shares = ratios**3 / (1 + ratios**4) / least
        fitted += (footprints * shares[..., None, :]) @ (footprints.mT @ residuals)
        return blocks.region, blocks.aggregate(fitted, np.ones(fitted.shape[:2]))


@dataclass(frozen=True, kw_only=True)
class ComponentWiener(_CourseFilter, GroupFilter):
    """Filters the images of the principal courses as `GroupWiener` filters the channels of an image."""

    noise_share: float
    group: int = 32
    grain: float = 0.1

    def filter_cell(self, cell: Cell, tile: Tile) -> Sums:
        region = self.window(cell)
        windows = tile.noisy[:, :, *region], tile.estimate[:, :, *region]
        _, frames, *shape = windows[0].shape
        local_cell = tuple(axis - part.start for axis, part in zip(cell, region, strict=True))
        sums = np.empty((2, *windows[0].shape), np.float32)
        for channel, (values, guides) in enumerate(zip(*windows, strict=True)):
            values, guides = values.reshape(frames, -1), guides.reshape(frames, -1)
            energies, basis = _principal_courses(without_mean(guides)[0].T)
            least = min(_LEAST_COMPONENT * self.level**2 * guides.shape[1], energies[-1])
            basis = basis.T[energies >= least][::-1]
            images, guide_images = ((basis @ one).reshape(-1, *shape) for one in (values, guides))
            groups = self.groups(local_cell, images, guide_images)
            totals, weights = groups.wiener_filter(images, guide_images, self.noise_share, self.level)
            changes = np.divide(totals, weights, out=guide_images.copy(), where=weights > 0) - guide_images
            sums[1, channel] = weights.mean(axis=0)
            filtered = guides + basis.T @ changes.reshape(len(basis), -1)
            sums[0, channel] = sums[1, channel] * filtered.reshape(frames, *shape)
        return region, sums
