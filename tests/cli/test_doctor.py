import json
import os
import sys

import h5py
import pytest

from tests import launching
from tests.restarting import injected, invoke


def statuses(report):
    return {entry["check"]: entry["status"] for entry in report["checks"]}


def problem(report):
    (entry,) = [entry for entry in report["checks"] if entry["status"] == "problem"]
    assert entry["advice"]
    assert not report["ok"]
    return entry


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_sound_installation_passes_and_nothing_is_left_behind(tmp_path, ranks):
    report = launching.summary_of("doctor", ranks=ranks, cwd=tmp_path)
    assert (report["ok"], report["ranks"]) == (True, ranks or 2)
    assert report["parallel_hdf5"] == bool(h5py.get_config().mpi)
    assert {statuses(report)[name] for name in ("mpi", "launcher", "exchange", "file")} == {"ok"}
    assert not list(tmp_path.iterdir())


def test_a_launcher_that_starts_unrelated_processes_is_a_problem(tmp_path, monkeypatch):
    foreign = tmp_path / "mpirun"
    foreign.write_text('#!/bin/sh\nshift 2\nPMI_SIZE=2 PMI_RANK=0 exec "$@"\n')
    foreign.chmod(0o755)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    done = launching.mpidict("doctor", cwd=tmp_path, PATH=path)
    assert done.returncode == 2
    assert "different MPIs" in done.stdout
    assert "to do: put the mpirun" in done.stdout


def test_a_missing_launcher_and_an_unwritable_folder_are_problems(tmp_path, monkeypatch):
    monkeypatch.setattr("mpidict.cli.doctor.library_version", lambda: "An MPI")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setenv("PATH", str(tmp_path))
    status, report = invoke(["doctor", "--run-dir", tmp_path])
    assert (status, problem(report)["found"]) == (2, "there is no mpirun or mpiexec on PATH")
    (tmp_path / "file").touch()
    assert statuses(invoke(["doctor", "--run-dir", tmp_path / "file"])[1])["file"] == "problem"


def test_a_missing_library_is_a_problem(tmp_path):
    without = injected(tmp_path, "import sys; sys.modules['mpi4py.MPI'] = None")
    done = launching.mpidict("doctor", "--json", cwd=tmp_path, **without)
    assert done.returncode == 2, done.stderr
    assert "no MPI library can be loaded" in problem(json.loads(done.stdout))["found"]


def finding(report, check):
    (entry,) = [entry for entry in report["checks"] if entry["check"] == check]
    return entry


def test_a_site_with_srun_alone_is_told_how_to_start_its_mpi_and_of_a_wheel_that_hides_it(
    tmp_path, monkeypatch
):
    for name in ("site/srun", "venv/lib/libmpi.so.40"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr("mpidict.cli.doctor.library_version", lambda: "Intel(R) MPI Library 2021.13")
    monkeypatch.setattr("mpidict.kernels.jit.cache_folder", lambda: None)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "venv/bin/python"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    monkeypatch.setenv("PATH", str(tmp_path / "site"))
    monkeypatch.delenv("MPI4PY_LIBMPI", raising=False)
    status, report = invoke(["doctor", "--run-dir", tmp_path])
    assert status == 0
    for check, cure in {
        "launcher": "I_MPI_PMI_LIBRARY",
        "wheel": "MPI4PY_LIBMPI",
        "cache": "NUMBA_CACHE_DIR",
    }.items():
        assert cure in finding(report, check)["advice"]
