"""Writing a user's file so that it is either whole or untouched."""

import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpidict.errors import InputError
from mpidict.formats.parts import is_zarr


def check_writable(path: Path) -> None:
    """Make the folder of `path` if need be, and refuse a `path` that could not be written."""
    if path.is_dir():
        # A store is replaced as a file is. Any other folder might hold anything.
        if not is_zarr(path) and (path.suffix.lower() != ".zarr" or any(path.iterdir())):
            raise InputError(f"cannot write {path}: it is a folder")
    elif path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only or not a regular file")
    try:
        # A new store, and the groups in it, get their names only when they are whole.
        stores = [folder for folder in path.parents if folder.suffix.lower() == ".zarr" or is_zarr(folder)]
        (stores[-1] if stores else path).parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=existing_folder(path)) as file:
            file.write(b"\0")  # a full disk may still have room for an empty file
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def existing_folder(path: Path) -> Path:
    """The nearest folder above `path` that exists."""
    return next(folder for folder in path.absolute().parents if folder.exists())


def replace_folder(scratch: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so the old one is first moved aside, and removed only afterwards."""
    old = scratch.with_suffix(".replaced")
    if path.exists():
        path.rename(old)
    scratch.rename(path)
    shutil.rmtree(old, ignore_errors=True)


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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = path.resolve()
    # Not the process number, which a job on another node may have too.
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        with before_fatal_signal(lambda: scratch.unlink(missing_ok=True)):
            yield scratch
            with scratch.open("rb") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if scratch.exists():
            scratch.unlink()
