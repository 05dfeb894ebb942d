"""Codes with at most k atoms a sample: min ‖x − y·W‖² by orthogonal matching pursuit.

It is the order-recursive form, as in SPAMS. With q_1 … q_t an orthonormal basis of the atoms chosen so far, and r the
residual of the least-squares fit on them, the next atom is the one that lowers ‖r‖² most:

    gain_j = (w_j·r)² / (‖w_j‖² − Σ_s (w_j·q_s)²)

Split atoms take the same steps, and only residuals travel. Each rank proposes the residual that its best atom would
leave, with the gain and the atom's number, and the best proposal floods the graph. The change in r is along the next q,
so every rank can keep the basis. The codes then come by back substitution: from the last atom to the first, its owner
finds the code, takes its part off x, and floods what is left.
"""

from typing import Any

import numpy as np

from mpidict.coding.dictionary import Dictionary
from mpidict.coding.local.solver import GRAM_LIMIT, LocalSolver, aligned, as_integers, read_only
from mpidict.coding.omp.state import (
    AGREED,
    ATOM,
    DONE,
    GAIN,
    PROPOSED,
    READY,
    STALE,
    TRAILER,
    PursuitSettings,
    PursuitState,
)
from mpidict.coding.problem import Batch, Coding, all_finite
from mpidict.errors import InputError
from mpidict.model.constraints import lengths
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network

# In a block of up to so many atoms, all are candidates at every step.
WHOLE_BLOCK = 256
# The samples that are pursued together have at most so many entries in their state.
_STATE_ENTRIES = 2**22
# A thread takes so many samples at a time. It screens fewer, so that the products stay in its cache.
_SLICE_ROWS, _PRODUCT_ROWS = 128, 72


def pursuit_batch_size(n_features: int) -> int:
    return max(_SLICE_ROWS, min(_STATE_ENTRIES // n_features, 16384))


def check_pursuit(n_nonzero: int, n_atoms: int, n_features: int, loss: str, positive: bool) -> None:
    """Refuse what pursuit cannot do."""
    for most, name in ((n_atoms, "atoms"), (n_features, "features")):
        if n_nonzero > most:
            raise InputError(f"{n_nonzero} non-zero codes a sample are more than the {most} {name}")
    if loss != "squared" or positive:
        raise InputError(
            "a fixed number of non-zero codes is a least-squares fit, which cannot "
            f"{'keep them positive' if positive else f'use the {loss} loss'}; set their number through alpha instead"
        )


class Pursuit:
    """Codes batches against the fixed atoms of `dictionary`."""

    def __init__(self, network: Network, dictionary: Dictionary, settings: PursuitSettings) -> None:
        self.network, self.dictionary = network, dictionary
        self.n_nonzero, self._effort = int(settings.n_nonzero), settings.effort
        self._has_gram = network.n_agents == 1 and 1 < dictionary.width <= self._effort.gram_limit
        self._offers_all = dictionary.width <= (GRAM_LIMIT if self._has_gram else WHOLE_BLOCK)
        self._candidates_each = dictionary.width if self._offers_all else self._effort.working_set
        self._gram: tuple[Any, ...] | None = None
        self._panels: np.ndarray | None = None
        self._energies: np.ndarray | None = None

    def solve(self, batch: Batch, start: Coding | None) -> Coding:
        network, samples = self.network, np.ascontiguousarray(batch.samples)
        atoms = np.zeros((len(batch), self.n_nonzero), np.int64)
        codes, residuals = np.zeros(atoms.shape, samples.dtype), np.zeros_like(samples)
        if network.n_agents > 1:
            network.connect_hosts()
        if network.local and self._has_gram and batch.observed is None:
            self._pursue_on_gram(samples, atoms, codes, residuals)
        elif network.local:
            most_agents = int(np.diff(network.rank_offsets).max())
            each = (self.n_nonzero + 3) * samples.shape[1] + 3 * most_agents * self._candidates_each
            size = max(1, _STATE_ENTRIES // each)
            for rows in (slice(first, first + size) for first in range(0, len(batch), size)):
                self._pursue(batch.take(rows), atoms[rows], codes[rows], residuals[rows])
        rounds = 2 * self.n_nonzero * (network.n_agents > 1)
        network.world.traffic.rounds += rounds
        duals = np.broadcast_to(residuals, (len(network.local), *residuals.shape))
        return Coding("pursuit", codes, duals, rounds, True, all_finite(residuals), 1.0, atoms=atoms)

    def _pursue_on_gram(
        self, samples: np.ndarray, atoms: np.ndarray, codes: np.ndarray, residuals: np.ndarray
    ) -> None:
        from mpidict.coding.omp.gram import pursue

        workers = self.network.workers
        if self._gram is None:
            local = LocalSolver(self.dictionary.blocks, ElasticNet(0, 0), workers)
            blocks, grams, _ = local.kernel_arrays()
            self._gram = blocks.atoms[0], grams[0], blocks.panels[0], blocks.scales[0]
        gram, samples = self._gram, read_only(samples)
        workers.map(
            lambda rows: pursue(*gram, samples[rows], atoms[rows], codes[rows], residuals[rows]),
            len(samples),
            max(_SLICE_ROWS, len(samples) // (4 * workers.threads)),
        )

    def _pursue(self, batch: Batch, atoms: np.ndarray, codes: np.ndarray, residuals: np.ndarray) -> None:
        """Pursue step by step. Every rank that has agents knows each sample's status, so they need not agree on it."""
        from mpidict.coding.omp import steps

        network, blocks = self.network, self.dictionary.blocks
        own, first = blocks.reshape(-1, blocks.shape[2]), network.local.start * self.dictionary.width
        if self._energies is None:
            self._energies = lengths(own)[:, 0] ** 2
        alone, state = len(network.local) == network.n_agents, self._start(batch)
        residuals[...] = state.messages[:, :-TRAILER]

        def on_threads(kernel: Any, *arguments: Any) -> None:
            network.workers.map(
                lambda rows: kernel(state, rows.start, rows.stop, own, first, *arguments),
                len(batch),
                _SLICE_ROWS if self._offers_all else _SLICE_ROWS // 4,
            )

        while (state.status != DONE).any():
            if len(stale := np.flatnonzero(state.status == STALE)):
                self._find_working_sets(state, stale, self._energies)
            elif len(proposed := np.flatnonzero(state.status == PROPOSED)):
                self._flood(state, proposed)
                state.status[proposed] = AGREED
            on_threads(steps.advance, self._energies, self._effort, self._offers_all, alone)
        state.messages[:, :-TRAILER] = residuals
        most = int(state.counts.max())
        for low, high in [(0, most)] if alone else [(step, step + 1) for step in reversed(range(most))]:
            on_threads(steps.substitute, low, high, atoms, codes)
            self._flood(state, np.flatnonzero(state.counts > low))
        residuals[...] = state.messages[:, :-TRAILER]
        residuals[~np.isfinite(state.energies)] = np.nan

    def _start(self, batch: Batch) -> PursuitState:
        network, (count, n_features), dtype = self.network, batch.samples.shape, batch.samples.dtype
        messages = np.zeros((count, n_features + TRAILER), dtype)
        listed = len(network.local) * self._candidates_each
        observed = (
            np.empty((0, n_features), dtype) if batch.observed is None else batch.observed.astype(dtype, "C")
        )
        state = PursuitState(
            messages=messages,
            numbers=as_integers(messages),
            observed=observed,
            bases=aligned((count, self.n_nonzero + 1, n_features), dtype),
            counts=np.zeros(count, np.int64),
            chosen=np.empty((count, self.n_nonzero), np.int64),
            candidates=np.tile(np.arange(listed, dtype=np.int32), (count, 1)),
            remaining=np.empty((count, listed), dtype),
            projected=np.zeros(count, np.int64),
            listed=np.zeros(count, np.int64),
            correlations=np.empty((count, listed), dtype),
            energies=np.empty(count, dtype),
            status=np.full(count, READY if self._offers_all else STALE, np.int8),
        )
        if network.theta.any():
            messages[:, :-TRAILER], messages[:, GAIN] = batch.samples, 1
        if not network.all_informed:
            self._flood(state, np.arange(count))
        state.bases[:, 0] = samples = np.ascontiguousarray(messages[:, :-TRAILER])
        state.energies[...] = np.vecdot(samples, samples)
        return state

    def _find_working_sets(self, state: PursuitState, stale: np.ndarray, energies: np.ndarray) -> None:
        from mpidict.coding.omp.steps import list_candidates
        from mpidict.kernels.quantized import quantize

        if self._panels is None:
            scales = np.divide(1, np.sqrt(energies), out=np.zeros_like(energies), where=energies > 0)
            self._panels = quantize(self.dictionary.blocks, scales.reshape(self.dictionary.real.shape))
        residuals, arguments = (
            state.bases[stale, state.counts[stale]],
            (self._panels, self.dictionary.width),
        )
        self.network.workers.map(
            lambda part: list_candidates(residuals[part], stale[part], *arguments, state.candidates),
            len(stale),
            _PRODUCT_ROWS,
        )
        state.listed[stale], state.projected[stale] = state.counts[stale], 0
        state.status[stale] = READY

    def _flood(self, state: PursuitState, rows: np.ndarray) -> None:
        """Leave every rank with the message of the largest gain for each of `rows`, and of those the first atom's."""
        if len(self.network.local) == self.network.n_agents or not len(rows):
            return
        exchange, diameter = self.network.connect_hosts()
        best = state.messages[rows]
        for _ in range(diameter):
            heard = exchange(best[None])
            gains, atoms = heard[..., GAIN], as_integers(heard)[..., ATOM]
            places = np.where(gains == gains.max(axis=0), np.maximum(atoms, ~atoms), np.iinfo(np.int32).max)
            best = heard[places.argmin(axis=0), np.arange(len(rows))]
        state.messages[rows] = best
