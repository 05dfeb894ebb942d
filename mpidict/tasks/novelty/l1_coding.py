"""Kasiviswanathan's coder (2): min ‖p − x·A‖₁ + λ‖x‖₁ over x ≥ 0, for non-negative sparse p and A.

Where a document is zero the error is linear in the codes, so that part of each atom joins its λ and
only the document's own terms remain. An atom that costs more than it could explain is left out.
Both reductions are exact, and leave a linear program so small that the simplex method ends it in a
few dozen pivots.
"""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mpidict.errors import ConvergenceWarning
from mpidict.kernels.jit import kernel
from mpidict.tasks.novelty.block_diagonal import block_diagonal
from mpidict.tasks.novelty.csr import pattern, row_numbers, select_entries

_ZERO = 1e-9
_GOLDEN = 0.618034  # its multiples, modulo 1, perturb no two rows alike
_PIVOTS = 50  # for each row and column of a tableau; about one is usual


def code_l1(documents: Any, atoms: Any, alpha: float) -> tuple[csr_array, np.ndarray]:
    """The codes, and the objective of each document."""
    masses = atoms.sum(axis=1)
    inside = pattern(documents) @ atoms.T
    codes = select_entries(inside, 2 * inside.data > alpha + masses[inside.indices])
    linear_costs = alpha + masses[codes.indices] - codes.data
    restricted = block_diagonal(codes, atoms, documents)
    targets, count = documents.data.astype(float), documents.shape[0]
    candidate_starts, starts, columns = (
        index.astype(np.int64) for index in (codes.indptr, restricted.indptr, restricted.indices)
    )
    codes.data, unfinished = _solve(candidate_starts, starts, columns, restricted.data, targets, linear_costs)
    if unfinished:
        message = "the ℓ1 coder stopped at its limit of pivots; some scores are a little too high"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    errors = np.bincount(row_numbers(documents), np.abs(targets - codes.data @ restricted), count)
    return select_entries(codes, codes.data > _ZERO), errors + np.bincount(
        row_numbers(codes), linear_costs * codes.data, count
    )


@kernel()
def _solve(
    candidate_starts: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    linear_costs: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Document d has the block-diagonal rows from `candidate_starts[d]` to `candidate_starts[d + 1]`."""
    codes, unfinished = np.zeros(len(linear_costs)), 0
    rows = np.full(len(targets), -1)
    for document in range(len(candidate_starts) - 1):
        first, last, height = candidate_starts[document], candidate_starts[document + 1], 0
        for entry in range(starts[first], starts[last]):
            if rows[columns[entry]] < 0:
                rows[columns[entry]] = height
                height += 1
        tableau = np.zeros((height + 1, last - first + 1))
        for atom in range(first, last):
            tableau[height, atom - first] = linear_costs[atom]
            for entry in range(starts[atom], starts[atom + 1]):
                row = rows[columns[entry]]
                tableau[row, atom - first] = values[entry]
                tableau[height, atom - first] -= values[entry]
                # Terms of equal weight are the rule, and ties could make the pivots cycle.
                tableau[row, -1] = targets[columns[entry]] * (1 + _ZERO * (row * _GOLDEN % 1))
        unfinished += not _simplex(tableau, codes[first:last])
    return codes, unfinished


@kernel()
def _simplex(tableau: np.ndarray, codes: np.ndarray) -> bool:
    """Fill in `codes`. The last row has the reduced costs, and the last column the values of the basis.

    As in Barrodale and Roberts's method, one row or column stands for both signs of a term's error.
    """
    height, width = tableau.shape[0] - 1, tableau.shape[1] - 1
    basic, nonbasic = np.full(height, -1), np.arange(width)  # an atom, or -1 for an error
    costs, finished = tableau[height], False
    for _ in range(_PIVOTS * (height + width) + 1):
        column, best = -1, -_ZERO
        for j in range(width):
            if nonbasic[j] < 0 and costs[j] > 2:
                for i in range(height):
                    tableau[i, j] = -tableau[i, j]
                costs[j] = 2 - costs[j]
            if costs[j] < best:
                column, best = j, costs[j]
        if column < 0:
            finished = True
            break
        row = _leaving_row(tableau, basic, column)
        if row < 0:
            break
        pivot, tableau[row, column] = tableau[row, column], 1.0
        for j in range(width + 1):
            tableau[row, j] /= pivot
        for i in range(height + 1):
            factor = tableau[i, column]
            if factor != 0 and i != row:
                tableau[i, column] = 0
                for j in range(width + 1):
                    tableau[i, j] -= factor * tableau[row, j]
        basic[row], nonbasic[column] = nonbasic[column], basic[row]
    for i in range(height):
        if basic[i] >= 0:
            codes[basic[i]] = max(tableau[i, width], 0.0)
    return finished


@kernel()
def _leaving_row(tableau: np.ndarray, basic: np.ndarray, column: int) -> int:
    """The row that stops `column` from growing. An error that reaches zero changes sign while that still pays."""
    while True:
        row, nearest = -1, np.inf
        for i in range(len(basic)):
            if tableau[i, column] > _ZERO and tableau[i, -1] < nearest * tableau[i, column]:
                row, nearest = i, tableau[i, -1] / tableau[i, column]
        if row < 0 or basic[row] >= 0 or tableau[-1, column] + 2 * tableau[row, column] > -_ZERO:
            return row
        for j in range(tableau.shape[1]):
            tableau[-1, j] += 2 * tableau[row, j]
            tableau[row, j] = -tableau[row, j]
