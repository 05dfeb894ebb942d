"""The scripts in jobs/, unchanged, under a real Slurm."""

import os
import shutil

import pytest

from tests import launching
from tests.jobs.slurm import PATH, PROGRAMS, running
from tests.restarting import assert_identical, contents, held_pid, holding, injected, small_run, until

TWO = ["--ntasks=2"]


@pytest.fixture(scope="module")
def slurm():
    if os.geteuid() or not all(shutil.which(program, path=PATH) for program in PROGRAMS):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Slurm's tests need root, Slurm and munge")
    with running() as cluster:
        yield cluster


def starting_slowly(folder):
    """The variables under which the ranks of a job's first start never get as far as handling signals."""
    return injected(
        folder,
        f"""
        import os, time
        if "SLURM_STEP_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            open({str(folder / "starting")!r}, "w").close()
            time.sleep(100)
        """,
    )


@pytest.fixture(scope="module")
def jobs(slurm, tmp_path_factory):
    """Each job's folder and number. They run side by side, as most of their time is spent waiting for Slurm."""
    jobs = {}

    def submit(name, variables=lambda _: {}, more=(), script="run.sbatch", options=()):
        folder = tmp_path_factory.mktemp(name)
        arguments = small_run(folder, "run", *more)[script != "run.sbatch" :]
        jobs[name] = folder, slurm.submit(script, arguments, folder, [*TWO, *options], **variables(folder))

    submit("short", holding, ["--overwrite"], "denoise-196.sbatch", ["--time=3"])
    submit("signalled", holding)
    submit("starting", starting_slowly)
    submit("cancelled", holding)
    submit("failing", more=["--mask", "no such.png"])
    until((jobs["starting"][0] / "starting").exists, "the ranks to start")
    slurm.call("scancel", "--batch", "--signal=USR1", jobs["starting"][1])
    for name, options in (("signalled", ["--signal=USR1"]), ("cancelled", [])):
        held_pid(jobs[name][0])
        slurm.call("scancel", *options, jobs[name][1])
    return jobs


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    launching.summary_of(*small_run(folder), ranks=2)
    return folder / "run"


def log(folder, job):
    return (folder / f"mpidict-{job}.out").read_text()


def test_a_signalled_job_saves_requeues_and_ends_as_an_unbroken_one(slurm, jobs, unbroken):
    folder, job = jobs["signalled"]
    assert slurm.outcome(job) == ("COMPLETED", 1), log(folder, job)
    assert_identical(folder / "run", unbroken)
    assert "starting on 2 ranks" in log(folder, job), "the requeue truncated the log"
    assert "resuming at" in log(folder, job)


def test_a_warning_that_kills_the_ranks_as_they_start_is_survived(slurm, jobs, unbroken):
    folder, job = jobs["starting"]
    assert slurm.outcome(job) == ("COMPLETED", 1), log(folder, job)
    assert_identical(folder / "run", unbroken)


def test_a_failure_is_not_requeued(slurm, jobs):
    folder, job = jobs["failing"]
    assert slurm.outcome(job) == ("FAILED", 0)
    assert slurm.show(job)["ExitCode"] == "2:0"
    assert log(folder, job).count("mpidict: error: cannot read no such.png") == 1


def test_a_cancelled_job_stays_cancelled(slurm, jobs):
    assert slurm.outcome(jobs["cancelled"][1]) == ("CANCELLED", 0)


def test_srun_without_the_right_plugin_is_caught_with_one_message(slurm, tmp_path):
    command = launching.command(["-m", "mpidict", *small_run(tmp_path)])
    done = slurm.call("srun", "--mpi=none", *TWO, *command, check=False)
    assert "--mpi=pmix" in launching.refusal(done)
    assert not (tmp_path / "run").exists()


def test_the_denoise_script_asks_for_196_ranks(slurm, tmp_path):
    job = slurm.submit("denoise-196.sbatch", [], tmp_path, ["--hold"])
    assert slurm.show(job)["NumTasks"] == "196"


def test_a_job_near_its_wall_time_requeues_and_overwrite_does_not_start_it_again(slurm, jobs, unbroken):
    folder, job = jobs["short"]
    state, restarts = slurm.outcome(job)
    assert (state, restarts > 0) == ("COMPLETED", True), log(folder, job)
    assert contents(folder / "run/result.h5")[0]["run"]["summary"]["resumed"]
    assert_identical(folder / "run", unbroken)
