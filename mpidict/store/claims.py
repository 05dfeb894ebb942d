"""A live job's claim to some names in a folder, which keeps other jobs from writing them.

A claim is a hidden file that lists the names. A job makes its own and then looks for others, so of two jobs that start
at once at least one sees the other. The kernel's lock on the file shows that its job is alive. Some file systems have
no locks, or only within a node, so the job also touches the file twice a second, as a heartbeat.
"""

import fcntl
import json
import os
import random
import secrets
import shutil
import signal
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import IO, Any, Self

from mpidict.errors import InputError, reporting

# Seconds for which a job waits for another to let go, since ranks outlive a killed launcher by a moment. A job with no
# heartbeat for as long counts as dead.
PATIENCE = 5.0
_HEARTBEAT = 0.5  # seconds
_SUFFIX, _SUFFIX_OF_DEAD = ".mpidict-lock", ".mpidict-dead"


class Claim:
    """Holds the `names` within a `folder` for the length of a `with` block, on one process.

    A name may be a path, and then conflicts with the paths above and below it. Messages call the names `what`. A claim
    that `waits` takes its turn after a live job, where any other is refused.

    Attributes
    ----------
    work : a folder that the holder may make. It goes with the claim, even if the job is killed.
    """

    def __init__(self, folder: Path, names: Collection[str], what: str, waits: bool = False) -> None:
        self._folder, self._names, self._what, self._waits = folder, sorted(names), what, waits
        # The name has never been used, since the ranks of a killed job may still be writing.
        self.path = folder / f".{PurePath(self._names[0]).parts[0][:40]}.{secrets.token_hex(4)}{_SUFFIX}"
        self.work = self.path.with_suffix(".partial")

    def __enter__(self) -> Self:
        deadline = time.monotonic() + PATIENCE
        while True:
            with reporting(self._what), ExitStack() as attempt:
                if not (rival := self._find_rival()):
                    attempt.enter_context(self._announced())
                    if not (rival := self._find_rival()) and self.path.exists():
                        self._held = attempt.pop_all()
                        return self
            if rival and not self._waits and time.monotonic() > deadline:
                raise InputError(
                    f"{self._what} is in use by another job (process {rival['process']} on {rival['host']})"
                )
            time.sleep(random.uniform(0.02, 0.2))

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def check_held(self) -> None:
        """Refuse to go on if this job stood still for so long that another took it for dead."""
        if not self.path.exists():
            raise InputError(f"another job has taken over {self._what}, or its lock file was removed")

    @contextmanager
    def _announced(self) -> Iterator[None]:
        def beat() -> None:
            while not ended.wait(_HEARTBEAT):
                with suppress(OSError):
                    os.utime(self.path)

        def withdraw() -> None:
            shutil.rmtree(self.work, ignore_errors=True)
            self.path.unlink(missing_ok=True)

        ended, holder = threading.Event(), {"host": socket.gethostname(), "process": os.getpid()}
        try:
            with before_fatal_signal(withdraw), self.path.open("xb", buffering=0) as file:
                is_locked = bool(_try_lock(file, fcntl.LOCK_EX))
                file.write(json.dumps(holder | {"locked": is_locked, "names": self._names}).encode())
                os.fsync(file.fileno())
                threading.Thread(target=beat, daemon=True).start()
                try:
                    yield
                finally:
                    shutil.rmtree(self.work, ignore_errors=True)
        finally:
            ended.set()
            withdraw()

    def _find_rival(self) -> dict[str, Any] | None:
        """The record of a live job that has any of the names. What dead jobs left is removed on the way."""
        for name in os.listdir(self._folder):
            if not name.endswith((_SUFFIX, _SUFFIX_OF_DEAD)) or (path := self._folder / name) == self.path:
                continue
            try:
                with path.open("rb") as file:
                    is_free, text = _try_lock(file, fcntl.LOCK_SH | fcntl.LOCK_NB), file.read()
                    if is_free and not text:
                        path.unlink()  # Its job was killed as it made the file, or else makes it again.
                record = json.loads(text)
            except (
                OSError,
                ValueError,
            ):  # It is gone, or its job has yet to write it and will then see this one.
                continue
            is_rival = _overlap(self._names, record["names"])
            has_died_here = is_free and record["locked"] and record["host"] == socket.gethostname()
            if has_died_here or (is_rival and is_free is not False and not _has_heartbeat(path)):
                _clear_away(path)
            elif is_rival:
                return record
        return None


def _try_lock(file: IO[bytes], operation: int) -> bool | None:
    """Whether the lock was free, or None if the file system has no locks."""
    try:
        fcntl.flock(file, operation)
    except OSError as error:
        return False if isinstance(error, BlockingIOError | PermissionError) else None
    return True


def _overlap(ours: Collection[str], theirs: Collection[str]) -> bool:
    def with_parents(names: Collection[str]) -> set[str]:
        return {str(path) for name in names for path in (name, *PurePath(name).parents)}

    return not (with_parents(ours).isdisjoint(theirs) and with_parents(theirs).isdisjoint(ours))


def _has_heartbeat(path: Path) -> bool:
    times, deadline = set[int](), time.monotonic() + PATIENCE
    with suppress(FileNotFoundError):
        while len(times) < 2 and time.monotonic() < deadline:
            with path.open("rb") as file:  # NFS brings the status up to date only on opening.
                times.add(os.fstat(file.fileno()).st_mtime_ns)
            time.sleep(0.1)
    return len(times) > 1


def _clear_away(path: Path) -> None:
    """The claim is renamed first, so that a job which only stood still cannot publish what is left of its work."""
    with suppress(OSError):
        dead = path.replace(path.with_suffix(_SUFFIX_OF_DEAD))
        shutil.rmtree(path.with_suffix(".partial"), ignore_errors=True)
        dead.unlink()


@contextmanager
def before_fatal_signal(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` first if Ctrl-C or TERM ends the process inside the block. Handlers that are set stay."""

    def end(number: int, _: object) -> None:
        try:
            clean_up()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    fatal = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
