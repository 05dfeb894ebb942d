"""The migration of pickles from release 0.1.0, which hold its private objects as they were in memory.

Pickle finds a class by name, makes an instance without calling its constructor, and fills in `__dict__`.
So any class under the old name will do that is not abstract and has no `__slots__` or `__setstate__`, and
`vars` gives back the old fields. Every name and field here is that release's, and must not follow renamings.
"""

import json
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

import numpy as np

# For the module of an estimator, the modules of mpidict that its pickles name, and their classes.
_CLASSES = {
    "mpidict.estimators.biclustering": {"tasks.bicluster.clusters": ["Clusters"]},
    "mpidict.estimators.novelty": {
        "coding.problem": ["SolverSettings"],
        "coding.sparse": ["SparseCoder"],
        "learning.growing": ["GrowingLearner"],
        "learning.joining": ["Joining", "JoiningLearner"],
        "learning.l1": ["BatchL1", "L1Settings", "OnlineL1"],
        "learning.seeding": ["Growth"],
        "model.losses": ["Loss"],
        "model.penalties": ["ElasticNet"],
        "network.network": ["Layout"],
        "tasks.novelty.detector": ["Detector"],
        "tasks.novelty.settings": ["Settings"],
        "tasks.novelty.vocabulary": ["Vocabulary"],
    },
    "mpidict.estimators.supervised": {
        "learning.task_driven": ["Features"],
        "model.penalties": ["ElasticNet"],
        "tasks.classify.model": ["Columns", "Model"],
        "tasks.classify.recipe": ["Recipe"],
    },
}
_Stored = tuple[dict[str, Any], dict[str, Any]]  # values and arrays


class _StandIn:
    """Takes the fields of an object whose class is gone."""


def provide_classes(estimator_module: str) -> None:
    """Put stand-ins under the names that are gone. Pickle imports an estimator's module before it needs them."""
    for path, classes in _CLASSES.get(estimator_module, {}).items():
        name = f"mpidict.{path}"
        try:
            module = import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):  # it exists, and lacks something that it imports
                raise
            module = sys.modules[name] = module_from_spec(ModuleSpec(name, None))
        for missing in (each for each in classes if not hasattr(module, each)):
            setattr(module, missing, _StandIn)


def migrate(old: dict[str, Any]) -> dict[str, Any]:
    """An estimator's old `__dict__` as a state of format version 1."""
    attributes = dict(old)
    attributes.pop("_layout", None)  # the detector has it too
    values: dict[str, Any] = {}
    arrays: dict[str, Any] = {}
    if "_energy" in old:
        values = {"seed": attributes.pop("_seed")}
        arrays = {f"learner/{name}": attributes.pop(f"_{name}") for name in ("energy", "idle")}
    elif "_clusters" in old:
        arrays = {f"clusters/{name}": array for name, array in vars(attributes.pop("_clusters")).items()}
    elif "_detector" in old:
        values, arrays = _detector(vars(attributes.pop("_detector")))
    elif "_model" in old:
        values, arrays = _model(vars(attributes.pop("_model")))
    return {"format_version": 1, "attributes": attributes, "values": values, "arrays": arrays}


def _detector(detector: dict[str, Any]) -> _Stored:
    layout, vocabulary, learner = (vars(detector[name]) for name in ("layout", "vocabulary", "learner"))
    values = {
        "kind": "novelty",
        "parameters": vars(detector["settings"]),
        "agents": layout["n_agents"],
        "topology": layout["topology"],
        "input": vocabulary["kind"],
        "documents_seen": vocabulary["n_documents"],
        "blocks_seen": detector["blocks"],
        "learner_steps": learner["steps"],
        "atoms": learner["n_atoms"],
    }
    arrays = {
        "vocabulary/words": _packed(list(vocabulary["columns"])),
        "vocabulary/stop_words": _packed(sorted(vocabulary["stop_words"])),
        "vocabulary/frequencies": vocabulary["frequencies"],
        "calibration": detector["calibration"],
        "learner/history": learner["history"],
    }
    for group, field in (("dictionary", "atoms"), ("learner/carried", "carried")):
        if field in learner:
            arrays |= {
                f"{group}/{name}": getattr(learner[field], name) for name in ("data", "indices", "indptr")
            }
    return values, arrays


def _packed(strings: list[str]) -> np.ndarray:
    return np.frombuffer(json.dumps(strings).encode(), np.uint8)


def _model(model: dict[str, Any]) -> _Stored:
    recipe = vars(model["recipe"])
    features = None if model["features"] is None else vars(model["features"])
    values = {
        "kind": recipe["method"],
        "recipe": recipe,
        "features": features and features | {"penalty": vars(features["penalty"])},
        **{name: model[name] for name in ("tile", "classes", "source")},
    }
    arrays = dict(model["arrays"])
    for group in ("columns", "target"):
        if model[group] is not None:
            arrays |= {f"{group}/{name}": array for name, array in vars(model[group]).items()}
    return values, arrays
