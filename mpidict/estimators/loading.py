"""Opening a stored model as the estimator that it belongs to."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from mpidict.estimators.arguments import join
from mpidict.store.reading import Archive

# A file's kind, and the public class whose `_from_archive(archive, comm)` opens it.
_ESTIMATORS = {
    "bicluster": "Biclustering",
    "dictionary": "DictionaryLearning",
    "denoise": "DictionaryLearning",
    "novelty": "NoveltyDetector",
    "d4l": "DiscriminativeDictionaryLearning",
    "linear": "RegularizedDiffusion",
}


def load(path: str | os.PathLike[str], comm: Any = None) -> Any:
    """The fitted estimator in a file that `save` or a command wrote.

    With `comm`, every rank calls this and reads only its own block, however many ranks wrote the file.
    """
    archive = Archive(Path(path), join(comm))
    archive.expect(*_ESTIMATORS)
    return getattr(import_module("mpidict"), _ESTIMATORS[archive.values["kind"]])._from_archive(archive, comm)
