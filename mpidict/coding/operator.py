"""What a dual solver needs of the atoms: each local agent's block W_k as a linear operator."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpidict.model.penalties import ElasticNet
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers


@dataclass(frozen=True)
class Accuracy:
    """Stop at steps of `tol` times the largest code, or of `forcing` times the first step."""

    tol: float
    forcing: float = 0.0


class BlockSolver(Protocol):
    """Solves min ‖target − y·W_k‖²/2 + h(y) for each local agent and sample."""

    def solve(
        self,
        residuals: np.ndarray,
        codes: np.ndarray,
        weights: np.ndarray | None,
        accuracy: Accuracy,
        targets: np.ndarray | None = None,
    ) -> int:
        """Improve `codes` and their `residuals` in place, and return how many samples did not converge.

        With `targets`, (samples, features), both are set for a cold start first. `weights` is shaped like `codes`.
        """


class BlockOperator(Protocol):
    """The blocks of this rank's agents, dense or sparse.

    Codes are (local agents, samples, `width`), and duals (local agents, samples, features).
    """

    @property
    def width(self) -> int: ...

    def synthesize(self, codes: np.ndarray) -> np.ndarray:
        """y·W_k."""

    def correlate(self, duals: np.ndarray) -> np.ndarray:
        """ν·W_kᵀ."""

    def mean_energy(self, ranks: Ranks) -> float:
        """The mean squared length of the atoms of all `ranks` that are not zero; 1 if there are none. Collective."""

    def lipschitz(self) -> float:
        """The largest squared spectral norm among the blocks, or a bound on it."""

    def block_solver(self, penalty: ElasticNet, workers: Workers) -> BlockSolver:
        """A solver for the atoms as they are now."""
