"""What a user can see of mpidict, as JSON values. Both the release that wrote the files and the tests run this."""

import argparse
import csv
import inspect
import json
import lzma
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import mpidict
from tests.restarting import contents, invoke

KEPT = Path(__file__).with_name("release-0.1.0")
FREE_DEFAULTS = ("solver", "max_rounds", "batch_size")  # a release may choose these anew
_QUERIES = ("transform", "predict", "predict_proba", "score_samples", "decision_function")


def recorded(name, folder=KEPT):
    return json.loads(lzma.decompress((folder / f"{name}.json.xz").read_bytes()))


def as_json(value):
    if sparse.issparse(value):
        return {"sparse": as_json(value.toarray())}
    if isinstance(value, np.ndarray):
        return {
            "dtype": value.dtype.kind if value.dtype.kind in "iU" else value.dtype.name,
            "array": value.tolist(),
        }
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "edges"):
        return {"graph": as_json(list(value.edges))}
    return {"ranks": value.Get_size()} if hasattr(value, "Get_size") else value


def assert_close(new, old, tolerance, where=""):
    """All that `old` has is in `new`. Real numbers may differ by `tolerance`, relative to their array's norm."""
    if isinstance(old, dict):
        assert new.keys() >= old.keys(), f"{where} lacks {old.keys() - new.keys()}"
        for name in old:
            assert_close(new[name], old[name], tolerance, f"{where}/{name}")
    elif _is_real(old):
        assert np.shape(new) == np.shape(old), where
        new, old = np.array(new, float), np.array(old, float)
        np.testing.assert_array_equal(np.isfinite(new), np.isfinite(old), where)
        new, old = new[np.isfinite(old)], old[np.isfinite(old)]
        error, norm = np.linalg.norm(new - old), np.linalg.norm(old)
        assert error <= tolerance * norm, f"{where} is off by {error:.3g} in {norm:.3g}"
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_close(*pair, tolerance, f"{where}/{index}")
    else:
        assert new == old, f"{where} is {new!r}, and was {old!r}"


def _is_real(value):
    return isinstance(value, float) or (isinstance(value, list) and bool(value) and all(map(_is_real, value)))


def output(path):
    """The contents of a command's output."""
    if path.is_dir():
        return {file.name: output(file) for file in sorted(path.iterdir())}
    if path.suffix == ".h5":
        return as_json(contents(path)[1])
    if path.suffix == ".csv":
        header, *rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
        return dict(zip(header, map(_column, zip(*rows, strict=True)), strict=True))
    if path.suffix == ".tif":
        import tifffile

        return as_json(tifffile.imread(path))
    return as_json(sparse.load_npz(path) if path.suffix == ".npz" else np.load(path))


def _column(cells):
    for kind in (int, lambda cell: float(cell or "nan")):
        try:
            return list(map(kind, cells))
        except ValueError:
            pass
    return list(cells)


def dataset(name):
    """The samples to fit, their targets or None, and further samples."""
    with np.load(KEPT / "inputs" / "estimators.npz") as file:
        X, more = file[f"{name}/X"], file[f"{name}/more"]
        y = file.get(f"{name}/y")
    return (X.tolist(), y, more.tolist()) if X.dtype.kind == "U" else (X, y, more)


def fitted_attributes(estimator):
    names = (name for name in dir(estimator) if name.endswith("_") and not name.startswith("_"))
    return {name: as_json(getattr(estimator, name)) for name in names if hasattr(estimator, name)}


def answers(estimator, data):
    """What a fitted estimator, or a pipeline, holds and says. One that can go on learning is made to."""
    more, last = dataset(data)[2], estimator[-1] if hasattr(estimator, "steps") else estimator
    seen = {
        "class": type(last).__name__,
        "parameters": as_json(last.get_params()),
        "attributes": fitted_attributes(last),
        "predictions": {
            name: as_json(getattr(estimator, name)(more)) for name in _QUERIES if hasattr(estimator, name)
        },
    }
    if hasattr(estimator, "partial_fit"):
        seen["continued"] = fitted_attributes(estimator.partial_fit(more))
    return seen


def python_interface():
    """The parameters of every public function, class and method, as [name, kind, repr of the default]."""
    found = {}
    for name in mpidict.__all__:
        thing = getattr(mpidict, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = [base.__name__ for base in thing.__mro__]
            continue
        found[name] = _parameters(thing)
        for member, method in inspect.getmembers(thing, inspect.isfunction):
            if not member.startswith("_") and method.__module__.startswith("mpidict"):
                found[f"{name}.{member}"] = _parameters(method)
    return found


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def command_line(*command):
    """The arguments of a command, or of `mpidict` itself: flags by their names, and the others by position."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        invoke([*command, "--help"])
    found, position = {}, 0
    for action in print_help.call_args.args[0]._actions:
        facts = {
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and [*action.choices],
        }
        position += not action.option_strings
        found |= dict.fromkeys(action.option_strings or [f"argument {position}"], facts)
    return found
