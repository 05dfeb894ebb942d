"""Damaged files, full disks and places that cannot be written."""

import os
import re
import resource
import shutil
import subprocess

import h5py
import pytest

from mpidict.errors import InputError
from tests import launching
from tests.restarting import assert_identical, injected, invoke, on_disk, small_run


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def empty(path):
    path.write_bytes(b"")


def flip_a_bit(path):
    """In the last atom, which the last rank wrote and checks."""
    with h5py.File(path) as file:
        place = file["dictionary"].id.get_offset() + file["dictionary"].nbytes - 4
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    invoke(small_run(folder))
    return folder / "run"


@pytest.fixture
def stopped(tmp_path):
    """The arguments of a run that has both checkpoints."""
    arguments = small_run(tmp_path)
    for _ in range(3):
        invoke(arguments, stop=True)
    return arguments


@pytest.mark.parametrize("damage", [truncate, empty, flip_a_bit])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(stopped, tmp_path, unbroken, damage, capsys):
    run = tmp_path / "run"
    damage(run / "checkpoint.h5")
    before = on_disk(run)
    assert invoke(stopped, stop=True)[1]["resumed"]
    assert "checkpoint.h5 is damaged" in capsys.readouterr().err
    assert on_disk(run)["checkpoint.previous.h5"] == before["checkpoint.previous.h5"]
    assert on_disk(run)["checkpoint.damaged.h5"] == before["checkpoint.h5"]
    assert "going on from checkpoint.previous.h5" in invoke(stopped)[1]["warnings"][0]
    assert_identical(run, unbroken)


def test_damage_that_one_rank_finds_is_one_warning_and_no_hang(tmp_path):
    arguments = small_run(tmp_path, "run", "--time-limit", 0.001)
    invoke(arguments)
    assert launching.mpidict(*arguments, ranks=2).returncode == 75
    flip_a_bit(tmp_path / "run/checkpoint.h5")
    done = launching.mpidict(*arguments, ranks=2)
    assert (done.returncode, done.stderr.count("warning:")) == (75, 1), done.stderr


def test_a_damaged_result_is_made_again_from_the_last_checkpoint(tmp_path, unbroken):
    shutil.copytree(unbroken, tmp_path / "run")
    flip_a_bit(tmp_path / "run/result.h5")
    assert "result.h5 is damaged" in invoke(small_run(tmp_path), stop=True)[1]["warnings"][0]
    assert_identical(tmp_path / "run", unbroken)


def test_with_both_checkpoints_damaged_nothing_is_deleted(stopped, tmp_path):
    truncate(tmp_path / "run/checkpoint.h5")
    flip_a_bit(tmp_path / "run/checkpoint.previous.h5")
    before = on_disk(tmp_path / "run")
    assert "both checkpoints are damaged" in launching.refusal(launching.mpidict(*stopped, ranks=2))
    assert on_disk(tmp_path / "run") == before
    assert not invoke([*stopped, "--overwrite"], stop=True)[1]["resumed"]


def test_a_newer_format_is_refused_by_name_and_not_taken_for_damage(stopped, tmp_path):
    with h5py.File(tmp_path / "run/checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before = on_disk(tmp_path / "run")
    for arguments in (stopped, ["info", tmp_path / "run/checkpoint.h5"]):
        with pytest.raises(InputError, match=r"checkpoint\.h5 has format version 99.*upgrade mpidict"):
            invoke(arguments)
    assert on_disk(tmp_path / "run") == before


def test_only_our_own_leftovers_are_cleared_away(stopped, tmp_path):
    ours, theirs = (
        tmp_path / "run" / name for name in (".checkpoint.h5.1f.partial.data.0", ".cat.7.partial.png")
    )
    ours.touch()
    theirs.touch()
    invoke(stopped, stop=True)
    assert (ours.exists(), theirs.exists()) == (False, True)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], capture_output=True
    ).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("a tmpfs cannot be mounted here")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_leaves_the_last_checkpoint_whole(small_disk, tmp_path, unbroken):
    arguments = small_run(tmp_path, "run", "--run-dir", small_disk, "--checkpoint-every", 0)
    invoke(arguments, stop=True)
    before, filler = on_disk(small_disk), small_disk / "filler"
    filler.write_bytes(bytes(shutil.disk_usage(small_disk).free))
    assert "No space left on device" in launching.refusal(launching.mpidict(*arguments, ranks=2))
    assert on_disk(small_disk) == before
    assert not list(small_disk.glob(".*partial*"))
    filler.unlink()
    assert invoke(arguments)[1]["resumed"]
    assert_identical(small_disk, unbroken)


def test_a_full_disk_under_the_output_costs_no_computing(small_disk, tmp_path):
    arguments, filler = small_run(tmp_path, "run", "-o", small_disk / "out.npy"), small_disk / "filler"
    filler.write_bytes(bytes(shutil.disk_usage(small_disk).free))
    with pytest.raises(InputError, match=r"cannot write .*out\.npy: No space left"):
        invoke(arguments)
    assert not (tmp_path / "run").exists()


def test_a_file_size_limit_leaves_the_last_checkpoint_whole(stopped, tmp_path):
    before, limits = on_disk(tmp_path / "run"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8192, limits[1]))
    try:
        with pytest.raises(InputError, match=r"checkpoint\.h5: File too large"):
            invoke([*stopped, "--quiet"], stop=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert on_disk(tmp_path / "run") == before


def test_a_write_that_fails_on_one_rank_alone_is_one_clear_error(stopped, tmp_path):
    limited = injected(
        tmp_path,
        """
        import resource
        from mpidict.store import writing

        def write_rows(*arguments, real=writing._write_rows):
            from mpi4py import MPI

            if MPI.COMM_WORLD.rank == 1:
                resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))
            real(*arguments)

        writing._write_rows = write_rows
        """,
    )
    before = on_disk(tmp_path / "run")
    assert "cannot write" in launching.refusal(launching.mpidict(*stopped, ranks=2, **limited))
    assert on_disk(tmp_path / "run") == before


@pytest.mark.parametrize("command", ["denoise", "doctor"])
def test_a_rank_that_does_not_share_the_folder_is_an_error_and_no_hang(tmp_path, command):
    (tmp_path / "elsewhere").mkdir()
    apart = injected(
        tmp_path,
        """
        import os
        from mpidict.network.launch import launcher

        if (started := launcher()) and started[2] == 1:
            os.chdir("elsewhere")
        """,
    )
    arguments = small_run(tmp_path, "run", "--time-limit", 0.001) if command == "denoise" else [command]
    done = launching.mpidict(*arguments, "--run-dir", "shared", ranks=2, cwd=tmp_path, **apart)
    assert done.returncode == 2
    assert re.search(r"rank 1 on \S+ cannot write to .*shared, though rank 0 can", done.stderr + done.stdout)
    assert "starting on" not in done.stderr
    assert not (tmp_path / "shared").exists()


@pytest.mark.parametrize("option", ["-o", "--run-dir"])
def test_a_read_only_folder_is_found_before_computing(tmp_path, option):
    (tmp_path / "closed").mkdir(0o555)
    endless = small_run(tmp_path, "run", "--train-patches", 10**9, option, tmp_path / "closed/x.npy")
    # Permissions bind root only once it has given up the right to override them.
    humble = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] if os.geteuid() == 0 else []
    done = subprocess.run(
        [*humble, *launching.command(["-m", "mpidict", *endless])],
        env=launching.environment(),
        capture_output=True,
        text=True,
        timeout=launching.TIMEOUT,
    )
    assert "closed/x.npy: Permission denied" in launching.refusal(done)
    assert not (tmp_path / "run").exists()


def test_a_file_in_place_of_the_run_directory_is_refused(tmp_path):
    (tmp_path / "run").write_text("mine")
    with pytest.raises(InputError, match="run: it is not a folder"):
        invoke(small_run(tmp_path))
    assert (tmp_path / "run").read_text() == "mine"
