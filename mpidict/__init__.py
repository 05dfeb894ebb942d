"""Dictionary learning over distributed models. Importing this package starts no MPI and loads nothing heavy."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Biclustering": "estimators.biclustering",
    "ConvergenceWarning": "errors",
    "DictionaryLearning": "estimators.learning",
    "DiscriminativeDictionaryLearning": "estimators.supervised",
    "InputError": "errors",
    "NoiseEstimate": "tasks.denoise.noise.estimate",
    "NoveltyDetector": "estimators.novelty",
    "RegularizedDiffusion": "estimators.supervised",
    "denoise": "estimators.denoising",
    "estimate_noise": "estimators.denoising",
    "gather": "estimators.encoding",
    "load": "estimators.loading",
    "sparse_encode": "estimators.encoding",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpidict' has no attribute {name!r}")
    return getattr(import_module(f"mpidict.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
