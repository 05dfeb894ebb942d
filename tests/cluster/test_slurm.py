"""The scripts in jobs/, unchanged, under a real Slurm of two nodes."""

import json
import os
import shlex
import signal
import subprocess
from pathlib import Path

import h5py
import pytest

from tests import launching, tutorials
from tests.cluster.slurm import running
from tests.restarting import assert_identical, contents, held_pid, holding, injected, small_run, until
from tests.volumes import error, phantom

TWO = ["--nodes=2", "--ntasks=2"]


@pytest.fixture(scope="module")
def slurm():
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
        arguments = small_run(folder, "run", *more)[script == "denoise-196.sbatch" :]
        jobs[name] = folder, slurm.submit(script, arguments, folder, [*TWO, *options], **variables(folder))

    submit("short", holding, ["--overwrite"], "denoise-196.sbatch", ["--time=3"])
    submit("signalled", holding)
    submit("killed", lambda folder: holding(folder) | {"SLURM_WAIT": "5"}, ["--checkpoint-every", 0])
    submit("starting", starting_slowly)
    submit("cancelled", holding)
    submit("failing", more=["--mask", "no such.png"])
    until((jobs["starting"][0] / "starting").exists, "the ranks to start")
    slurm.call("scancel", "--batch", "--signal=USR1", jobs["starting"][1])
    for name, options in (
        ("signalled", ["--signal=USR1"]),
        ("cancelled", []),
    ):
        held_pid(jobs[name][0])
        slurm.call("scancel", *options, jobs[name][1])
    os.kill(held_pid(jobs["killed"][0], rank=1), signal.SIGKILL)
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


def test_the_volume_script_runs_replicas_on_two_nodes(slurm, tmp_path):
    clean, noisy = phantom()
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["scan"] = noisy
    job = slurm.submit(
        "denoise-volume.sbatch", ["scan.h5", "--quality", "fast"], tmp_path, [*TWO, "--mem-per-cpu=1"]
    )
    assert slurm.outcome(job) == ("COMPLETED", 0), log(tmp_path, job)
    assert "2 replicas" in log(tmp_path, job)
    with h5py.File(tmp_path / "scan-denoised.h5") as file:
        assert error(file["scan"], clean) < error(noisy, clean) / 4


def test_a_job_near_its_wall_time_requeues_and_overwrite_does_not_start_it_again(slurm, jobs, unbroken):
    folder, job = jobs["short"]
    state, restarts = slurm.outcome(job)
    assert (state, restarts > 0) == ("COMPLETED", True), log(folder, job)
    assert contents(folder / "run/result.h5")[0]["run"]["summary"]["resumed"]
    assert_identical(folder / "run", unbroken)


def test_a_job_that_loses_a_nodes_ranks_fails_and_resumes_when_submitted_again(slurm, jobs, unbroken):
    folder, job = jobs["killed"]
    assert slurm.outcome(job) == ("FAILED", 0), log(folder, job)
    assert "nodeb: task 1: Killed" in log(folder, job)
    again = slurm.submit("run.sbatch", small_run(folder), folder, TWO)
    assert slurm.outcome(again) == ("COMPLETED", 0), log(folder, again)
    assert "resuming at" in log(folder, again)
    assert_identical(folder / "run", unbroken)


def test_the_task_with_the_arrays_own_number_requeues_alone(slurm, tmp_path, unbroken):
    arguments = small_run(tmp_path, "run-%a")
    # Only the last task is held, and that is the one which keeps the array's number.
    for rank in range(2):
        (tmp_path / f"held-{rank}").touch()
    first = holding(tmp_path)
    array = slurm.submit("run.sbatch", arguments, tmp_path, [*TWO, "--array=0-1%1", "--hold"], **first)
    slurm.call("scontrol", "release", f"{array}_0")
    assert slurm.outcome(f"{array}_0") == ("COMPLETED", 0)
    for marker in tmp_path.glob("held-*"):
        marker.unlink()
    slurm.call("scontrol", "release", f"{array}_1")
    held_pid(tmp_path)
    assert slurm.show(f"{array}_1")["JobId"] == array
    slurm.call("scancel", "--signal=USR1", f"{array}_1")
    assert [slurm.outcome(f"{array}_{task}") for task in (1, 0)] == [("COMPLETED", 1), ("COMPLETED", 0)]
    for task in range(2):
        assert_identical(tmp_path / f"run-{task}", unbroken)


def test_the_shell_of_srun_pty_runs_commands_alone_and_a_further_srun_together(slurm, tmp_path):
    python = shlex.join(launching.command(["-m", "mpidict"]))
    (tmp_path / "typed").write_text(
        f"""
        [ "$SLURM_PROCID" = 0 ] || exit 0
        {python} {shlex.join(small_run(tmp_path))} --json --quiet > alone.json
        srun --overlap --mpi=pmix -n 2 {python} doctor --json > together.json < /dev/null
        true
        """
    )
    ours, theirs = os.openpty()
    try:
        subprocess.run(
            [*slurm.inside, "srun", *TWO, "--mpi=pmix", "--pty", "bash", "typed"],
            cwd=tmp_path,
            env=slurm.environment,
            stdin=theirs,
            stdout=theirs,
            timeout=launching.TIMEOUT,
        )
    finally:
        os.close(ours)
        os.close(theirs)
    alone, together = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("alone", "together"))
    assert (alone["ranks"], together["ranks"], together["ok"]) == (1, 2, True)
    assert any("2 ranks on 2 nodes" in entry["found"] for entry in together["checks"])


def test_the_papers_job_requeues_and_repeats_no_finished_experiment(slurm, tmp_path, data_dir):
    stalling = injected(
        tmp_path,
        """
        import os, pathlib, time

        def stall(finished):
            pathlib.Path("stalled-" + os.environ["SLURM_ARRAY_TASK_ID"]).write_text(str(finished))
            time.sleep(1000)

        # At its first start, each task stalls once it has kept an experiment, or seen a command through.
        def replace(scratch, target, real=pathlib.Path.replace):
            real(scratch, target)
            if target.suffix == ".json":
                stall(target)

        def unlink(path, real=pathlib.Path.unlink, **options):
            if path.suffix == ".peak":
                stall(*path.parent.glob("mpidict-runs/*/result.h5"))
            real(path, **options)

        if "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            pathlib.Path.replace, pathlib.Path.unlink = replace, unlink
        """,
    )
    array = slurm.submit("papers.sbatch", ["--trial"], tmp_path, TWO, MPIDICT_DATA=str(data_dir), **stalling)
    finished = {}
    for task in range(3):
        marker = tmp_path / f"stalled-{task}"
        path = Path(until(lambda marker=marker: marker.exists() and marker.read_text(), f"task {task}"))
        finished[path] = path.stat().st_mtime_ns
        slurm.call("scancel", "--batch", "--signal=USR1", f"{array}_{task}")
    for task, last_row in enumerate(["SPAMS, centralized", "Table IV", "--agents 2"]):
        assert slurm.outcome(f"{array}_{task}") == ("COMPLETED", 1), log(tmp_path, f"{array}-{task}")
        assert last_row in log(tmp_path, f"{array}-{task}")
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def test_the_tutorial_resumes_a_cancelled_job(slurm, tmp_path):
    assert "resuming at" in tutorials.follow(tutorials.SLURM, tmp_path, slurm, timeout=600)
    with h5py.File(tmp_path / "scan.h5") as noisy, h5py.File(tmp_path / "scan-denoised.h5") as denoised:
        assert error(denoised["entry/data"][()], noisy["entry/data"][()]) == pytest.approx(2000, rel=0.05)
