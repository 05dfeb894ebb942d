"""Coding documents against sparse non-negative atoms, with dual vectors far shorter than the vocabulary.

With x, W and y all non-negative, ν = f'(x − y·W) is at most f'(x), so an atom with w·f'(x) ≤ γ has a
zero code. The other atoms are the document's candidates, and ν is zero on every term that neither
they nor the document have. Leaving both out changes nothing in the solution. What remains of a
batch is laid end to end and goes through the usual solvers as a single sample.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy.sparse import csr_array

from mpidict.coding.admm import Admm
from mpidict.coding.diffusion import Diffusion
from mpidict.coding.laying import lay_out
from mpidict.coding.local import Accuracy, LocalSolver
from mpidict.coding.problem import Batch, SolverSettings, check_finite
from mpidict.coding.terms import pattern, row_numbers, where
from mpidict.errors import ConvergenceWarning
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network

_MAX_SWEEPS = 10_000


@dataclass(frozen=True)
class SparseCoding:
    """For each local agent: `codes` (documents, its atoms), `duals` (documents, terms), and `costs` −J_k(ν)."""

    codes: list[csr_array]
    duals: list[csr_array]
    costs: list[np.ndarray]


@dataclass(frozen=True)
class SparseCoder:
    """Solves min f(x − y·W) + h(y) over y ≥ 0, in float32."""

    loss: Loss
    penalty: ElasticNet
    settings: SolverSettings

    def code(self, network: Network, blocks: list[csr_array], documents: Any) -> SparseCoding:
        """Collective. `blocks` are the atoms of this rank's agents, and every rank passes the same documents."""
        slopes = documents.copy()
        slopes.data = self.loss.gradient(slopes.data)
        candidates = [where(c, c.data > self.penalty.alpha) for c in (slopes @ block.T for block in blocks)]
        support = _agree_on_terms(network, documents, candidates, blocks)
        rows, count = row_numbers(support), documents.shape[0]
        samples = np.zeros((1, support.nnz), np.float32)
        samples[0, support.data > 1] = documents.data
        laid = [lay_out(own, block, support) for own, block in zip(candidates, blocks, strict=True)]
        method = _LaidAdmm if self.settings.solver == "admm" else _LaidDiffusion
        with np.errstate(over="ignore", invalid="ignore"):
            coding = method(network, _Laid(laid, candidates), self).solve(Batch(samples), None)
            network.ranks.together(lambda: check_finite(coding.duals.sum()))
        if not coding.converged:
            message = f"{self.settings.solver} stopped short of tol={self.settings.tol:g}; the scores are approximate"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        result = SparseCoding([], [], [])
        for own, atoms, (padded,), (dual,) in zip(candidates, laid, coding.codes, coding.duals, strict=True):
            own.data = codes = padded[: own.nnz]
            by_term = dual * ((samples[0] - self.loss.eta / 2 * dual) / network.n_agents - codes @ atoms)
            by_atom = self.penalty.value(codes[:, None])
            result.costs.append(
                np.bincount(rows, by_term, count) + np.bincount(row_numbers(own), by_atom, count)
            )
            result.codes.append(where(own, codes > 0))
            result.duals.append(csr_array((dual, support.indices, support.indptr), support.shape))
        return result


def _agree_on_terms(network: Network, documents: Any, candidates: list[Any], blocks: list[Any]) -> csr_array:
    """The terms on which each document's dual may be non-zero: 1, or more at the document's own.

    This is a batch's one global exchange. It tells which terms a rank needs, but no atom, weight or code.
    """
    needed = csr_array(documents.shape, dtype=bool)
    for own, block in zip(candidates, blocks, strict=True):
        needed = needed + (pattern(own) @ pattern(block)).astype(bool)
    network.bytes_sent += (network.ranks.size - 1) * (needed.data.nbytes + needed.indices.nbytes)
    first, *others = network.ranks.allgather(needed)
    support = pattern(sum(others, first)) + 2 * pattern(documents)
    support.sort_indices()
    return support


@dataclass(frozen=True)
class _Laid:
    """Each local agent's laid-out `atoms`, and the `candidates` that their rows stand for."""

    atoms: list[csr_array]
    candidates: list[csr_array]

    @property
    def outline(self) -> np.ndarray:
        """Blocks with no features, which give the solvers the shape of the codes."""
        width = max((own.nnz for own in self.candidates), default=0)
        return np.empty((len(self.atoms), width, 0), np.float32)


class _LaidAdmm(Admm):
    def __init__(self, network: Network, laid: _Laid, coder: SparseCoder) -> None:
        super().__init__(network, laid.outline, coder.loss, coder.penalty, coder.settings)
        self._laid = laid

    def _local_solver(self, scale: float) -> LocalSolver:
        return _LaidSolver(self._laid, self._penalty, scale)


class _LaidSolver(LocalSolver):
    def __init__(self, laid: _Laid, penalty: ElasticNet, scale: float) -> None:
        self.scale = scale
        self._terms = (penalty.alpha * scale, penalty.ridge * scale)
        self._arrays = [
            (
                own.indptr.astype(np.int64),
                atoms.indptr.astype(np.int64),
                atoms.indices.astype(np.uint32),
                atoms.data,
            )
            for own, atoms in zip(laid.candidates, laid.atoms, strict=True)
        ]

    def solve(
        self, residuals: np.ndarray, codes: np.ndarray, weights: np.ndarray | None, accuracy: Accuracy
    ) -> int:
        return sum(
            _descend(*arrays, residuals[k, 0], codes[k, 0], *self._terms, accuracy.tol, accuracy.forcing)
            for k, arrays in enumerate(self._arrays)
        )


class _LaidDiffusion(Diffusion):
    def __init__(self, network: Network, laid: _Laid, coder: SparseCoder) -> None:
        self._atoms = laid.atoms
        super().__init__(network, laid.outline, coder.loss, coder.penalty, coder.settings)

    def _stable_step(self) -> float:
        """A Gram matrix with no negative entry has no eigenvalue above its largest row sum."""
        largest = max(
            (float((atoms @ atoms.sum(axis=0)).max(initial=0)) for atoms in self._atoms), default=0.0
        )
        return 1 / (self._curvature + float(self._network.ranks.max(largest)) / self._penalty.ridge)

    def _codes(self, duals: np.ndarray, batch: Batch) -> np.ndarray:
        correlations = np.zeros((len(duals), 1, self._blocks.shape[1]), duals.dtype)
        for k, atoms in enumerate(self._atoms):
            correlations[k, 0, : atoms.shape[0]] = atoms @ duals[k, 0]
        return self._penalty.codes(correlations)

    def _fit(self, codes: np.ndarray) -> np.ndarray:
        fits = [codes[k, :, : atoms.shape[0]] @ atoms for k, atoms in enumerate(self._atoms)]
        return np.array(fits) if fits else np.zeros((0, 1, 1), codes.dtype)


@njit(cache=True, nogil=True, error_model="numpy")
def _descend(
    pairs: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    codes: np.ndarray,
    alpha: float,
    ridge: float,
    tol: float,
    forcing: float,
) -> int:
    """Cyclic coordinate descent on unit atoms, document by document; returns how many ran out of sweeps.

    Sweeps over the atoms in use alternate with one over all, which must find nothing to do.
    """
    unfinished = 0
    for document in range(len(pairs) - 1):
        everything, enough = True, 1e-7
        for sweep in range(_MAX_SWEEPS):
            largest = 0.0
            for atom in range(pairs[document], pairs[document + 1]):
                old = codes[atom]
                if old == 0 and not everything:
                    continue
                own, at = values[starts[atom] : starts[atom + 1]], places[starts[atom] : starts[atom + 1]]
                pull = np.float32(0)
                for entry in range(len(own)):
                    pull += own[entry] * residuals[at[entry]]
                codes[atom] = max(0.0, (old + pull - alpha) / (1 + ridge))
                step = codes[atom] - old
                if step != 0:
                    for entry in range(len(own)):
                        residuals[at[entry]] -= step * own[entry]
                    largest, enough = max(largest, abs(step)), max(enough, max(tol, 1e-6) * codes[atom])
            if sweep == 0:
                enough = max(enough, forcing * largest)
            if largest <= enough and everything:
                break
            everything = largest <= enough
        else:
            unfinished += 1
    return unfinished
