"""How elastic-net codes respond to a change in the dictionary, compiled."""

import numpy as np

from mpidict.kernels.jit import kernel

# Without a ridge, atoms in use can be all but dependent. This floor on a pivot bounds the gradient then.
_LEAST_PIVOT = 1e-4


@kernel(error_model="numpy")
def solve_on_supports(gram: np.ndarray, codes: np.ndarray, gradients: np.ndarray, ridge: float) -> np.ndarray:
    """Koppel's (23): β_Z = (gram_ZZ + ridge·I)⁻¹·gradients_Z on each code's support Z, and 0 elsewhere.

    `gram` is (agents, atoms, atoms) and the others are (agents, samples, atoms). The paper prints
    one division for each atom; the derivative needs this solve with the whole support.
    """
    n_agents, n_samples, n_atoms = codes.shape
    solution = np.zeros_like(codes)
    support = np.empty(n_atoms, np.uint32)
    factor, work = np.empty((n_atoms, n_atoms)), np.empty(n_atoms)
    for agent in range(n_agents):
        for sample in range(n_samples):
            size = 0
            for atom in range(n_atoms):
                support[size] = atom
                size += codes[agent, sample, atom] != 0
            for row in range(size):
                work[row] = gradients[agent, sample, support[row]]
                for column in range(row, size):
                    factor[row, column] = gram[agent, support[row], support[column]]
            _eliminate(factor, work, size, ridge)
            for row in range(size):
                solution[agent, sample, support[row]] = work[row]
    return solution


@kernel(error_model="numpy", fastmath={"contract"})
def _eliminate(upper: np.ndarray, right: np.ndarray, size: int, ridge: float) -> None:
    """Solve a positive definite system, given by its upper triangle, in place."""
    # Unsigned indices spare Numba the test for wrap-around, so that the loops vectorize.
    end = np.uint64(size)
    for pivot in range(size):
        upper[pivot, pivot] = inverse = 1 / max(upper[pivot, pivot] + ridge, _LEAST_PIVOT)
        for row in range(np.uint64(pivot + 1), end):
            ratio = upper[pivot, row] * inverse
            right[row] -= ratio * right[pivot]
            for column in range(row, end):
                upper[row, column] -= ratio * upper[pivot, column]
    for pivot in range(size - 1, -1, -1):
        total = right[pivot]
        for column in range(np.uint64(pivot + 1), end):
            total -= upper[pivot, column] * right[column]
        right[pivot] = total * upper[pivot, pivot]
