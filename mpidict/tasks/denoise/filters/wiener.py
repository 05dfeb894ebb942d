"""A Wiener pass over some cells of a tile. It needs no atoms, and sends nothing."""

import numpy as np

from mpidict.network.network import Network
from mpidict.tasks.denoise.filters.groups import Cell, Groups
from mpidict.tasks.denoise.filters.passes import Pass

# In a step, a rank takes so many cells of one channel.
_WIENER_CELLS = 384


class WienerFilter:
    """Collaborative filtering in each group's own principal components."""

    def __init__(self, network: Network, stage: Pass) -> None:
        self._workers, self._stage = network.workers, stage

    def cells_at_once(self, channels: int) -> int:
        return max(1, _WIENER_CELLS // channels)

    def apply(
        self, cells: list[Cell], _: np.ndarray, noisy: np.ndarray, estimate: np.ndarray, totals: np.ndarray
    ) -> None:
        stage = self._stage

        def filtered(cell: Cell) -> tuple[Groups, np.ndarray]:
            groups = Groups.of_pass(cell, stage, noisy, estimate)
            return groups, groups.wiener_filter(noisy, estimate, stage.noise_share, stage.level)

        for groups, sums in self._workers.each(filtered, cells):
            totals[:, :, *groups.region] += sums
