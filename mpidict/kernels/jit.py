"""Compiling kernels with Numba. Import it, and the modules that use it, only where a kernel is needed.

Numba's own cache does not do for a cluster. It raises where no folder can be written or a quota fills.
It overlooks changes to what a kernel inlines from other files. And it numbers its files through an
index, so two nodes that save at once, or a save that fails half-way, can leave one kernel under the
name of another. So only its choice of folder and its serialization are kept.
"""

import fcntl
import hashlib
import inspect
import logging
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted

CACHE_ADVICE = "set NUMBA_CACHE_DIR to a folder that you can write to, with free space"


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator: `numba.njit` with `options`, free of the GIL, and cached on disk where that can be done."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, **options)(function)
        try:
            dispatcher._cache = _KernelCache(function)
        except RuntimeError:  # Numba raises this if it finds no folder.
            _say_uncached()
        return dispatcher

    return decorate


def inner_kernel(inlined: bool = False, allocates: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for what only kernels call, and is cached as a part of them.

    One that allocates nothing goes without reference counts, which would cost more than its work.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    return numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=inlined, **options)


def cache_folder() -> Path | None:
    """Where the kernels of this folder are kept, if anywhere."""
    try:
        return Path(FunctionCache(kernel).cache_path)
    except RuntimeError:
        return None


@cache
def _say_uncached() -> None:
    logging.getLogger(__name__).info(
        f"compiled code cannot be kept, so every start compiles it again; {CACHE_ADVICE}"
    )


class _KernelCache(FunctionCache):
    """One kernel's compiled versions. Any trouble with the disk costs a compilation and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(sys.modules[function.__module__])
        self._cache_file = _CacheFiles(Path(self.cache_path), self._impl.filename_base, stamp)
        self._lock = _CompileLock(f"{self.cache_path}/{self._impl.filename_base}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without the base class's loading of all that Numba can compile, which takes a third of a second."""
        rtsys.initialize(context)
        if (found := self._load_overload(signature, context)) is None:
            self._lock.wait()
            if (found := self._load_overload(signature, context)) is not None:
                self._lock.end(saved=True)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
            self._lock.end(saved=True)
        except OSError:
            self._lock.end(saved=False)
            _say_uncached()


class _CompileLock:
    """A lock within a node, so that one of its ranks compiles a kernel while the others sleep, and then load it."""

    def __init__(self, name: str) -> None:
        self._name = f"mpidict-{os.getuid()}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        self._descriptor = -1

    def wait(self) -> None:
        with suppress(OSError):
            path = Path(tempfile.gettempdir(), self._name)
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            if os.fstat(self._descriptor).st_uid == os.getuid():
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX)
                # If the last rank could not save what it compiled, waiting for the next would gain nothing.
                if os.fstat(self._descriptor).st_size:
                    fcntl.lockf(self._descriptor, fcntl.LOCK_UN)

    def end(self, saved: bool) -> None:
        if self._descriptor >= 0:
            with suppress(OSError):
                os.ftruncate(self._descriptor, int(not saved))
            os.close(self._descriptor)
            self._descriptor = -1


class _CacheFiles:
    """A file for each signature and processor. It opens with a checksum of the `stamp` and of the rest."""

    def __init__(self, folder: Path, name: str, stamp: bytes) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def _path(self, key: Any) -> Path:
        version = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{version}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + content).hexdigest().encode()

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            checksum, _, content = self._path(key).read_bytes().partition(b"\n")
            if checksum == self._checksum(content):
                return pickle.loads(content)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        path, content = self._path(key), dumps(compiled)
        scratch = path.with_suffix(f".{secrets.token_hex(4)}.partial")
        try:
            scratch.write_bytes(self._checksum(content) + b"\n" + content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def _stamp(module: ModuleType) -> bytes:
    """All that a module's kernels may inline: its source and numbers, and what it imports from its package.

    Imports are followed further only through kernels and intrinsics.
    """
    package = module.__name__.partition(".")[0]
    sources, numbers, followed = {module}, [], [module]
    for current in followed:
        for name, value in vars(current).items():
            if isinstance(value, int | float):
                numbers.append((name, value))
            home = inspect.getmodule(value) if callable(value) or inspect.ismodule(value) else None
            if home and home.__name__.partition(".")[0] == package:
                sources.add(home)
                compiled = is_jitted(value) or isinstance(value, numba.extending._Intrinsic | ModuleType)
                if compiled and home not in followed:
                    followed.append(home)
    return b"".join(sorted(map(_source_digest, sources))) + repr(numbers).encode()


@cache
def _source_digest(module: ModuleType) -> bytes:
    return hashlib.sha256(Path(inspect.getfile(module)).read_bytes()).digest()
