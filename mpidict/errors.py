"""What mpidict raises and warns of."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause; commands exit with status 2."""


class ConvergenceWarning(UserWarning):
    """A solver reached its limit before its tolerance."""
