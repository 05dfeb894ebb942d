"""Losses f on the residual, summed over the last axis.

Every loss here has the conjugate f*(ν) = η‖ν‖²/2 on the box |ν| ≤ bound, so those two
numbers are all that a dual solver asks of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.errors import check_choice, check_number

LOSSES = ("squared", "huber", "l1")


@dataclass(frozen=True)
class Loss:
    """u²/2η where |u| ≤ η·bound, and linear beyond. The default is the squared loss."""

    eta: float = 1.0
    bound: float = math.inf

    def value(self, residual: np.ndarray) -> np.ndarray:
        dual = self.gradient(residual)
        return (dual * residual).sum(axis=-1) - self.conjugate(dual)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        """f'(u), which at the optimum is the dual vector: equation (50)."""
        return self.project(residual / self.eta) if self.eta else self.bound * np.sign(residual)

    def conjugate(self, dual: np.ndarray) -> np.ndarray:
        """f*(ν), for ν inside the box."""
        return self.eta / 2 * (dual * dual).sum(axis=-1)

    def project(self, dual: np.ndarray) -> np.ndarray:
        """The nearest point of the conjugate's domain: equation (34)."""
        return np.clip(dual, -self.bound, self.bound)


def make_loss(name: str, eta: float = 0.2) -> Loss:
    """The loss called `name`; `eta` is where Huber's turns from quadratic to linear."""
    check_choice("loss", name, LOSSES)
    if name == "huber":
        check_number("eta", eta, zero=False)
        return Loss(float(eta), 1.0)
    return Loss(0.0, 1.0) if name == "l1" else Loss()
