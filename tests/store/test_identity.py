"""Inputs count by their contents, however large. Chunks are made small here, so that small files are large."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from mpidict.cli import session
from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.store import inputs
from mpidict.store.inputs import InputFiles
from mpidict.store.snapshot import Snapshot
from mpidict.store.writing import write
from tests import launching
from tests.restarting import contents, invoke, small_run

CHUNK = 1024


@pytest.fixture(autouse=True)
def read(monkeypatch):
    """The chunks that have been read."""
    chunks, real = [], inputs._chunk_digest
    monkeypatch.setattr(inputs, "_CHUNK", CHUNK)
    monkeypatch.setattr(inputs, "_chunk_digest", lambda *chunk: chunks.append(chunk) or real(*chunk))
    return chunks


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Takes a step of a run in its default directory, or all of them, and returns the summary."""
    monkeypatch.chdir(tmp_path)
    arguments = small_run(tmp_path)[:-4]
    return lambda *more, stop=True: invoke([*arguments, *more], stop=stop)[1]


def documented(content):
    if len(content) <= CHUNK:
        return hashlib.sha256(hashlib.sha256(content).digest()).hexdigest()
    chunks = (content[start : start + CHUNK] for start in range(0, len(content), CHUNK))
    return hashlib.sha256(b"".join(map(xxhash.xxh3_128_digest, chunks))).hexdigest()


def edit_unseen(path="noisy.npy"):
    """Change a byte in the middle, and leave the size and time as they were."""
    status = os.stat(path)
    with open(path, "r+b") as file:
        file.seek(3200)
        byte = file.read(1)[0]
        file.seek(3200)
        file.write(bytes([byte ^ 1]))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def copy_over(path="noisy.npy"):
    os.replace(shutil.copyfile(path, "copy"), path)


@given(
    size=st.sampled_from([0, 1, CHUNK, CHUNK + 1, 3 * CHUNK]) | st.integers(0, 9000),
    threads=st.integers(1, 3),
)
def test_the_checksum_is_as_documented_on_any_threads(tmp_path_factory, size, threads):
    path, content = tmp_path_factory.getbasetemp() / "input", np.random.default_rng(size).bytes(size)
    path.write_bytes(content)
    files = InputFiles({"data": [path]}, Ranks(), threads)
    files.take_checksums()
    assert files.checksums == {"data": documented(content)}


def test_ranks_share_the_reading_and_get_the_same_checksum(tmp_path):
    (tmp_path / "input").write_bytes(content := np.random.default_rng(0).bytes(9 * CHUNK - 5))
    source = f"""
        import json, pathlib
        from mpi4py import MPI
        from mpidict.network.ranks import Ranks
        from mpidict.store import inputs

        world, read, real, inputs._CHUNK = Ranks(MPI.COMM_WORLD), [], inputs._chunk_digest, {CHUNK}
        inputs._chunk_digest = lambda *chunk: read.append(chunk) or real(*chunk)
        files = inputs.InputFiles({{"data": [pathlib.Path("input")]}}, world)
        files.take_checksums()
        if found := world.gather([len(read), files.checksums["data"]]):
            print(json.dumps(found))
    """
    assert json.loads(launching.script(source, 3, cwd=tmp_path)) == [[3, documented(content)]] * 3


@pytest.mark.parametrize("place", [(), ("--run-dir", "run")])
@pytest.mark.parametrize("many_ranks", [1, 10])
def test_a_large_input_is_read_once_and_may_be_touched_or_copied(run, read, monkeypatch, place, many_ranks):
    monkeypatch.setattr(inputs, "_MANY_RANKS", many_ranks)
    first = run(*place)
    assert run(*place)["resumed"]
    assert len(read) == 7
    for disturb in (Path("noisy.npy").touch, copy_over):
        disturb()
        again = run(*place)
        assert (again["resumed"], again["run_dir"]) == (True, first["run_dir"])


def test_a_change_in_the_middle_is_noticed_though_size_and_time_are_the_same(run):
    first, _ = run(), run("--run-dir", "run")
    edit_unseen()
    assert not run()["resumed"]
    with pytest.raises(InputError, match=r"the input \(image\) has changed\. "):
        run("--run-dir", "run")
    edit_unseen()
    assert run()["run_dir"] == first["run_dir"]


def test_a_finished_run_is_known_after_its_input_is_copied(run):
    run(stop=False)
    copy_over()
    assert run()["finished"]


def test_a_short_run_on_many_ranks_takes_no_checksum_and_never_passes_for_another(run, read, monkeypatch):
    monkeypatch.setattr(inputs, "_MANY_RANKS", 1)
    folder = run(stop=False)["run_dir"]
    assert (run()["finished"], read) == (True, [])
    edit_unseen()
    assert not run()["resumed"]
    with pytest.raises(InputError, match="has changed, or was touched or copied"):
        run("--run-dir", folder)


def during_the_run(monkeypatch, disturb):
    monkeypatch.setattr(session, "run", lambda *both, real=session.run: disturb() or real(*both))


def test_a_checksum_that_was_put_off_is_not_taken_of_other_contents(run, monkeypatch):
    monkeypatch.setattr(inputs, "_MANY_RANKS", 1)
    during_the_run(monkeypatch, edit_unseen)
    with pytest.raises(InputError, match=r"noisy\.npy was changed or touched as the run began"):
        run()


def test_a_change_during_the_run_is_refused_and_nothing_of_it_is_kept(run, monkeypatch):
    during_the_run(monkeypatch, edit_unseen)
    with pytest.raises(InputError, match=r"noisy\.npy changed while the run was using it"):
        run(stop=False)
    assert sorted(os.listdir()) == ["mpidict-runs", "noisy.npy"] and not list(Path().glob("**/result.h5"))


def test_an_input_that_is_only_copied_over_during_the_run_does_no_harm(run, monkeypatch):
    during_the_run(monkeypatch, copy_over)
    assert run(stop=False)["warnings"] == []


@pytest.mark.parametrize("whole", [2**30, 2000])
def test_a_run_of_the_first_release_is_found_under_its_own_name(run, monkeypatch, whole):
    monkeypatch.setattr(inputs, "_RELEASED_WHOLE", whole)
    monkeypatch.setattr(inputs, "_RELEASED_END", 500)
    folder = Path(run()["run_dir"]).rename("mpidict-runs/denoise-noisy-0123abcd")
    values, arrays = contents(folder / "checkpoint.h5")
    content, status = Path("noisy.npy").read_bytes(), os.stat("noisy.npy")
    if len(content) > whole:
        content = f"{status.st_size} {status.st_mtime_ns}".encode() + content[:500] + content[-500:]
    del values["run"]["stamps"]
    values["run"]["identity"]["inputs"]["image"] = hashlib.sha256(
        hashlib.sha256(content).digest()
    ).hexdigest()
    with monkeypatch.context() as patch:
        patch.setattr("mpidict.store.writing.FORMAT_VERSION", 1)
        write(folder / "checkpoint.h5", Ranks(), Snapshot(values, arrays))

    with monkeypatch.context() as patch:
        patch.setattr(inputs, "_released_digest", lambda _: pytest.fail("no run has these settings"))
        assert not run("--seed", 1)["resumed"]
    for _ in range(2):
        again = run()
        assert (again["resumed"], again["run_dir"]) == (True, str(folder))
        copy_over()  # from its first new checkpoint on, that does no harm
