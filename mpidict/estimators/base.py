"""What the estimators have in common."""

import inspect
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import validate_data

from mpidict.compat import pickles as old_pickles
from mpidict.errors import InputError
from mpidict.store.migration import check_version, migrated
from mpidict.store.snapshot import FORMAT_VERSION, Snapshot


class Estimator(BaseEstimator):
    """An estimator with a `comm` parameter, whose pickles name nothing private.

    Parameters and public attributes are pickled as they are. The private ones that fitting sets are listed in
    `_STORED`, and are pickled as the values and arrays of `_snapshot`, under the names of the file format.
    """

    _STORED: tuple[str, ...]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        old_pickles.provide_classes(cls.__module__)

    def _snapshot(self) -> Snapshot:
        """This rank's `_STORED` attributes. Neither this nor `_restore` is collective."""
        raise NotImplementedError

    def _restore(self, snapshot: Snapshot) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        snapshot = self._snapshot() if state.keys() >= set(self._STORED) else Snapshot()
        return {
            "format_version": FORMAT_VERSION,
            "attributes": {name: value for name, value in state.items() if name not in self._STORED},
            "values": snapshot.values,
            "arrays": snapshot.arrays,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = old_pickles.migrate(state)
        check_version(version := state["format_version"], "the pickle")
        super().__setstate__(self._defaults() | state["attributes"])
        if state["arrays"]:
            self._restore(Snapshot(migrated(state["values"], version), state["arrays"]))

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        """For parameters that are newer than a pickle. A user's subclass may keep its own under any name."""
        ours = next(base for base in cls.__mro__ if base.__module__.startswith("mpidict."))
        return {name: parameter.default for name, parameter in inspect.signature(ours).parameters.items()}

    def _checked_data(self, *data: Any, reset: bool, **options: Any) -> Any:
        """scikit-learn's checks of X, or of X and y, with our error. A masked entry is NaN, where that is allowed."""
        if options.get("ensure_all_finite") == "allow-nan" and np.ma.is_masked(X := data[0]):
            data = X.astype(np.result_type(X.dtype, np.float32)).filled(np.nan), *data[1:]
        try:
            return validate_data(self, *data, reset=reset, accept_sparse="csr", **options)
        except ValueError as error:
            raise InputError(str(error)) from error

    def __sklearn_clone__(self) -> Self:
        """A communicator cannot be copied, so clones share it."""
        parameters = self.get_params(deep=False)
        twin = type(self)(
            **{name: v if name == "comm" else clone(v, safe=False) for name, v in parameters.items()}
        )
        for name in ("_metadata_request", "_sklearn_output_config"):
            if hasattr(self, name):
                setattr(twin, name, clone(getattr(self, name), safe=False))
        return twin
