"""Threads inside a rank."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import local
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mpidict.network.ranks import Ranks, split_evenly

T = TypeVar("T")


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cores_per_rank(node: Ranks) -> int:
    """The cores this rank may use when the ranks of its node share them fairly."""
    allowed = allowed_cores()
    rivals = sum(not allowed.isdisjoint(theirs) for theirs in node.allgather(allowed))
    return max(1, len(allowed) // rivals)


@cache
def _libraries() -> ThreadpoolController:
    """Looking through the loaded libraries takes milliseconds, more than coding a small batch."""
    return ThreadpoolController()


class Workers:
    """Shares work among threads. BLAS keeps to one thread meanwhile, so that the two do not fight."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._blas = _libraries().limit(limits=1, user_api="blas")
        self._pool = ThreadPoolExecutor(max(1, threads - 1))
        self._thread = local()

    def map(self, work: Callable[[slice], T], rows: int, most: int = 256) -> list[T]:
        """`work` on slices of at most `most` rows that cover `rows`.

        The slices do not follow the number of threads, because BLAS rounds a row by its place in one.
        """
        if 0 < rows <= most:
            return [work(slice(0, rows))]
        offsets = split_evenly(rows, -(-rows // most)).tolist() if rows else []
        return self.each(work, list(map(slice, offsets, offsets[1:])))

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`work` on every item, with results in order. It should release the GIL.

        Called from within `work`, it keeps to the calling thread. If `work` raises, the first item's error is raised.
        """
        if getattr(self._thread, "working", False) or len(items) < 2:
            return [work(item) for item in items]
        results: dict[int, T] = {}
        errors: dict[int, BaseException] = {}
        waiting = enumerate(items)

        def drain() -> None:
            self._thread.working = True
            while not errors and (taken := next(waiting, None)):
                try:
                    results[taken[0]] = work(taken[1])
                except BaseException as error:
                    errors[taken[0]] = error
            self._thread.working = False

        others = [self._pool.submit(drain) for _ in range(min(self.threads, len(items)) - 1)]
        drain()
        for other in others:
            other.result()
        if errors:
            raise errors[min(errors)]
        return [results[index] for index in range(len(items))]

    def scratch(self, size: int) -> np.ndarray:
        """So many bytes, which are the calling thread's until it asks again.

        New memory costs more in page faults than it does to fill it once.
        """
        if len(getattr(self._thread, "scratch", ())) < size:
            self._thread.scratch = np.empty(size, np.uint8)
        return self._thread.scratch[:size]

    def close(self) -> None:
        self._pool.shutdown()
        self._thread = local()
        self._blas.restore_original_limits()
