"""What the estimators have in common."""

from typing import Any, Self

from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import validate_data

from mpidict.errors import InputError


class Estimator(BaseEstimator):
    """An estimator with a `comm` parameter."""

    def _checked_data(self, *data: Any, reset: bool, **options: Any) -> Any:
        """scikit-learn's checks of X, or of X and y, with our error."""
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
