"""The default solver: a relaxed primal-dual splitting of the dual problem (30), one exchange a round.

With L = (I − A)/(1 − λ_min(A)) and c = ρ + η/N, every agent repeats

    R  = ρ(Z − U − V) + θx
    y  = argmin ‖R − y·W_k‖²/2c + h(y)
    ν  = (R − y·W_k)/c
    U += ω·L(2ν − Z)
    Z += ω·(ν − Z)

U prices disagreement with the neighbours. V prices leaving the box that Huber's loss, the ℓ1 loss
or missing entries put on ν, and is zero without one. The code keeps the `residuals` R − y·W_k up to
date instead of U, since they are what the local solver starts from.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.coding.local import Accuracy, LocalSolver
from mpidict.coding.problem import Batch, Coding, SolverSettings, global_norms
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet, shrink
from mpidict.network.network import Network

_RELAXATION = 1.85  # ω
_FORCING = (
    0.1  # a local solve ends once its steps have shrunk by this much; the next round goes on from there
)
_TYPICAL_RESIDUAL = 0.3  # of the mean magnitude of the data
_REBALANCE_EVERY = 40  # rounds
_IMBALANCE = 4.0


@dataclass
class _State:
    codes: np.ndarray
    residuals: np.ndarray
    centres: np.ndarray  # Z
    prices: np.ndarray | None  # V
    rho: float
    eta: float  # as in Coding
    floor: float  # the size of rounding errors in ν


class Admm:
    """Codes batches against fixed `blocks`."""

    def __init__(
        self, network: Network, blocks: np.ndarray, loss: Loss, penalty: ElasticNet, settings: SolverSettings
    ) -> None:
        self._network, self._blocks = network, blocks
        self._loss, self._penalty, self._settings = loss, penalty, settings
        self._local: LocalSolver | None = None

    def solve(self, batch: Batch, start: Coding | None) -> Coding:
        """`start` is an earlier coding of the same samples, and is used up."""
        box = batch.box(self._loss.bound)
        direct = self._network.n_agents == 1 and box is None
        state = start.state if start and isinstance(start.state, _State) else self._start(batch, box, direct)
        if direct:
            unfinished = self._solve_locally(state, batch, Accuracy(self._settings.tol))
            return Coding(state.codes, state.residuals / self._loss.eta, 0, not unfinished, state.eta, state)
        return self._iterate(state, batch, box)

    def _iterate(self, state: _State, batch: Batch, box: np.ndarray | float | None) -> Coding:
        network, tol, graph = self._network, self._settings.tol, self._network.graph
        # U and V share one step; a lone agent has no U.
        box_step = 0.0 if box is None else 1.0 if network.n_agents == 1 else 0.5
        edge_step = (1 - box_step) / (1 - graph.lowest)
        slowness = math.sqrt(graph.connectivity)
        accuracy = Accuracy(tol / 10, _FORCING)
        duals, moves, messages = (np.empty_like(state.residuals) for _ in range(3))
        converged, rebalanced, errors = self._settings.rounds is not None, 0, []
        for count, test in enumerate(self._settings.schedule(network.n_agents), 1):
            self._solve_locally(state, batch, accuracy)
            np.multiply(state.residuals, 1 / self._scale(state), out=duals)
            np.subtract(duals, state.centres, out=moves)
            np.add(duals, moves, out=messages)
            pushes = network.disagreement(messages, edge_step)
            if state.prices is not None and box is not None:
                overshoot = shrink(state.prices + box_step * messages, box_step * box) - state.prices
                state.prices += _RELAXATION * overshoot
                pushes += overshoot
            rebalance = test and count >= rebalanced + _REBALANCE_EVERY
            if rebalance:
                rebalanced, (moved, pushed) = count, global_norms(network, moves, pushes)
            np.subtract(moves, pushes, out=pushes)
            if test:
                # ν − Z less the disagreement is what moves R. Either alone has a part that does not matter.
                change, size = global_norms(network, pushes, duals)
                converged = change <= max(tol * slowness, _rounding(duals)) * size + state.floor
                errors.append((count, change / (slowness * size or 1)))
            pushes *= _RELAXATION * state.rho
            state.residuals += pushes
            moves *= _RELAXATION
            state.centres += moves
            if test and converged:
                break
            if rebalance:
                _rebalance(state, moved, pushed / slowness)
        if box is not None:
            np.clip(duals, -box, box, out=duals)
        return Coding(state.codes, duals, count, converged, state.eta, state, errors)

    def _start(self, batch: Batch, box: np.ndarray | float | None, direct: bool) -> _State:
        shares = batch.shares(self._network)
        codes = np.zeros((*shares.shape[:2], self._blocks.shape[1]), shares.dtype)
        if direct:
            return _State(codes, shares, np.empty(0), None, 0.0, self._loss.eta, 0.0)
        n_agents = self._network.n_agents
        present = self._blocks.any(axis=2).astype(shares.dtype)
        data, atoms, count = global_norms(self._network, shares, self._blocks, present)
        data *= math.sqrt(len(self._network.informed))
        # Where the loss is linear, the size of a typical residual takes the place of η.
        eta = self._loss.eta
        if math.isfinite(self._loss.bound):
            total = global_norms(self._network, np.sqrt(np.abs(shares)))[0] ** 2
            eta = max(eta, _TYPICAL_RESIDUAL * total / max(1, batch.samples.size)) or 1.0
        # The geometric mean of the dual's curvature across the atoms in use and away from them.
        # The floor stands for the curvature that the atoms give when the ridge gives little.
        energy = (atoms / count) ** 2 if atoms else 1.0
        flatness = max(self._penalty.ridge * eta / energy, 0.1)
        rho = (0.85 + 0.3 / n_agents) * eta * math.sqrt((1 + 1 / flatness) / n_agents)
        rho *= max(1, 0.15 / self._network.graph.connectivity) ** 0.4  # agreeing is harder on a thin graph
        prices = None if box is None else np.zeros_like(shares)
        return _State(codes, shares, np.zeros_like(shares), prices, rho, eta, _rounding(shares) * data / rho)

    def _scale(self, state: _State) -> float:
        return state.rho + self._loss.eta / self._network.n_agents

    def _solve_locally(self, state: _State, batch: Batch, accuracy: Accuracy) -> int:
        if self._local is None or self._local.scale != self._scale(state):
            self._local = self._local_solver(self._scale(state))
        return self._local.solve(state.residuals, state.codes, batch.weights, accuracy)

    def _local_solver(self, scale: float) -> LocalSolver:
        return LocalSolver(self._blocks, self._penalty, scale, self._network.workers)


def _rounding(like: np.ndarray) -> float:
    return 4 * float(np.finfo(like.dtype).eps)


def _rebalance(state: _State, moved: float, pushed: float) -> None:
    """In a slow run, raise ρ if the constraints lag and lower it if ν does. ρU and ρV keep their values."""
    if max(moved, pushed) > _IMBALANCE * min(moved, pushed):
        factor = 2.0 if pushed > moved else 0.5
        state.residuals += (factor - 1) * state.rho * state.centres
        state.rho *= factor
        if state.prices is not None:
            state.prices /= factor
