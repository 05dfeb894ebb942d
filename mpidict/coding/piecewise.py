"""Penalized coding on large blocks, with memory that follows the non-zero codes rather than batch × atoms."""

from dataclasses import replace

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary
from mpidict.coding.problem import Batch, Coding


class Piecewise(Coder[Dictionary]):
    """A learner's `Coder`. It solves a batch a piece at a time, and keeps only the non-zero codes of each piece.

    That takes a solver that treats each sample apart. If any replica needs another, as for missing entries, the
    codings of all stay dense, since they update the atoms together. So coding is collective over all ranks.
    """

    def _solve(self, batch: Batch, start: Coding | None) -> Coding:
        network, name, size = self.network, self._choose(batch), self.batch_size()
        if network.across_replicas.max(int(name not in ("direct", "relay"))):
            return super()._solve(batch, start)
        network.solvers.add(name)
        pieces, entries = [], []
        for first in range(0, max(1, len(batch)), size):
            piece = self._solver(name).solve(batch.take(slice(first, first + size)), None)
            rows, columns, values = self.dictionary.entries(piece)
            entries.append((first + rows, columns, values))
            piece = replace(piece, codes=values)  # frees the dense codes before the next are made
            pieces.append(piece)
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        atoms = np.zeros((len(batch), turns.max(initial=0) + 1), np.int64)
        codes = np.zeros(atoms.shape, values.dtype)
        atoms[rows, turns], codes[rows, turns] = np.flatnonzero(self.dictionary.real)[columns], values
        duals = np.concatenate([piece.duals[:1] for piece in pieces], axis=1)  # all agents have the same
        return replace(
            max(pieces, key=lambda piece: piece.rounds),
            codes=codes,
            atoms=atoms,
            duals=np.broadcast_to(duals, (len(network.local), *duals.shape[1:])),
            converged=all(piece.converged for piece in pieces),
            finite=all(piece.finite for piece in pieces),
        )
