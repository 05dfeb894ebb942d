"""Sparse coding of batches over a network, by whichever solver the settings name."""

import warnings

import numpy as np

from mpidict.coding.admm import Admm
from mpidict.coding.dictionary import Dictionary
from mpidict.coding.diffusion import Diffusion
from mpidict.coding.local import Accuracy, LocalSolver
from mpidict.coding.problem import Batch, Coding, SolverSettings, check_finite
from mpidict.errors import ConvergenceWarning
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network

_BATCH_ENTRIES = 2**16  # of one agent's duals: the solver's arrays then stay near the cache


class Coder:
    """Solves min f(x − y·W) + h(y). Making one and coding with it are collective over `network.ranks`.

    It keeps what it has worked out from the atoms: call `refresh` after changing them.
    """

    def __init__(
        self,
        network: Network,
        dictionary: Dictionary,
        loss: Loss,
        penalty: ElasticNet,
        settings: SolverSettings,
    ) -> None:
        self.network, self.dictionary = network, dictionary
        self.loss, self.penalty, self.settings = loss, penalty, settings
        self._warned = False
        if settings.solver == "admm" and dictionary.width > 1:
            compile_once(network, dictionary.blocks.dtype)
        self.refresh()

    @property
    def batch_size(self) -> int:
        """A good number of samples to code at once, where the caller is free to choose. The same on every rank."""
        size = max(16, _BATCH_ENTRIES // self.dictionary.blocks.shape[2])
        if self.network.n_agents == 1:
            size *= 16
        return min(size, max(16, 2**24 // self.dictionary.width), 8192 // min(16, self.network.n_agents))

    def refresh(self) -> None:
        method = Admm if self.settings.solver == "admm" else Diffusion
        self._solver = method(self.network, self.dictionary.blocks, self.loss, self.penalty, self.settings)

    def code(self, batch: Batch, start: Coding | None = None) -> Coding:
        """`start`, an earlier coding of the same samples with the same atoms, is a warm start and is used up."""
        with np.errstate(over="ignore", invalid="ignore"):  # reported once, below
            coding = self._solver.solve(batch, start)
            check_finite(coding.duals.sum())
        if not coding.converged and not self._warned:
            self._warned = True
            limit = f"after {coding.rounds} rounds" if coding.rounds else "at its step limit"
            warnings.warn(
                f"{self.settings.solver} stopped {limit}, short of tol={self.settings.tol:g}; the codes are "
                "approximate. More rounds, a larger ridge or a better connected graph would help",
                ConvergenceWarning,
                stacklevel=2,
            )
        return coding

    def costs(self, batch: Batch, coding: Coding) -> np.ndarray:
        """Each local agent's part −J_k(ν) of each sample's objective (29): (local agents, samples).

        Their sum over all agents is the objective. Written as the Lagrangian at the agent's own codes, it
        needs no ridge.
        """
        duals, codes = coding.duals, coding.codes
        unexplained = batch.shares(self.network) - codes @ self.dictionary.blocks
        return (
            np.einsum("kbm,kbm->kb", duals, unexplained)
            - self.loss.conjugate(duals) / self.network.n_agents
            + self.penalty.value(codes, batch.weights)
        )


def compile_once(network: Network, dtype: np.dtype) -> None:
    """Have one rank of each node compile the local solver and cache it while the others wait."""
    if network.node.size > 1 and network.node.is_root:
        atoms = np.ones((1, 2, 2), dtype)
        solver = LocalSolver(atoms, ElasticNet(1, 1), 1, network.workers)
        solver.solve(atoms.copy(), atoms.copy(), None, Accuracy(1.0))
    network.node.barrier()
