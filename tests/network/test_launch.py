"""An error on any rank ends the whole job, and is told once."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mpidict.network import launch
from mpidict.network.advice import vendor
from mpidict.network.launch import launcher
from mpidict.network.ranks import Ranks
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
        from mpidict.network.exchange import Exchange

        def transfer(self, *arguments, real=Exchange.transfer, calls=[]):
            calls.append(None)
            if len(calls) == 2 and self._comm.rank in {ranks}:
                raise {error}("the cause".upper())
            real(self, *arguments)

        Exchange.transfer = transfer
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


SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


@pytest.mark.parametrize("plugin", [{}, {"PMIX_RANK": "0"}, {"PMI_RANK": "0", "PMI_SIZE": "4"}])
def test_a_command_typed_at_the_shell_of_srun_pty_runs_alone(monkeypatch, plugin):
    monkeypatch.setattr(launch, "_is_slurm_task", lambda: False)  # the tests themselves may be one
    monkeypatch.setattr(launch, "library_version", lambda: pytest.fail("MPI was started"))
    for name, value in (SHELL | plugin).items():
        monkeypatch.setenv(name, value)
    assert launch.Launch().join().comm is None


def test_launchers_started_from_that_shell_still_count():
    assert launcher(SHELL | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"})[1:] == (2, 0)
    assert launcher(SHELL | {"PMI_SIZE": "2", "PMI_RANK": "0", "MPI_LOCALNRANKS": "2"})[1:] == (2, 0)
    assert launcher(SHELL | {"SLURM_PROCID": "3"})[1:] == (4, 3)


@pytest.mark.parametrize(
    ("library", "srun", "unbind"),
    [
        ("Open MPI v4.1.4", "--mpi=pmix", "--bind-to none"),
        ("MPICH Version: 4.2.3", "--mpi=pmi2", " -bind-to none"),
        ("Intel(R) MPI Library 2021.13 for Linux* OS", "I_MPI_PMI_LIBRARY", "I_MPI_PIN=off"),
        ("MVAPICH2 Version : 2.3.7", "--mpi=pmi2", "MV2_ENABLE_AFFINITY=0"),
        ("MPI VERSION : CRAY MPICH version 8.1.28.29 (ANL base 3.4a2)", "cray_shasta", "--cpu-bind none"),
        ("Another MPI", "--mpi=list", "binding turned off"),
    ],
)
def test_the_advice_is_for_the_mpi_in_use(monkeypatch, library, srun, unbind):
    monkeypatch.setattr(launch, "library_version", lambda: library)
    monkeypatch.setattr(launch, "launcher", lambda: ("mpirun", 1, 0))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(64 if process else 2)))
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert srun in vendor(library).srun
    assert re.search(f"2 of a node's 64 cores; .*{unbind}", launch.binding_advice(Ranks()))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert launch.binding_advice(Ranks()) is None


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_a_run_says_when_its_launcher_has_bound_it_to_few_cores(tmp_path):
    bound = injected(
        tmp_path,
        """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        """,
    )
    arguments = small_run(tmp_path, "run", "--time-limit", 0.001, "--topology", "complete")
    assert launching.mpidict(*arguments, ranks=2, **bound).stderr.count("bound the ranks to 1 of") == 1
    checks = launching.summary_of("doctor", ranks=2, cwd=tmp_path, **bound)["checks"]
    assert ["bind-to none" in entry["advice"] for entry in checks if entry["check"] == "binding"] == [True]
