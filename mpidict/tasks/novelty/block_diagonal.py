"""The coding problems of a batch of documents as one block-diagonal matrix, and that matrix as an operator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mpidict.coding.operator import Accuracy
from mpidict.kernels.jit import kernel
from mpidict.model.penalties import ElasticNet
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers

_MAX_SWEEPS = 10_000


def block_diagonal(candidates: Any, atoms: Any, support: Any) -> csr_array:
    """A dictionary with a diagonal block for each document: its candidate atoms, restricted to its support.

    It has a row for each entry (document, atom) of `candidates` and a column for each entry
    (document, term) of `support`. What an atom has outside its document's support is left out.
    """
    capacity = int(np.diff(atoms.indptr)[candidates.indices].sum())
    index = np.int32 if max(capacity, support.nnz) < 2**31 else np.int64
    arrays = np.empty(capacity, atoms.dtype), np.empty(capacity, index), np.zeros(candidates.nnz + 1, index)
    _fill(
        *_structure(candidates),
        *_structure(atoms),
        atoms.data,
        *_structure(support),
        support.shape[1],
        *arrays,
    )
    return csr_array(arrays, (candidates.nnz, support.nnz))


def _structure(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """In one type, whatever SciPy chose, so that the kernel is compiled once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)


@kernel()
def _fill(
    candidate_starts: np.ndarray,
    candidates: np.ndarray,
    atom_starts: np.ndarray,
    atom_terms: np.ndarray,
    atom_values: np.ndarray,
    support_starts: np.ndarray,
    support: np.ndarray,
    n_terms: int,
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> None:
    lookup, count = np.full(n_terms, -1), 0
    for document in range(len(candidate_starts) - 1):
        first = support_starts[document]
        for column in range(first, support_starts[document + 1]):
            lookup[support[column]] = column
        for candidate in range(candidate_starts[document], candidate_starts[document + 1]):
            for entry in range(atom_starts[candidates[candidate]], atom_starts[candidates[candidate] + 1]):
                column = lookup[atom_terms[entry]]
                if column >= first:
                    values[count], columns[count] = atom_values[entry], column
                    count += 1
            starts[candidate + 1] = count


@dataclass(frozen=True)
class BlockDiagonal:
    """The sparse `BlockOperator`: each local agent's `block_diagonal` as `atoms`, and its `candidates`."""

    atoms: list[csr_array]
    candidates: list[csr_array]
    n_features: int

    @property
    def width(self) -> int:
        return max((own.nnz for own in self.candidates), default=0)

    def synthesize(self, codes: np.ndarray) -> np.ndarray:
        fits = np.zeros((len(codes), 1, self.n_features), codes.dtype)
        for k, atoms in enumerate(self.atoms):
            fits[k] = codes[k, :, : atoms.shape[0]] @ atoms
        return fits

    def correlate(self, duals: np.ndarray) -> np.ndarray:
        correlations = np.zeros((len(duals), 1, self.width), duals.dtype)
        for k, atoms in enumerate(self.atoms):
            correlations[k, 0, : atoms.shape[0]] = atoms @ duals[k, 0]
        return correlations

    def mean_energy(self, ranks: Ranks) -> float:
        return 1.0

    def lipschitz(self) -> float:
        """A Gram matrix with no negative entry has no eigenvalue above its largest row sum."""
        return max((float((atoms @ atoms.sum(axis=0)).max(initial=0)) for atoms in self.atoms), default=0.0)

    def block_solver(self, penalty: ElasticNet, workers: Workers) -> "_CoordinateDescent":
        return _CoordinateDescent(self, penalty)


class _CoordinateDescent:
    def __init__(self, operator: BlockDiagonal, penalty: ElasticNet) -> None:
        self._terms = penalty.alpha, penalty.ridge
        self._arrays = [
            (
                own.indptr.astype(np.int64),
                atoms.indptr.astype(np.int64),
                atoms.indices.astype(np.uint32),
                atoms.data,
            )
            for own, atoms in zip(operator.candidates, operator.atoms, strict=True)
        ]

    def solve(
        self,
        residuals: np.ndarray,
        codes: np.ndarray,
        weights: np.ndarray | None,
        accuracy: Accuracy,
        targets: np.ndarray | None = None,
    ) -> int:
        if targets is not None:
            residuals[...], codes[...] = targets, 0
        return sum(
            _descend(*arrays, residuals[k, 0], codes[k, 0], *self._terms, accuracy.tol, accuracy.forcing)
            for k, arrays in enumerate(self._arrays)
        )


@kernel(error_model="numpy")
def _descend(
    candidate_starts: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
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
    for document in range(len(candidate_starts) - 1):
        full_sweep, tolerance = True, 1e-7
        for sweep in range(_MAX_SWEEPS):
            largest = 0.0
            for atom in range(candidate_starts[document], candidate_starts[document + 1]):
                old = codes[atom]
                if old == 0 and not full_sweep:
                    continue
                own, at = values[starts[atom] : starts[atom + 1]], columns[starts[atom] : starts[atom + 1]]
                correlation = np.float32(0)
                for entry in range(len(own)):
                    correlation += own[entry] * residuals[at[entry]]
                codes[atom] = max(0.0, (old + correlation - alpha) / (1 + ridge))
                step = codes[atom] - old
                if step != 0:
                    for entry in range(len(own)):
                        residuals[at[entry]] -= step * own[entry]
                    largest, tolerance = max(largest, abs(step)), max(tolerance, max(tol, 1e-6) * codes[atom])
            if sweep == 0:
                tolerance = max(tolerance, forcing * largest)
            if largest <= tolerance and full_sweep:
                break
            full_sweep = largest <= tolerance
        else:
            unfinished += 1
    return unfinished
