"""Runs on volumes and arrays, finished and stopped half way, and pickles, as commit 9d86bd5 left them."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility.make_array_files import KEPT, read_output
from tests.compatibility.observing import answers, assert_close, recorded
from tests.compatibility.test_estimators import TOLERANCES
from tests.restarting import contents, invoke

OLD = recorded("answers", KEPT)


@pytest.mark.parametrize("state", ["stopped", "finished"])
@pytest.mark.parametrize("name", OLD["runs"])
def test_a_run_ends_with_its_old_output(name, state, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(KEPT / "inputs", tmp_path / "work"))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())
    old = OLD["runs"][name]
    run = shutil.copytree(KEPT / "runs" / name / state, Path(old["summary"]["run_dir"]))
    # Nothing says whether linked files have changed since, so a finished run on them is taken up only if it is named.
    named = ["--run-dir", run] * ((name, state) == ("hdf5-linked", "finished"))
    if state == "stopped":
        # Starting again could reach the same answer, so look at where one step leads.
        before = contents(run / "checkpoint.h5")[0]["run"]["progress"]
        invoke(old["command"], stop=True)
        assert contents(run / "checkpoint.h5")[0]["run"]["progress"] > before > 0
    status, summary = invoke([*old["command"], *named])
    assert (status, summary["resumed"], summary["run_dir"]) == (0, True, str(run))
    assert summary.get("noise") == old["summary"].get("noise")
    new, expected = read_output(Path(old["output"])), np.load(KEPT / "runs" / name / "output.npz")["values"]
    assert new.dtype.name == expected.dtype.name
    np.testing.assert_array_equal(np.isnan(new), np.isnan(expected))
    # Another processor rounds otherwise, which may change the patches that are grouped.
    allowed = 0.01 * np.nanstd(expected) if state == "stopped" else 0
    assert np.sqrt(np.nanmean((new.astype(float) - expected) ** 2)) <= allowed


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", OLD["pickles"])
def test_a_pickle_gives_its_old_answers(name):
    old = OLD["pickles"][name]
    new = answers(pickle.loads((KEPT / f"{name}.pickle").read_bytes()), old["data"])
    for part, value in old["answers"].items():
        assert_close(new[part], value, TOLERANCES[part], f"{name}: {part}")
