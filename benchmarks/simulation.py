"""How long a command would take with a core for each rank, found by running it on the cores that there are.

    mpirun -n 64 python -m benchmarks.simulation COMMAND ARGUMENT... --threads 1

Each rank has a clock that runs only while the rank computes. When it receives a message, the clock moves on to the
time at which the last sender was ready, and then by the latency and by the message's size over the bandwidth. So
start-up, serial work and waiting all count. Waiting for a disk does not, and nor does the launcher.

A clock holds its seconds by activity, and a rank that waits takes over the clock of the one that it waited for. The
last clock is thus the job's critical path. It is printed as JSON, on the last line of the standard error.
"""

import json
import math
import pickle
import signal
import sys
import time
from contextlib import contextmanager
from functools import cache

import mpi4py

# These are in seconds, and in bytes a second.
LATENCY, BANDWIDTH = 5e-6, 5e9
# Time goes to the first activity that has a part of the name of a file on the stack.
_FILES = {
    "start-up": ("<frozen importlib", "kernels/jit.py", "numba/core/compiler.py"),
    "report": ("report.py", "preview.py", "figures.py"),
    "noise": ("denoise/frame/preparation.py",),
    "learning": ("learning/split.py", "filters/training.py"),
    "files": ("mpidict/store/", "mpidict/formats/", "denoise/files/"),
    "coding": ("mpidict/coding/",),
    "patches": ("denoise/filters/",),
}
ACTIVITIES = (*_FILES, "other", "messages")
_OTHER, _MESSAGES = ACTIVITIES.index("other"), ACTIVITIES.index("messages")
# The stack is looked at after so many seconds of work.
_SAMPLING = 0.004


@cache
def _activity_of(file):
    matches = (index for index, parts in enumerate(_FILES.values()) if any(part in file for part in parts))
    return next(matches, _OTHER)


class Clock:
    """One rank's `path`, which has its seconds for each activity, and the seconds of `work` that it has done itself."""

    def __init__(self):
        # A rank has one thread. The time of a whole process would move in coarse ticks while a profiling timer runs.
        self.work = self._read_at = time.thread_time()
        self.path = [self.work] + [0.0] * (len(ACTIVITIES) - 1)
        self._running = True
        signal.signal(signal.SIGPROF, lambda _, frame: self._running and self._charge(frame))
        signal.siginterrupt(signal.SIGPROF, False)
        signal.setitimer(signal.ITIMER_PROF, _SAMPLING, _SAMPLING)

    def _charge(self, frame, keep_running=True):
        self._running = False
        spent, activity = time.thread_time() - self._read_at, _OTHER
        while frame:
            activity, frame = min(activity, _activity_of(frame.f_code.co_filename)), frame.f_back
        self.path[activity] += spent
        self.work += spent
        self._read_at, self._running = time.thread_time(), keep_running

    @contextmanager
    def set_running(self, running):
        """Run or stop the clock for the length of a block. A rank spins while it waits in MPI, which is no work."""
        before = self._running
        self._switch(running)
        try:
            yield
        finally:
            self._switch(before)

    def _switch(self, running):
        if self._running:
            self._charge(sys._getframe(), running)
        else:
            self._read_at, self._running = time.thread_time(), running

    def wait_for(self, share, senders):
        """Take over the latest clock of the `senders`. `share` is the MPI call that sends this one and gets theirs."""
        import numpy as np

        own, theirs = np.array(self.path), np.zeros((max(1, senders), len(ACTIVITIES)))
        request, began = share(own, theirs), time.monotonic()
        while not request.Test():
            # Sleeping leaves the cores to the ranks that have work.
            if (waited := time.monotonic() - began) > 1e-3:
                time.sleep(min(waited / 10, 0.02))
        self.path = max(self.path, theirs[theirs.sum(axis=1).argmax()].tolist(), key=sum)

    def pay(self, hops, size):
        self.path[_MESSAGES] += hops * LATENCY + size / BANDWIDTH


def _size(buffer):
    return getattr(buffer[0] if isinstance(buffer, list) else buffer, "nbytes", 0)


def _received_from_neighbours(_, into):
    pool, (counts, _) = into
    return sum(counts) * pool.itemsize


# The bytes that a rank waits for in each collective call, given the call's arguments. Pickles are counted apart.
_BYTES = {
    "Allreduce": lambda own, *_: 2 * _size(own),
    "Reduce_scatter": lambda own, *_: _size(own),
    "Allgatherv": lambda _, joined: _size(joined),
    "Bcast": lambda array, *_: 2 * _size(array),
    "Neighbor_allgatherv": _received_from_neighbours,
    **dict.fromkeys(
        (
            "bcast",
            "gather",
            "allgather",
            "alltoall",
            "Split",
            "Split_type",
            "Create_dist_graph_adjacent",
        ),
        lambda *_: 0,
    ),
}


def _timed_class(kind, clock, pickled):
    """A subclass of a communicator's, since mpi4py's own classes cannot be patched."""
    from mpi4py import MPI

    def meet(comm, name="", arguments=()):
        if name.startswith("Neighbor"):
            clock.wait_for(comm.Ineighbor_allgather, comm.Get_dist_neighbors_count()[0])
            return 1
        if name.lower() == "bcast":

            def from_root(own, theirs):
                theirs[0] = own
                return comm.Ibcast(theirs, arguments[1])

            clock.wait_for(from_root, 1)
        else:
            clock.wait_for(comm.Iallgather, comm.size)
        return math.ceil(math.log2(comm.size))

    def collective(name):
        def call(comm, *arguments, **options):
            with clock.set_running(False):
                hops = meet(comm, name, arguments)
                pickled.clear()
                result = getattr(kind, name)(comm, *arguments, **options)
                clock.pay(hops, _BYTES[name](*arguments) + sum(pickled) * (2 if name == "bcast" else 1))
                return _timed(result, clock, pickled) if isinstance(result, MPI.Comm) else result

        return call

    def barrier(comm):
        with clock.set_running(False):
            clock.pay(meet(comm), 0)
        return MPI.Request()

    def duplicate(comm):
        """The copy serves to report failures, for which its barrier must not block."""
        with clock.set_running(False):
            return kind.Dup(kind(comm))

    methods = {name: collective(name) for name in _BYTES if hasattr(kind, name)}
    return type(kind.__name__, (kind,), methods | {"Ibarrier": barrier, "Dup": duplicate, "is_timed": True})


def _timed(comm, clock, pickled):
    return comm if hasattr(comm, "is_timed") else _timed_class(type(comm), clock, pickled)(comm)


def _time_mpi(clock, report):
    """From now on all messages pass by the `clock`, and `report` is called before MPI ends."""
    mpi4py.rc.initialize = False
    import h5py
    from mpi4py import MPI

    pickled = []

    def loads(data):
        pickled.append(len(data))
        with clock.set_running(True):
            return pickle.loads(data)

    def dumps(value):
        with clock.set_running(True):
            return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def initialize(level, real=MPI.Init_thread):
        with clock.set_running(False):
            provided = real(level)
        MPI.COMM_WORLD = _timed(MPI.COMM_WORLD, clock, pickled)
        return provided

    def finalize(real=MPI.Finalize):
        with clock.set_running(False):
            path = clock.path
            report(path, MPI.COMM_WORLD.allgather(clock.work))
            real()

    # Opening and closing a file through HDF5's MPI driver are collective.
    def open_file(file, *arguments, real=h5py.File.__init__, **options):
        if comm := options.get("comm"):
            file.comm = comm
            comm.Ibarrier()
        with clock.set_running(not comm):
            real(file, *arguments, **options)

    def close_file(file, real=h5py.File.close):
        if comm := vars(file).pop("comm", None):
            comm.Ibarrier()
        with clock.set_running(not comm):
            real(file)

    MPI.pickle.__init__(dumps, loads, None)
    MPI.Init_thread, MPI.Finalize = initialize, finalize
    h5py.File.__init__, h5py.File.close = open_file, close_file


def main():
    clock = Clock()
    from mpidict.cli.main import main as run_command
    from mpidict.network.launch import launcher

    def report(path, work):
        if not launcher() or launcher()[2] == 0:
            figures = {"seconds": sum(path), "mean_work": sum(work) / len(work), "least_work": min(work)}
            print(json.dumps(figures | {"path": dict(zip(ACTIVITIES, path, strict=True))}), file=sys.stderr)

    if is_parallel := launcher() and launcher()[1] > 1:
        _time_mpi(clock, report)
    status = run_command()
    signal.setitimer(signal.ITIMER_PROF, 0)
    if not is_parallel:
        report(clock.path, [clock.work])
    return status


if __name__ == "__main__":
    sys.exit(main())
