"""Joining the MPI job that a launcher started, and leaving it together when something fails."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, NoReturn

from mpidict.errors import InputError
from mpidict.network.advice import idle_cores, vendor
from mpidict.network.ranks import Ranks, wait_asleep

_MPIRUN = "Open MPI's mpirun"
_SRUN, _PMI = "Slurm's srun", "a PMI launcher (MPICH's or Intel's mpiexec, or srun)"
# Innermost launcher first: mpirun inside a Slurm job inherits Slurm's variables too.
_LAUNCHERS = (
    (_MPIRUN, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    (_PMI, "PMI_SIZE", "PMI_RANK"),
    (_SRUN, "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_PROCESS_MANAGERS = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")
_GRACE = 3.0  # seconds that a failed rank waits for the others to fail too


def launcher(environment: Mapping[str, str] = os.environ) -> tuple[str, int, int] | None:
    """Which launcher started this process, how many ranks it says there are, and which one this is."""
    environment = _meant_for_this_process(environment)
    for name, size, rank in _LAUNCHERS:
        if environment.get(size, "").isdigit() and environment.get(rank, "").isdigit():
            return name, int(environment[size]), int(environment[rank])
    return None


def _meant_for_this_process(environment: Mapping[str, str]) -> Mapping[str, str]:
    """Without what the shell of `srun -n 4 --pty bash` was told as rank 0, and hands on to all that it runs."""
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID") != "0" or _is_slurm_task():
        return environment
    inherited = {"SLURM_STEP_NUM_TASKS", "PMIX_RANK"}
    if "MPI_LOCALNRANKS" not in environment:  # MPICH's and Intel's mpiexec set this, and PMI's variables anew
        inherited |= {"PMI_SIZE", "PMI_RANK"}
    return {name: value for name, value in environment.items() if name not in inherited}


def _is_slurm_task() -> bool:
    """Whether srun started this process, or a script around it, rather than someone at a shell that srun started.

    The variables cannot tell, as a further srun from that shell passes them all on. But its tasks have no terminal.
    """
    process, generations, terminal = os.getpid(), 0, False
    with suppress(OSError):  # there is no process 0
        while True:
            name, _, rest = Path(f"/proc/{process}/stat").read_text(errors="replace").rpartition(")")
            if name.endswith("(slurmstepd"):
                return generations == 1 or not terminal
            _, parent, _, _, device = rest.split()[:5]
            process, generations, terminal = int(parent), generations + 1, terminal or device != "0"
    return False


def binding_advice(world: Ranks) -> str | None:
    """Collective. One line if the launcher has bound the ranks to few of a node's cores, with the cure."""
    started, idle = launcher(), idle_cores(world)
    if not (started and idle):
        return None
    # srun sets PMI's variables too, but not that of mpiexec.
    by_srun = started[0] == _SRUN or (
        started[0] == _PMI and "MPI_LOCALNRANKS" not in os.environ and "SLURM_STEP_ID" in os.environ
    )
    try:
        cure = (
            "srun --cpu-bind=none, or a larger --cpus-per-task"
            if by_srun
            else vendor(library_version()).unbind
        )
    except InputError:  # a single rank needs no library
        return None
    return f"the launcher has bound the ranks to {idle[0]} of a node's {idle[1]} cores; use {cure}"


def library_version() -> str:
    """The MPI library that mpi4py finds, without starting it."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"no MPI library can be loaded ({cause}); load your MPI module or run make setup"
        ) from error
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


class Launch:
    """This process's place in the job. MPI starts only if a launcher started several ranks."""

    def __init__(self) -> None:
        self.world = Ranks()
        self._failures = Ranks()

    def join(self) -> Ranks:
        started = launcher()
        managed = any(name in _meant_for_this_process(os.environ) for name in _PROCESS_MANAGERS)
        if started[1] == 1 if started else not managed:
            return self.world
        library = library_version()
        if started and started[0] == _SRUN and not managed and "Open MPI" in library:
            # The library would abort on every rank, with a page each on how to rebuild it.
            raise InputError(
                f"srun started {started[1]} ranks with no MPI plugin, so {library} cannot connect them. "
                f"Use {vendor(library).srun}, or that library's own mpirun"
            )
        from mpi4py import MPI

        if (
            started
            and started[0] == _MPIRUN
            and "MPICH" in library
            and "pmix" not in MPI.Get_library_version()
        ):
            raise _mismatch(f"{_MPIRUN} cannot start {library}", library)  # a recent one would abort
        if not MPI.Is_initialized():
            # HDF5 has no use for Open MPI's shared file pointers. They make files of their own at every
            # opening, which outlive a kill, and the opening hangs if only some ranks can make them.
            os.environ.setdefault("OMPI_MCA_sharedfp", "^lockedfile,sm")
            with warnings.catch_warnings():  # every rank would hint at what is said once below
                warnings.filterwarnings("ignore", "suspicious MPI execution environment")
                MPI.Init_thread(MPI.THREAD_FUNNELED)
        self.world, self._failures = Ranks(MPI.COMM_WORLD), Ranks(MPI.COMM_WORLD.Dup())
        if started and started[1] != self.world.size:
            raise _mismatch(
                f"{started[0]} started {started[1]} ranks, but {library} sees {self.world.size}", library
            )
        return self.world

    def leave(self) -> None:
        """The collective, orderly end."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self.world.comm is not None:
            from mpi4py import MPI

            self.world.barrier()
            MPI.Finalize()

    def fail(self, status: int, explain: Callable[[], None]) -> int:
        """End the job after an error on this rank, and perhaps on others. One rank calls `explain`."""
        failures = self._failures
        if failures.size == 1:
            started = launcher()
            if started and started[2]:
                # Ranks that never met each other leave the message to the first, and give it time:
                # the launcher ends the job when one of them exits.
                time.sleep(_GRACE)
            else:
                explain()
        elif not wait_asleep(failures.comm.Ibarrier(), _GRACE):
            _abort(failures.comm, status, explain)
        elif failures.is_root:
            explain()
        self.leave()
        return status


def _mismatch(symptom: str, library: str) -> InputError:
    return InputError(
        f"{symptom}: launcher and library are from different MPIs. "
        f"Use that library's own mpirun, or {vendor(library).srun}"
    )


def abort_on_uncaught_error(ranks: Ranks) -> None:
    """Collective. Make an uncaught exception on any of `ranks` end the job, which would else wait for ever."""
    if ranks.size == 1:
        return
    hook = sys.excepthook if isinstance(sys.excepthook, _AbortingHook) else _AbortingHook(sys.excepthook)
    if ranks.max(int(hook.failures.size < ranks.size)):
        hook.failures = Ranks(ranks.comm.Dup())
    sys.excepthook = hook


class _AbortingHook:
    """`failures` is a communicator of its own, so that the caller never receives one of its messages."""

    def __init__(self, previous: Callable[..., object]) -> None:
        self.previous, self.failures = previous, Ranks()

    def __call__(self, kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        from mpi4py import MPI

        if MPI.Is_finalized():
            self.previous(kind, error, trace)
        else:
            _abort(self.failures.comm, 1, lambda: self.previous(kind, error, trace))


def _abort(comm: Any, status: int, explain: Callable[[], object]) -> NoReturn:
    """Other ranks may carry on unaware. Of those that failed, the lowest to speak up explains and ends the job."""
    from mpi4py import MPI

    def heard_from(ranks: range) -> bool:
        # The first probe may only prod the library into receiving.
        return any(comm.Iprobe(source=rank) or comm.Iprobe(source=rank) for rank in ranks)

    sys.stdout.flush()
    speaking = not heard_from(range(comm.size))
    if speaking:
        requests = [comm.Isend(b"", rank) for rank in range(comm.size) if rank != comm.rank]
        for request in requests:
            wait_asleep(request, 0.5 / comm.size)
        time.sleep(0.5)
    if speaking and not heard_from(range(comm.rank)):
        explain()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
    else:
        time.sleep(2 * _GRACE)
    MPI.COMM_WORLD.Abort(status)
    os._exit(status)
