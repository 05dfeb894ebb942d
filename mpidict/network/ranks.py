"""A group of ranks and its collective operations. One process alone is a group that needs no MPI."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mpidict.errors import InputError

T = TypeVar("T")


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


class Ranks:
    """Every method but `share` is collective: all ranks call it, in the same order."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an mpi4py communicator or None; got {comm!r}")
        self.comm = comm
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

        reduced = np.empty_like(mine)
        self.comm.Allreduce(mine, reduced, getattr(MPI, operation))
        return reduced

    def broadcast(self, value: T, root: int = 0) -> T:
        return value if self.size == 1 else self.comm.bcast(value, root)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root; an empty list elsewhere."""
        return [value] if self.size == 1 else self.comm.gather(value) or []

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def barrier(self) -> None:
        """Waits asleep: where ranks outnumber cores, spinning would starve the rank that is waited for."""
        if self.size > 1:
            wait_asleep(self.comm.Ibarrier())

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank; bad input on any of them is raised on all."""
        problem: InputError | None = None
        try:
            result = work()
        except InputError as error:
            problem = error
        self.barrier()
        first = self.size - int(self.max(0 if problem is None else self.size - self.rank))
        if first == self.size:
            return result
        message = self.broadcast(str(problem), first)
        raise problem or InputError(message)

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on the root alone; all ranks get its result, or its complaint of bad input."""
        return self.broadcast(self.together(work if self.is_root else lambda: None))  # type: ignore[return-value]

    def split(self, colour: int) -> "Ranks":
        """The ranks that give the same `colour`. Close it after use."""
        return Ranks(self.comm.Split(colour, self.rank) if self.size > 1 else None)

    def on_node(self) -> "Ranks":
        """The ranks that share this one's memory. Close it after use."""
        if self.size == 1:
            return Ranks()
        from mpi4py import MPI

        return Ranks(self.comm.Split_type(MPI.COMM_TYPE_SHARED, self.rank))

    def close(self) -> None:
        if self.comm is not None:
            self.comm.Free()
