"""The entry point. It loads nothing heavy until signals and threads are seen to."""

import atexit
import ctypes
import gc
import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from threading import Event
from types import FrameType

from mpidict.errors import InputError

BAD_INPUT, OUR_FAULT = 2, 1
_WITHOUT_CHECKPOINTS = ("predict", "info", "doctor")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _listen_for_signals(checkpoints: bool) -> Event:
    """USR1, TERM and Ctrl-C ask for a checkpoint and a stop. A second TERM or Ctrl-C ends the process at once.

    So does the first for a command without `checkpoints`, which has nothing to save.
    """
    stop = Event()

    def request_stop(number: int, _: FrameType | None) -> None:
        if number != signal.SIGUSR1:
            signal.signal(number, signal.SIG_DFL)
        stop.set()

    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, request_stop if checkpoints or number == signal.SIGUSR1 else signal.SIG_DFL)
        signal.siginterrupt(number, False)  # MPI and HDF5 do not all retry an interrupted call
    return stop


def _keep_freed_memory() -> None:
    """glibc hands freed arrays back to the system, and each step of a job would then fault their pages in again."""
    with suppress(AttributeError, OSError):  # Other C libraries have no such call.
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 2**25)
        set_option(_M_TRIM_THRESHOLD, 2**27)


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    began, stop = time.monotonic(), _listen_for_signals(not argv or argv[0] not in _WITHOUT_CHECKPOINTS)
    # A pool of BLAS threads on every rank would swamp a node; --threads shares the work out instead.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Where colorama is installed, Numba would have it end the standard output with an escape code, which spoils --json.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
    # Python's last search for cycles would go through all of Numba and Matplotlib, for nearly half a second.
    atexit.register(gc.freeze)
    # At Python's own rate, searches for cycles would take a tenth of the time of the imports.
    gc.set_threshold(20_000)
    _keep_freed_memory()
    # The name of a file need not be UTF-8, and is printed as it is.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")
    from mpidict.network.launch import Launch

    launch = Launch()
    try:
        world = launch.join()
        from mpidict.cli.commands import dispatch

        status = dispatch(argv, world, began, stop)
    except (InputError, MemoryError) as error:
        message = str(error) if isinstance(error, InputError) else f"out of memory. {error}"
        return launch.fail(BAD_INPUT, lambda: print(f"mpidict: error: {message}", file=sys.stderr))
    except Exception as error:
        trace = f"mpidict: internal error on rank {launch.world.rank}:\n{traceback.format_exc()}"
        if isinstance(error, ImportError):
            trace += (
                "Load the MPI and HDF5 modules that mpidict was installed with, or run make setup again.\n"
            )
        return launch.fail(OUR_FAULT, lambda: print(trace, end="", file=sys.stderr))
    finally:
        # Python drops its handlers as it shuts down, and a late USR1 would then spoil the exit status.
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    launch.leave()
    return status
