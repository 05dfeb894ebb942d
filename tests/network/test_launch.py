"""An error on any rank ends the whole job, and is told once."""

import subprocess
import sys
from pathlib import Path

import pytest

from mpidict.network.launch import launcher
from tests import launching
from tests.restarting import injected, small_run

HANG = 60  # a job ends some 5 s after the error; the rest is for starting on a busy machine
ENTRIES = {
    "module": ["-m", "mpidict"],
    "script": [Path(sys.executable).with_name("mpidict")],
    "python": [
        "-c",
        "import mpidict, numpy as np; from mpi4py import MPI\n"
        "mpidict.sparse_encode(np.ones((5, 3)), np.eye(3), alpha=0.1, comm=MPI.COMM_WORLD)",
    ],
}


def failing(folder, ranks, error):
    """The variables under which `ranks` raise `error` in their second round, where the others wait for them."""
    return injected(
        folder,
        f"""
        from mpidict.errors import InputError
        from mpidict.network.network import Network

        def exchange(self, values, real=Network.exchange):
            if self.rounds == 1 and self.world.rank in {ranks}:
                raise {error}("the cause".upper())
            return real(self, values)

        Network.exchange = exchange
        """,
    )


@pytest.mark.parametrize(
    ("entry", "ranks", "error", "status"),
    [
        ("module", [2], "RuntimeError", 1),
        ("module", [0, 1, 2], "RuntimeError", 1),
        ("script", [0], "MemoryError", 2),
        ("script", [1, 2], "InputError", 2),
        ("python", [1], "RuntimeError", 1),
        ("python", [0, 1, 2], "InputError", 1),
    ],
)
def test_an_error_ends_the_job_with_its_cause_told_once(tmp_path, entry, ranks, error, status):
    arguments = ENTRIES[entry] + ([] if entry == "python" else small_run(tmp_path))
    done = launching.finish(launching.start(arguments, 3, **failing(tmp_path, ranks, error)), HANG)
    assert (done.returncode, done.stderr.count("THE CAUSE")) == (status, 1), done.stderr
    assert done.stderr.count("Traceback") == (status == 1)


def test_a_launcher_of_another_mpi_is_caught_with_one_message(tmp_path):
    """What the library makes of a foreign launcher: unrelated processes, each told that there are two."""
    jobs = [
        launching.start(["-m", "mpidict", *small_run(tmp_path)], PMI_SIZE="2", PMI_RANK=str(number))
        for number in range(2)
    ]
    first, second = map(launching.finish, jobs)
    both = subprocess.CompletedProcess([], first.returncode, "", first.stderr + second.stderr)
    assert "started 2 ranks, but" in launching.refusal(both)
    assert (second.returncode, second.stderr) == (2, "")
    assert not (tmp_path / "run").exists()


def test_the_innermost_launcher_counts_and_a_bare_allocation_is_none():
    slurm = {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}
    assert launcher(slurm | {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"})[1:] == (4, 3)
    assert launcher({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None
