"""Penalized coding on large blocks, with memory that follows the non-zero codes rather than batch × atoms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpidict.coding.dictionary import Dictionary
from mpidict.coding.problem import Batch, Coding


def solve_in_pieces(
    solve: Callable[[Batch, None], Coding], dictionary: Dictionary, batch: Batch, size: int
) -> Coding:
    """Solve `size` samples at a time, and join the non-zero codes of the pieces into one sparse coding."""
    pieces, entries = [], []
    for first in range(0, max(1, len(batch)), size):
        piece = solve(batch.take(slice(first, first + size)), None)
        rows, columns, values = dictionary.entries(piece)
        entries.append((first + rows, columns, values))
        # This frees the dense codes before the next ones are made.
        piece = replace(piece, codes=values)
        pieces.append(piece)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    places_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    atoms = np.zeros((len(batch), places_in_row.max(initial=0) + 1), np.int64)
    codes = np.zeros(atoms.shape, values.dtype)
    atoms[rows, places_in_row], codes[rows, places_in_row] = np.flatnonzero(dictionary.real)[columns], values
    # All agents have the same duals, so those of the first stand for them.
    duals = np.concatenate([piece.duals[:1] for piece in pieces], axis=1)
    return replace(
        max(pieces, key=lambda piece: piece.rounds),
        codes=codes,
        atoms=atoms,
        duals=np.broadcast_to(duals, (len(dictionary.blocks), *duals.shape[1:])),
        converged=all(piece.converged for piece in pieces),
        finite=all(piece.finite for piece in pieces),
    )
