"""Codes with at most k atoms a sample: min ‖x − y·W‖² by orthogonal matching pursuit.

It is the order-recursive form, as in SPAMS. With q_1 … q_t an orthonormal basis of the atoms chosen so far, and r the
residual of the least-squares fit on them, the next atom is the one that lowers ‖r‖² most:

    gain_j = (w_j·r)² / (‖w_j‖² − Σ_s (w_j·q_s)²)

Split atoms take the same steps, and only residuals travel. Each rank proposes the residual that its best atom would
leave, with the gain and the atom's number, and the best proposal floods the graph. The change in r is along the next q,
so every rank can keep the basis. The codes then come by back substitution: from the last atom to the first, its owner
finds the code, takes its part off x, and floods what is left.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary
from mpidict.coding.local import GRAM_LIMIT, LocalSolver, aligned, read_only
from mpidict.coding.operator import Accuracy
from mpidict.coding.problem import Batch, Coding, SolverSettings, all_finite
from mpidict.errors import InputError
from mpidict.model.constraints import lengths
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network

# The numbers after the residual in a message. ATOM is an integer: the atom's place among all agents' padded blocks.
# An agent whose working set has gone stale sends the complement of that, and all then find new sets.
GAIN, ATOM = -2, -1
TRAILER = 2
# What a sample waits for: new working sets, this rank's proposal, the other ranks', its next step, nothing.
STALE, READY, PROPOSED, AGREED, DONE = range(5)

WHOLE_BLOCK = 256  # atoms, up to which all of a block are candidates at every step
_STATE_ENTRIES = 2**22  # of the samples that are pursued together
_SLICE_ROWS, _PRODUCT_ROWS = 128, 72  # for a thread; and of a product, whose results then stay in its cache


class Effort(NamedTuple):
    """A lone agent works on the Gram matrix of up to `gram_limit` atoms. Else a large block offers a `working_set`.

    That is stale once its correlations have changed by `stale_at` of their squares, since other atoms' have then too.
    """

    gram_limit: int
    working_set: int
    stale_at: float


# Settled on image patches and token embeddings. Codes that are kept come within 1% of the exact pursuit's error.
# A learner needs less, and would have to make a new Gram matrix at every step.
CODING, LEARNING = Effort(GRAM_LIMIT, 128, 0.3), Effort(1024, 64, 0.45)


class Progress(NamedTuple):
    """The pursuit of some samples. Each array has a row for each.

    `bases` holds q_1 … q_t and then r, for t of `counts`. `chosen` are the atoms' places as in a message.
    `candidates` are places among this rank's blocks, and `remaining` their denominators of the gain, which have
    `projected` of the q taken off. `listed` is t when they were found, and `correlations` their w·r then.
    `energies` is ‖x‖².
    """

    messages: np.ndarray
    numbers: np.ndarray  # `messages` as integers
    observed: np.ndarray  # ones and zeros, or empty if nothing is missing
    bases: np.ndarray
    counts: np.ndarray
    chosen: np.ndarray
    candidates: np.ndarray
    remaining: np.ndarray
    projected: np.ndarray
    listed: np.ndarray
    correlations: np.ndarray
    energies: np.ndarray
    status: np.ndarray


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


class Pursuit(Coder[Dictionary]):
    """A `Coder` with no penalty, whose codings are sparse and have at most `n_nonzero` atoms a sample.

    No solver setting plays a part.
    """

    def __init__(
        self,
        network: Network,
        dictionary: Dictionary,
        n_nonzero: int,
        settings: SolverSettings,
        effort: Effort = CODING,
    ) -> None:
        self.n_nonzero, self._effort = int(n_nonzero), effort
        self._has_gram = network.n_agents == 1 and 1 < dictionary.width <= effort.gram_limit
        self._whole = dictionary.width <= (GRAM_LIMIT if self._has_gram else WHOLE_BLOCK)
        self._listed = dictionary.width if self._whole else effort.working_set  # of each agent
        super().__init__(network, dictionary, Loss(), ElasticNet(0, 0), replace(settings, solver="auto"))

    def batch_size(self) -> int:
        return max(_SLICE_ROWS, min(_STATE_ENTRIES // self.dictionary.blocks.shape[2], 16384))

    def refresh(self, energy: float | None = None) -> None:
        self._gram: tuple[Any, ...] | None = None
        self._panels: np.ndarray | None = None
        self._energies: np.ndarray | None = None

    def residuals(self, batch: Batch, coding: Coding) -> np.ndarray:
        return coding.duals

    def _solve(self, batch: Batch, start: Coding | None) -> Coding:
        network, samples = self.network, np.ascontiguousarray(batch.samples)
        network.solvers.add("pursuit")
        atoms = np.zeros((len(batch), self.n_nonzero), np.int64)
        codes, residuals = np.zeros(atoms.shape, samples.dtype), np.zeros_like(samples)
        if network.n_agents > 1:
            network.connect_hosts()
        if network.local and self._has_gram and batch.observed is None:
            self._pursue_on_gram(samples, atoms, codes, residuals)
        elif network.local:
            most_agents = int(np.diff(network.rank_offsets).max())
            each = (self.n_nonzero + 3) * samples.shape[1] + 3 * most_agents * self._listed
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
        from mpidict.coding.pursuit_gram import pursue

        workers = self.network.workers
        if self._gram is None:
            local = LocalSolver(self.dictionary.blocks, self.penalty, workers)
            blocks, grams, panels, _, scales, *_ = local.arguments(None, Accuracy(0))
            self._gram = blocks[0], grams[0], panels[0], scales[0]
        gram, samples = self._gram, read_only(samples)
        workers.map(
            lambda rows: pursue(*gram, samples[rows], atoms[rows], codes[rows], residuals[rows]),
            len(samples),
            max(_SLICE_ROWS, len(samples) // (4 * workers.threads)),
        )

    def _pursue(self, batch: Batch, atoms: np.ndarray, codes: np.ndarray, residuals: np.ndarray) -> None:
        """Step by step. Every rank that has agents knows each sample's status, so they need not agree on it."""
        from mpidict.coding import pursuit_steps as steps

        network, blocks = self.network, self.dictionary.blocks
        own, first = blocks.reshape(-1, blocks.shape[2]), network.local.start * self.dictionary.width
        if self._energies is None:
            self._energies = lengths(own)[:, 0] ** 2
        alone, progress = len(network.local) == network.n_agents, self._start(batch)
        residuals[...] = progress.messages[:, :-TRAILER]

        def on_threads(kernel: Any, *arguments: Any) -> None:
            network.workers.map(
                lambda rows: kernel(progress, rows.start, rows.stop, own, first, *arguments),
                len(batch),
                _SLICE_ROWS if self._whole else _SLICE_ROWS // 4,
            )

        while (progress.status != DONE).any():
            if len(stale := np.flatnonzero(progress.status == STALE)):
                self._find_working_sets(progress, stale, self._energies)
            elif len(proposed := np.flatnonzero(progress.status == PROPOSED)):
                self._flood(progress, proposed)
                progress.status[proposed] = AGREED
            on_threads(steps.advance, self._energies, self._effort, self._whole, alone)
        progress.messages[:, :-TRAILER] = residuals
        most = int(progress.counts.max())
        for low, high in [(0, most)] if alone else [(step, step + 1) for step in reversed(range(most))]:
            on_threads(steps.substitute, low, high, atoms, codes)
            self._flood(progress, np.flatnonzero(progress.counts > low))
        residuals[...] = progress.messages[:, :-TRAILER]
        residuals[~np.isfinite(progress.energies)] = np.nan

    def _start(self, batch: Batch) -> Progress:
        network, (count, n_features), dtype = self.network, batch.samples.shape, batch.samples.dtype
        messages = np.zeros((count, n_features + TRAILER), dtype)
        listed = len(network.local) * self._listed
        progress = Progress(
            messages,
            _integers(messages),
            np.empty((0, n_features), dtype) if batch.observed is None else batch.observed.astype(dtype, "C"),
            aligned((count, self.n_nonzero + 1, n_features), dtype),
            np.zeros(count, np.int64),
            np.empty((count, self.n_nonzero), np.int64),
            np.tile(np.arange(listed, dtype=np.int32), (count, 1)),
            np.empty((count, listed), dtype),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.empty((count, listed), dtype),
            np.empty(count, dtype),
            np.full(count, READY if self._whole else STALE, np.int8),
        )
        if network.theta.any():
            messages[:, :-TRAILER], messages[:, GAIN] = batch.samples, 1
        if not network.all_informed:
            self._flood(progress, np.arange(count))
        progress.bases[:, 0] = samples = np.ascontiguousarray(messages[:, :-TRAILER])
        progress.energies[...] = np.vecdot(samples, samples)
        return progress

    def _find_working_sets(self, progress: Progress, stale: np.ndarray, energies: np.ndarray) -> None:
        from mpidict.coding.pursuit_steps import list_candidates
        from mpidict.coding.quantized import quantize

        if self._panels is None:
            scales = np.divide(1, np.sqrt(energies), out=np.zeros_like(energies), where=energies > 0)
            self._panels = quantize(self.dictionary.blocks, scales.reshape(self.dictionary.real.shape))
        residuals, arguments = (
            progress.bases[stale, progress.counts[stale]],
            (self._panels, self.dictionary.width),
        )
        self.network.workers.map(
            lambda part: list_candidates(residuals[part], stale[part], *arguments, progress.candidates),
            len(stale),
            _PRODUCT_ROWS,
        )
        progress.listed[stale], progress.projected[stale] = progress.counts[stale], 0
        progress.status[stale] = READY

    def _flood(self, progress: Progress, rows: np.ndarray) -> None:
        """Leave every rank with the message of the largest gain for each of `rows`, and of those the first atom's."""
        if len(self.network.local) == self.network.n_agents or not len(rows):
            return
        exchange, diameter = self.network.connect_hosts()
        best = progress.messages[rows]
        for _ in range(diameter):
            heard = exchange(best[None])
            gains, atoms = heard[..., GAIN], _integers(heard)[..., ATOM]
            places = np.where(gains == gains.max(axis=0), np.maximum(atoms, ~atoms), np.iinfo(np.int32).max)
            best = heard[places.argmin(axis=0), np.arange(len(rows))]
        progress.messages[rows] = best


def _integers(messages: np.ndarray) -> np.ndarray:
    return messages.view(np.int32 if messages.itemsize == 4 else np.int64)
