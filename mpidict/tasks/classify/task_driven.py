"""A predictor on sparse codes, and the gradients of its loss through the elastic net (Koppel et al.).

In the paper's symbols `atoms` is Dᵀ, `codes` α*, `weights` W with the bias as its last row, and the
penalty's alpha and ridge are ζ₁ and ζ₂. Every array has agents along its first axis, and `signals` is
(agents, samples, parts, features).
"""

from dataclasses import dataclass

import numpy as np

from mpidict.coding.local.solver import LocalSolver
from mpidict.coding.operator import Accuracy
from mpidict.model.penalties import ElasticNet
from mpidict.network.workers import Workers


@dataclass(frozen=True)
class CodeFeatures:
    """The sum (51) of the codes of a sample's parts; with `split_signs`, of their two signs apart."""

    penalty: ElasticNet
    split_signs: bool
    tol: float = 2e-3

    def count(self, n_atoms: int) -> int:
        return n_atoms * (1 + self.split_signs)

    def encode(
        self, atoms: np.ndarray, signals: np.ndarray, workers: Workers
    ) -> tuple[np.ndarray, np.ndarray]:
        """The codes (1) and their residuals, as (agents, samples × parts, ...)."""
        n_agents, n_samples, n_parts, n_features = signals.shape
        residuals = signals.reshape(n_agents, n_samples * n_parts, n_features).astype(atoms.dtype)
        codes = np.zeros((*residuals.shape[:2], atoms.shape[1]), atoms.dtype)
        LocalSolver(atoms, self.penalty, workers).solve(residuals, codes, None, Accuracy(self.tol))
        return codes, residuals

    def pool(self, codes: np.ndarray, n_parts: int) -> np.ndarray:
        """(agents, samples, features + 1), ending in a 1 for the bias."""
        parts = codes.reshape(len(codes), codes.shape[1] // n_parts, n_parts, codes.shape[2])
        sums = [parts.sum(axis=2)]
        if self.split_signs:
            positive = np.maximum(parts, 0).sum(axis=2)
            sums = [positive, positive - sums[0]]
        return np.concatenate([*sums, np.ones_like(sums[0][..., :1])], axis=-1)

    def atom_gradient(
        self, atoms: np.ndarray, codes: np.ndarray, residuals: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """Equations (22) and (23), summed over samples, for a loss whose gradient in the features is `gradients`."""
        from mpidict.tasks.classify.sensitivity import solve_on_supports

        n_atoms = atoms.shape[1]
        gradients = np.repeat(gradients, codes.shape[1] // gradients.shape[1], axis=1)
        if self.split_signs:
            gradients = np.where(codes > 0, gradients[..., :n_atoms], -gradients[..., n_atoms:])
        beta = solve_on_supports(atoms @ atoms.mT, codes, gradients, self.penalty.ridge)
        return beta.mT @ residuals - codes.mT @ (beta @ atoms)
