"""Compiled work on the codes of a sparse `Coding`, which follows their number and not that of the atoms."""

import numpy as np

from mpidict.kernels.jit import kernel
from mpidict.kernels.products import add_row


@kernel()
def list_entries(
    codes: np.ndarray, atoms: np.ndarray, column_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the codes that are not zero, by row and then by column."""
    rows, columns = np.empty(codes.size, np.int64), np.empty(codes.size, np.int64)
    values, count = np.empty(codes.size, codes.dtype), 0
    for row in range(len(codes)):
        code, atom, first = codes[row], atoms[row], count
        for t in range(len(code)):
            if code[t] != 0:
                place = first
                for other in range(len(code)):  # counting takes no branch, as sorting would
                    place += (atom[other] < atom[t]) & (code[other] != 0)
                rows[place], columns[place], values[place] = row, column_of[atom[t]], code[t]
                count += 1
    return rows[:count], columns[:count], values[:count]


@kernel()
def accumulate_gradient(codes: np.ndarray, targets: np.ndarray, duals: np.ndarray, sums: np.ndarray) -> None:
    """sums[targets[b, t]] += codes[b, t]·duals[b], wherever `sums` has that row."""
    for row in range(len(codes)):
        for t in range(codes.shape[1]):
            if codes[row, t] != 0 and 0 <= targets[row, t] < len(sums):
                add_row(sums, targets[row, t], codes[row, t], duals, row, sums.shape[1])
