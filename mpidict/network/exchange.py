"""The one exchange between neighbours, on an MPI graph communicator."""

import math
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.network.graphs import Graph
from mpidict.network.ranks import Ranks

MOST_ENTRIES = 2**31  # MPI's counts and displacements are 32-bit integers


class Exchange:
    """Brings each rank the values of its agents' in-neighbours.

    A rank sends those of its agents that have a listener elsewhere. `agents` lists, in rising order,
    whose values a call returns: this rank's own, and all that its neighbouring ranks send.
    """

    def __init__(self, ranks: Ranks, graph: Graph, agent_offsets: np.ndarray) -> None:
        host = np.repeat(np.arange(ranks.size), np.diff(agent_offsets))
        speaking, listening = host[graph.sources], host[graph.targets]
        crossing = speaking != listening
        heard = np.unique(speaking[crossing & (listening == ranks.rank)])
        told = np.unique(listening[crossing & (speaking == ranks.rank)])
        public = np.unique(graph.sources[crossing])
        first, last = agent_offsets[ranks.rank : ranks.rank + 2]
        self.agents = np.union1d(public[np.isin(host[public], heard)], np.arange(first, last))
        self._own = slice(*np.searchsorted(self.agents, [first, last]))
        self._sent = public[host[public] == ranks.rank] - first
        self._counts = np.bincount(host[public], minlength=ranks.size)[heard]
        self._starts = np.searchsorted(host[self.agents], heard)
        self._traffic, self._receivers = ranks.traffic, len(told)
        listeners = np.unique(np.stack([speaking, listening])[:, crossing], axis=1)
        arriving = np.bincount(
            listeners[1], np.bincount(host[public], minlength=ranks.size)[listeners[0]], ranks.size
        )
        self._most_agents = int((np.diff(agent_offsets) + arriving).max())
        self._pool = np.empty(0)
        self._comm: Any = None
        if crossing.any():
            self._comm = ranks.comm.Create_dist_graph_adjacent(heard.tolist(), told.tolist(), reorder=False)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The result is overwritten by the next call."""
        if self._comm is None:
            return values
        shape = (len(self.agents), *values.shape[1:])
        size = math.prod(shape[1:])
        if self._most_agents * size >= MOST_ENTRIES:  # known alike to all ranks, so that all raise
            raise InputError(
                f"a round would bring a rank up to {self._most_agents} arrays of {size:,} entries, more than MPI can "
                "count: use a smaller batch, or fewer neighbours"
            )
        if self._pool.shape != shape or self._pool.dtype != values.dtype:
            self._pool = np.empty(shape, values.dtype)
        self._pool[self._own] = values
        outgoing = values if len(self._sent) == len(values) else values[self._sent]
        layout = ((self._counts * size).tolist(), (self._starts * size).tolist())
        self.transfer(np.ascontiguousarray(outgoing), [self._pool, layout])
        return self._pool

    def pass_on(self, outgoing: np.ndarray, incoming: np.ndarray) -> np.ndarray:
        """On a directed cycle: send any number of rows to the next rank, and fill `incoming` from the one before."""
        # Open MPI 4.1 skips the whole exchange when a count is zero, so one number stands in for nothing.
        into = incoming if incoming.size else np.empty(1, incoming.dtype)
        self.transfer(outgoing if outgoing.size else np.zeros(1, outgoing.dtype), [into, ([into.size], [0])])
        return incoming

    def transfer(self, outgoing: np.ndarray, incoming: list[Any]) -> None:
        """Send one message to all listeners.

        `incoming` is a buffer, with the sizes and places of the messages heard.
        """
        self._traffic.bytes_sent += self._receivers * outgoing.nbytes
        self._comm.Neighbor_allgatherv(outgoing, incoming)

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()
