"""Which agents do the work on patches, and which of it each does."""

import numpy as np

from mpidict.coding.local.solver import needs_kernels
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks

_HOMES_OF_SINGLE_ATOMS = 4


class Homes:
    """The informed agents that find, transform and put back patches, and so are home to their samples.

    Where agents have one atom each, only a few are: that work is then small beside coding, and the ranks of the
    others are spared Numba. Pieces of work are dealt in turn to the homes of all replicas. Making one is collective.

    Attributes
    ----------
    ranks : on the root and the ranks that have homes, those ranks; else None. They alone hold pixels.
    """

    def __init__(self, network: Network, width: int) -> None:
        self._network, informed = network, np.array(network.informed)
        most = len(informed) if needs_kernels(1, width) else min(len(informed), _HOMES_OF_SINGLE_ATOMS)
        self._agents = informed[np.arange(most) * len(informed) // most]
        self.in_a_replica = most
        holds = network.world.is_root or bool(np.isin(self._agents, network.local).any())
        ranks = network.subgroup(f"homes of {most}", int(holds))
        self.ranks: Ranks | None = ranks if holds else None

    def agent_of(self, pieces: np.ndarray) -> np.ndarray:
        """The agent that is home to each of these numbered pieces, or −1 if it is in another replica."""
        turn, replica = np.divmod(pieces, self._network.across_replicas.size)
        return np.where(
            replica == self._network.across_replicas.rank, self._agents[turn % len(self._agents)], -1
        )

    def own(self, pieces: np.ndarray) -> np.ndarray:
        """Which of `pieces` are this rank's, as indices in the order of its agents."""
        agents, local = self.agent_of(pieces), self._network.local
        mine = np.flatnonzero((agents >= local.start) & (agents < local.stop))
        return mine[np.argsort(agents[mine], kind="stable")]
