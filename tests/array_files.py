"""Running the denoise command in the current folder, with a watch on every file that it is not asked to write."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

from mpidict.tasks.denoise import report
from tests.restarting import invoke
from tests.volumes import error, phantom

CLEAN, NOISY = phantom((8, 24, 28))
COUNTS = np.rint(NOISY).astype(np.uint16)
RESUMABLE = "--quality fast --train-patches 0 --atoms 64 --patch-size 4 --run-dir run"
QUICK = f"{RESUMABLE} --overwrite"
draw_report = report.draw_report


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "draw_report", lambda path, *_: path.touch())


def hashes():
    files = (path for path in Path().rglob("*") if path.is_file() and path.parts[0] != "run")
    return {path: (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns) for path in files}


def run(line, options=QUICK, changing=()):
    """The summary. No file that was there before may change, but for the outputs and those that are `changing`."""
    before = hashes()
    status, summary = invoke(["denoise", *f"{line} {options}".split()])
    after, free = hashes(), [*map(Path, summary["outputs"]), *map(Path, changing)]
    assert status == 0
    assert not [
        path for path in before if after.get(path) != before[path] and not any(map(path.is_relative_to, free))
    ]
    return summary


def assert_denoised(result, dtype=np.uint16, clean=CLEAN):
    assert (result.shape, result.dtype.newbyteorder("=")) == (clean.shape, dtype)
    assert error(result, clean) < 8  # A slice at a time would leave more.
