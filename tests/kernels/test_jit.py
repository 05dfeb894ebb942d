"""Kernels run whatever the state of the disk, and never from a stale cache."""

import errno
import importlib
import logging
import os
import sys
from pathlib import Path

import pytest

from mpidict.kernels import jit

SOURCES = {
    "__init__": "",
    "numbers": "OFFSET = 100",
    "vectors": """
from numba.extending import intrinsic

@intrinsic
def scaled(_, x):
    return x(x), lambda context, builder, _, values: builder.mul(values[0], values[0].type(2))
""",
    "helpers": """
from mpidict.kernels.jit import kernel
from trial.vectors import scaled

@kernel()
def helper(x):
    return scaled(x) + 10
""",
    "outer": """
from mpidict.kernels.jit import kernel
from trial.helpers import helper
from trial.numbers import OFFSET

@kernel()
def outer(x):
    return helper(x) + OFFSET
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch, caplog):
    (tmp_path / "trial").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"trial/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    jit._say_uncached.cache_clear()
    caplog.set_level(logging.INFO, "mpidict")
    return tmp_path / "trial"


def fresh_call():
    """What a new process would get for 1, and whether from the cache."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "trial"]:
        del sys.modules[name]
    outer = importlib.import_module("trial.outer").outer
    return outer(1), bool(outer.stats.cache_hits)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_a_change_to_anything_that_a_kernel_inlines_makes_its_cache_stale(package):
    assert [fresh_call(), fresh_call()] == [(112, False), (112, True)]
    for name, old, new, answer in [
        ("vectors", "type(2)", "type(3)", 113),
        ("helpers", "+ 10", "+ 20", 123),
        ("numbers", "100", "200", 223),
    ]:
        edit(package / f"{name}.py", old, new)
        assert [fresh_call(), fresh_call()] == [(answer, False), (answer, True)]


def test_a_damaged_cache_is_compiled_again(package):
    fresh_call()
    for path in package.glob("__pycache__/*"):
        path.write_bytes(path.read_bytes()[:-100])
    assert [fresh_call(), fresh_call()] == [(112, False), (112, True)]


def test_with_no_folder_to_write_to_kernels_compile_in_memory(package, monkeypatch, caplog):
    (package / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, os.devnull)
    assert [fresh_call(), fresh_call()] == [(112, False), (112, False)]
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_a_quota_that_fills_in_mid_write_leaves_no_trace_and_no_stale_code(package, monkeypatch, caplog):
    def over_quota(path, content, real=Path.write_bytes):
        real(path, content[:100])
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    fresh_call()
    before = set(package.glob("__pycache__/*"))
    edit(package / "numbers.py", "100", "200")
    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert [fresh_call(), fresh_call()] == [(212, False), (212, False)]
    assert set(package.glob("__pycache__/*")) == before
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1
