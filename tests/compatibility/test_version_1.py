"""Files of format version 1, which every later release must still open. Never write them again.

`result.h5` is of a finished run, and `checkpoint.h5` of the same run in the middle of a coding pass; both
were written by two ranks. The image was `clean()` with noise of sigma 20.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mpidict
from tests import launching
from tests.restarting import contents, invoke

KEPT = Path(__file__).with_name("version-1")
SETTINGS = "--sigma 20 --quality fast --patch-size 4 --atoms 16 --train-patches 2048"


def clean():
    rows, columns = np.mgrid[:40, :40]
    return 128 + 60 * np.sin(columns / 3) * np.cos(rows / 5)


def denoise(folder, *settings):
    places = ["--run-dir", folder / "run", "-o", folder / "out.npy"]
    status, summary = invoke(["denoise", KEPT / "noisy.npy", *settings, *places])
    assert status == 0
    assert np.sqrt(np.mean((np.load(folder / "out.npy") - clean()) ** 2)) < 12
    return summary


@pytest.mark.parametrize(("name", "finished"), [("result.h5", True), ("checkpoint.h5", False)])
def test_info_describes_them(name, finished):
    facts = invoke(["info", KEPT / name])[1]
    expected = {"format_version": 1, "kind": "denoise", "atoms": 16, "features": 16, "agents": 16, "ranks": 2}
    assert facts.items() >= (expected | {"finished": finished}).items()
    assert facts["settings"]["sigma"] == 20
    assert facts["arrays"]["dictionary"] == {"shape": [16, 16], "dtype": "float32"}


def test_info_prints_a_table_once():
    done = launching.mpidict("info", KEPT / "result.h5", ranks=2)
    lines = [line.split(maxsplit=1) for line in done.stdout.splitlines()]
    assert lines.count(["/dictionary", "float32 (16, 16)"]) == lines.count(["progress", "100%"]) == 1


@pytest.mark.parametrize(
    ("path", "cause"), [(KEPT, "is a folder"), (KEPT / "noisy.npy", "not an mpidict file")]
)
def test_info_refuses_other_things(path, cause):
    with pytest.raises(mpidict.InputError, match=cause):
        invoke(["info", path])


def test_load_gives_the_atoms():
    atoms = contents(KEPT / "result.h5")[1]["dictionary"]
    np.testing.assert_array_equal(mpidict.load(KEPT / "result.h5").components_, atoms)


def test_the_result_serves_as_a_dictionary(tmp_path):
    assert (
        denoise(tmp_path, "--sigma", 20, "--quality", "fast", "--dictionary", KEPT / "result.h5")["atoms"]
        == 16
    )


@pytest.mark.parametrize("name", ["checkpoint.h5", "result.h5"])
def test_the_run_resumes_to_completion(tmp_path, name):
    (tmp_path / "run").mkdir()
    shutil.copy(KEPT / name, tmp_path / "run")
    assert denoise(tmp_path, *SETTINGS.split())["resumed"]
    atoms = [contents(folder / "result.h5")[1]["dictionary"] for folder in (KEPT, tmp_path / "run")]
    assert np.array_equal(*atoms) == (name == "result.h5"), "the frame in progress is done again"
