"""A group of MPI ranks and its collective operations. One process alone is a group that needs no MPI."""

import math
import pickle
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mpidict.errors import InputError

T = TypeVar("T")

MESSAGE_LIMIT = 2**30  # bytes; MPI counts in 32 bits, and mpi4py's plain pickled collectives stop at 2 GiB


def split_evenly(total: int, parts: int) -> np.ndarray:
    """The `parts + 1` offsets that cut `total` things into runs differing by at most one, longest first."""
    index = np.arange(parts + 1)
    return index * (total // parts) + np.minimum(index, total % parts)


def wait_asleep(request: Any, seconds: float = math.inf) -> bool:
    """Whether an MPI request completes within `seconds`. Naps grow with the wait, so a short one stays short."""
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > seconds:
            return False
        if waited > 1e-3:
            time.sleep(min(waited / 20, 0.05))
    return True


@dataclass
class Traffic:
    """Rounds of exchange, and the bytes that this rank has sent: once for a reduction, and else for each receiver."""

    rounds: int = 0
    bytes_sent: int = 0


class Ranks:
    """An MPI communicator. Every method but `share` is collective: all ranks call it, in the same order.

    The groups that are split from it count what they send in the same `traffic`.
    """

    def __init__(self, comm: Any = None, traffic: Traffic | None = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an mpi4py communicator or None; got {comm!r}")
        self.comm, self.traffic = comm, traffic or Traffic()
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0

    def share(self, total: int) -> slice:
        """This rank's part of `total` things."""
        offsets = split_evenly(total, self.size)
        return slice(int(offsets[self.rank]), int(offsets[self.rank + 1]))

    def sum(self, values: ArrayLike) -> np.ndarray:
        return self._reduce(values, "SUM")

    def max(self, values: ArrayLike) -> np.ndarray:
        return self._reduce(values, "MAX")

    def _reduce(self, values: ArrayLike, operation: str) -> np.ndarray:
        mine = np.asarray(values, order="C")
        if self.size == 1:
            return mine
        from mpi4py import MPI

        reduced, step = np.empty_like(mine), MESSAGE_LIMIT // mine.itemsize
        for start in range(0, mine.size, step):
            piece = slice(start, start + step)
            self.comm.Allreduce(mine.reshape(-1)[piece], reduced.reshape(-1)[piece], getattr(MPI, operation))
        self.traffic.bytes_sent += mine.nbytes
        return reduced

    def sum_of_share(self, values: np.ndarray) -> np.ndarray:
        """This rank's `share` of the sum of a flat array."""
        if self.size == 1:
            return values
        counts = np.diff(split_evenly(len(values), self.size))
        own = np.empty(counts[self.rank], values.dtype)
        self.comm.Reduce_scatter(values, own, counts.tolist())
        self.traffic.bytes_sent += values.nbytes
        return own

    def join_shares(self, own: np.ndarray, total: int) -> np.ndarray:
        """The flat array of `total` entries of which each rank has its `share`."""
        if self.size == 1:
            return own
        offsets, joined = split_evenly(total, self.size), np.empty(total, own.dtype)
        self.comm.Allgatherv(own, [joined, (np.diff(offsets).tolist(), offsets[:-1].tolist())])
        self.traffic.bytes_sent += (self.size - 1) * own.nbytes
        return joined

    def broadcast(self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        fits = self.rank == root and self._count(value, self.size - 1) < MESSAGE_LIMIT
        received = self.comm.bcast([value] if fits else [], root)
        return received[0] if received else self._unlimited().bcast(value, root)

    def scatter(self, make: Callable[[int], T]) -> T:
        """This rank's `make(rank)`. The root makes and sends one at a time, so it never holds them all."""
        if self.size == 1:
            return make(0)
        with closing(self.split(0)) as private:  # a caller's own messages cannot be mistaken for these
            if not self.is_root:
                return private._unlimited().recv(source=0)
            for rank in range(1, self.size):
                self._count(value := make(rank), 1)
                private._unlimited().send(value, rank)
                del value
        return make(0)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root; an empty list elsewhere."""
        if self.size == 1:
            return [value]
        fits = self.sum(self._count(value, int(not self.is_root))) < MESSAGE_LIMIT
        return (self.comm if fits else self._unlimited()).gather(value) or []

    def allgather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        fits = self._count(value, self.size - 1) * self.size < MESSAGE_LIMIT
        received = self.comm.allgather([value] if fits else [])
        return [one for (one,) in received] if all(received) else self._unlimited().allgather(value)

    def alltoall(self, outgoing: dict[int, T]) -> list[T]:
        """Send `outgoing[r]` to rank r alone. Returns what was addressed to this rank, in the senders' order."""
        if self.size == 1:
            return list(outgoing.values())
        size = sum(self._count(value, int(rank != self.rank)) for rank, value in outgoing.items())
        comm = self.comm if self.sum(size) < MESSAGE_LIMIT else self._unlimited()
        received = comm.alltoall([[outgoing[rank]] if rank in outgoing else [] for rank in range(self.size)])
        return [value for message in received for value in message]

    def _count(self, value: object, receivers: int) -> int:
        """The size of `value` as a message, found without copying its arrays."""
        buffers: list[pickle.PickleBuffer] = []
        size = len(pickle.dumps(value, 5, buffer_callback=buffers.append))
        size += sum(buffer.raw().nbytes for buffer in buffers)
        self.traffic.bytes_sent += receivers * size
        return size

    def _unlimited(self) -> Any:
        """Collectives for any size, which take more messages than the plain ones."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def barrier(self) -> None:
        """Waits asleep: where ranks outnumber cores, spinning would starve the rank that is waited for."""
        if self.size > 1:
            wait_asleep(self.comm.Ibarrier())

    def raise_collectively(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it meets bad input on any, all raise the first such rank's error."""
        problem: InputError | None = None
        try:
            result = work()
        except InputError as error:
            problem = error
        self.barrier()
        first = self.size - int(self.max(0 if problem is None else self.size - self.rank))
        if first == self.size:
            return result
        raise self.broadcast(problem, first)  # type: ignore[misc]

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on the root alone; all ranks get its result, or its complaint of bad input."""
        return self.broadcast(self.raise_collectively(work if self.is_root else lambda: None))  # type: ignore[return-value]

    def split(self, colour: int) -> "Ranks":
        """The ranks that give the same `colour`. Close it after use."""
        return Ranks(self.comm.Split(colour, self.rank) if self.size > 1 else None, self.traffic)

    def on_node(self) -> "Ranks":
        """The ranks that share this one's memory. Close it after use."""
        if self.size == 1:
            return Ranks()
        from mpi4py import MPI

        return Ranks(self.comm.Split_type(MPI.COMM_TYPE_SHARED, self.rank), self.traffic)

    def close(self) -> None:
        if self.comm is not None:
            self.comm.Free()
