"""Shuffled epochs over a matrix that need not fit in memory, of which each replica reads only a share."""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.coding.problem import Batch
from mpidict.network.network import Network
from mpidict.tasks.dictionary.samples import Samples

_WINDOW_ENTRIES = 2**22  # shuffled together, and for a stream held in memory
_RUNS = 256  # stretches of the file that make up a window
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class _Share:
    """A replica's part of one window: rows `places` of `samples` are at `positions` in the shuffled window."""

    samples: Samples
    places: np.ndarray
    positions: np.ndarray


class Shuffle:
    """Batches that visit every sample once an epoch, in an order fixed by the seed and the matrix's shape.

    The matrix is cut into short runs of rows. A window takes runs from evenly all over it, by striding
    with the golden ratio, and shuffles their rows. So a sorted file gives mixed batches, reads are
    sequential, and nothing is kept that grows with the number of samples.

    Each replica reads an equal part of a window's runs, and takes the rows of a batch that lie in it. Its
    share of a batch is thus a little uneven and may be empty, while the batch is the same on any layout.
    """

    def __init__(self, samples: Samples, batch_size: int, seed: tuple[int, ...], network: Network) -> None:
        self._samples, self._batch_size, self._seed, self._network = samples, batch_size, seed, network
        self.batches = math.ceil(len(samples) / batch_size)  # in an epoch
        per_window = max(1, _WINDOW_ENTRIES // (batch_size * samples.n_features))
        self._windows = math.ceil(self.batches / per_window)
        self._run = max(1, len(samples) // (self._windows * _RUNS))
        self._held: dict[tuple[int, int], _Share] = {}

    def rows(self, step: int) -> np.ndarray:
        """The rows of the matrix that make up that step's batch."""
        epoch, window, first = self._locate(step)
        return self._rows(epoch, window, self._order(epoch, window)[first : first + self._batch_size])

    def share(self, step: int) -> tuple[Batch, np.ndarray]:
        """This replica's samples of that step's batch, and their ascending positions in it. Collective."""
        epoch, window, first = self._locate(step)
        if (epoch, window) not in self._held:
            self._held.clear()  # never two windows at once
            self._held[epoch, window] = self._network.world.raise_collectively(
                lambda: self._read(epoch, window)
            )
        held = self._held[epoch, window]
        mine = slice(*held.positions.searchsorted([first, first + self._batch_size]))
        return held.samples.batch(held.places[mine], self._network.workers), held.positions[mine] - first

    def _read(self, epoch: int, window: int) -> _Share:
        order = self._order(epoch, window)
        part = self._network.across_replicas.share(len(order))
        positions = np.flatnonzero((part.start <= order) & (order < part.stop))
        rows = self._rows(epoch, window, np.arange(part.start, part.stop))
        samples, places = self._samples.hold(rows, self._network.workers)
        return _Share(samples, places[order[positions] - part.start], positions)

    def _locate(self, step: int) -> tuple[int, int, int]:
        """The epoch, the window, and the position in it at which the batch begins."""
        epoch, index = divmod(step, self.batches)
        window = ((index + 1) * self._windows - 1) // self.batches
        return epoch, window, index * self._batch_size - self._start(window)

    def _start(self, window: int) -> int:
        return min(len(self._samples), window * self.batches // self._windows * self._batch_size)

    def _order(self, epoch: int, window: int) -> np.ndarray:
        """For each position in the shuffled window, an index into its runs laid end to end."""
        length = self._start(window + 1) - self._start(window)
        if length <= self._batch_size and self._windows > 1:  # The order within one batch does not matter.
            return np.arange(length)
        return np.random.default_rng([*self._seed, epoch, window + 1]).permutation(length)

    def _rows(self, epoch: int, window: int, indices: np.ndarray) -> np.ndarray:
        total = len(self._samples)
        whole_runs = total // self._run
        stride = round(whole_runs * _GOLDEN)
        while math.gcd(stride, whole_runs) != 1:
            stride += 1
        slots, within = np.divmod(self._start(window) + indices, self._run)
        runs = np.where(slots < whole_runs, slots * stride % whole_runs, slots)
        rotation = np.random.default_rng([*self._seed, epoch]).integers(total)
        return (runs * self._run + within + rotation) % total
