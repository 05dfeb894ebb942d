"""What is asked of the atoms, which lie along the last axis."""

from dataclasses import dataclass

import numpy as np

from mpidict.errors import check_number
from mpidict.model.penalties import shrink


def lengths(atoms: np.ndarray) -> np.ndarray:
    """Euclidean norms along the last axis, which is kept."""
    return np.sqrt(np.einsum("...i,...i->...", atoms, atoms))[..., None]


@dataclass(frozen=True)
class AtomConstraint:
    """Atoms in the unit ball, non-negative if `positive`, under the penalty l1·‖W‖₁ (the paper's β)."""

    positive: bool = False
    l1: float = 0.0

    def __post_init__(self) -> None:
        check_number("the l1 penalty on atoms", self.l1)

    def project(self, atoms: np.ndarray) -> np.ndarray:
        """Equations (45) and (47). The norm is that of the clipped atom; the paper prints the unclipped."""
        if self.positive:
            atoms = np.maximum(atoms, 0)
        return atoms / np.maximum(lengths(atoms), 1)

    def prox(self, atoms: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """The penalty's proximal step (42), then the projection: the outer part of (51)."""
        return self.project(shrink(atoms, step * float(self.l1)) if self.l1 else atoms)
