"""Which agents do the work on patches, and which of it each does."""

from typing import NamedTuple

import numpy as np

from mpidict.coding.local.solver import needs_kernels
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks

# A rank needs so many bytes for the compiled kernels and a tile. With less, only a few agents of one atom are homes.
_MEMORY_OF_A_HOME, _FEW_HOMES = 2**28, 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Share(NamedTuple):
    """This rank's `pieces` in the order of their `agents`, out of all those that are numbered below `stop`."""

    pieces: np.ndarray
    agents: np.ndarray
    stop: int


class Homes:
    """The informed agents that find, transform and put back patches, and so are home to their samples.

    Pieces of work are numbered, and a piece's home follows from its number alone. Its result is therefore the same in
    whichever replica it is done. Making one is collective.

    Attributes
    ----------
    ranks : on the root and the ranks that have homes, those ranks; else None. They alone hold pixels.
    """

    def __init__(self, network: Network, width: int) -> None:
        self._network, informed = network, np.array(network.informed)
        has_room = needs_kernels(1, width) or network.memory >= _MEMORY_OF_A_HOME
        most = len(informed) if has_room else min(len(informed), _FEW_HOMES)
        self._agents = informed[np.arange(most) * len(informed) // most]
        holds = network.world.is_root or bool(np.isin(self._agents, network.local).any())
        ranks = network.subgroup(f"homes of {most}", int(holds))
        self.ranks: Ranks | None = ranks if holds else None
        self._n_ranks = network.world.broadcast(ranks.size)
        # A replica in which a rank has two agents takes twice as long, and so has half as many turns in a round.
        loads = -(-network.n_agents // np.diff(network.replica_offsets))
        self._most_turns = int(loads.max() // loads.min())
        self._turns = np.repeat(np.arange(len(loads)), loads.max() // loads)

    def agent_of(self, pieces: np.ndarray, a_turn: int | None = None) -> np.ndarray:
        """The agent that is home to each of the `pieces`, or −1 if it is in another replica.

        Replicas take turns. In a turn, each of a replica's homes gets a piece, unless fewer are asked for.
        """
        replicas = self._turns[_dealt(pieces // (a_turn or len(self._agents)), len(self._turns))]
        return np.where(replicas == self._network.replica, self._agents[pieces % len(self._agents)], -1)

    def own(self, agents: np.ndarray) -> np.ndarray:
        """Which of the `agents` are this rank's, as indices in the order of the agents."""
        local = self._network.local
        mine = np.flatnonzero((agents >= local.start) & (agents < local.stop))
        return mine[np.argsort(agents[mine], kind="stable")]

    def for_agents(self, left: range, each: int) -> Share:
        """The first of the pieces that are `left`, at most `each` for a replica."""
        a_turn = min(each, len(self._agents))
        pieces = np.array(left[: max(1, each // (a_turn * self._most_turns)) * a_turn * len(self._turns)])
        agents = self.agent_of(pieces, a_turn)
        own = self.own(agents)
        return Share(pieces[own], agents[own], left.start + len(pieces))

    def for_ranks(self, left: range, each: int) -> Share:
        """The same for work that needs no atoms, of which every rank that holds pixels gets at most `each`."""
        pieces = np.array(left[: each * self._n_ranks])
        own = pieces[_dealt(pieces, self._n_ranks) == (self.ranks.rank if self.ranks else -1)]
        return Share(own, np.full(len(own), self._network.local.start), left.start + len(pieces))


def _dealt(numbers: np.ndarray, hands: int) -> np.ndarray:
    """Who gets each of the `numbers`. Every round gives one to each, and begins at another.

    Dealing in a fixed order would give one of them a whole column of a picture, which may be far costlier than the
    next.
    """
    rounds, places = np.divmod(numbers, hands)
    return (places + (rounds * _GOLDEN_RATIO % 1 * hands).astype(int)) % hands
