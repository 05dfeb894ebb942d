"""Wiener filtering of groups of similar patches, each along its own principal components."""

from dataclasses import dataclass

from mpidict.tasks.denoise.filters.filter import Cell, LocalFilter, Sums, Tile
from mpidict.tasks.denoise.filters.groups import GroupFilter


@dataclass(frozen=True, kw_only=True)
class GroupWiener(GroupFilter, LocalFilter):
    """It filters the estimate with `noise_share` of the removed noise given back."""

    noise_share: float
    group: int = 64

    cells_a_step = 384

    @property
    def cost(self) -> float:
        return super().cost / 6

    def filter_cell(self, cell: Cell, tile: Tile) -> Sums:
        groups = self.groups(cell, tile.noisy, tile.estimate)
        return groups.region, groups.wiener_filter(tile.noisy, tile.estimate, self.noise_share, self.level)
