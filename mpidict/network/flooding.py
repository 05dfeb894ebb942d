"""Bringing every rank the rows of all the others, by exchanges between neighbours alone."""

import numpy as np

from mpidict.network.exchange import Exchange
from mpidict.network.graphs import Graph
from mpidict.network.ranks import Ranks


class Flood:
    """A flood on a `graph` that has a node for each of the `ranks`. Making one and calling it are collective.

    In each round a rank passes on the rows that reached it in the round before, so it sends each row once.
    """

    def __init__(self, ranks: Ranks, graph: Graph) -> None:
        self._rank, self._distances = ranks.rank, graph.distances()
        self._diameter = int(self._distances.max())
        self._exchange = Exchange(ranks, graph, np.arange(graph.n_agents + 1))
        self._neighbours = self._exchange.agents[self._exchange.agents != ranks.rank]

    def __call__(self, own: np.ndarray, counts: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """The rows of all ranks, in the order of the ranks. Each knows beforehand that they have `counts` of them.

        They may be received `into` the start of an array, which must have a spare number for each rank beyond them.
        """
        starts = counts.cumsum() - counts
        joined = self._round(own, counts[self._neighbours], starts[self._neighbours], int(counts.sum()), into)
        joined[starts[self._rank] : starts[self._rank] + len(own)] = own
        if self._diameter > 1:
            origins = np.repeat(np.arange(len(counts)), counts)
            own_distances = self._distances[origins, self._rank]
            their_distances = self._distances[:, self._neighbours].T[:, origins]
            for distance in range(1, self._diameter):
                senders, rows = np.nonzero(their_distances == distance)
                sizes = np.bincount(senders, minlength=len(self._neighbours))
                joined[rows] = self._round(
                    joined[own_distances == distance], sizes, sizes.cumsum() - sizes, len(rows)
                )
        return joined

    def _round(
        self,
        outgoing: np.ndarray,
        sizes: np.ndarray,
        starts: np.ndarray,
        total: int,
        into: np.ndarray | None = None,
    ) -> np.ndarray:
        """An array of `total` rows, in which each neighbour's message of `sizes` rows lies from its row in `starts`."""
        width = outgoing.shape[1]
        pool = np.empty(total * width + len(sizes), outgoing.dtype) if into is None else into.reshape(-1)
        # Open MPI 4.1 skips the whole exchange when a count is zero, so one number stands in for nothing.
        places = np.where(sizes > 0, starts * width, total * width + np.arange(len(sizes)))
        if self._diameter:
            self._exchange.transfer(
                np.ascontiguousarray(outgoing) if outgoing.size else np.zeros(1, outgoing.dtype),
                [pool, (np.maximum(sizes * width, 1).tolist(), places.tolist())],
            )
        return pool[: total * width].reshape(total, width)

    def close(self) -> None:
        self._exchange.close()
