"""Chen's Algorithms 3 and 4 with a dictionary that grows from the documents it explains worst.

Atoms are non-negative, of unit length and sparse. Atom i of the dictionary is atom i // N of agent i % N,
a cyclic distribution under which no atom ever changes its agent.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from mpidict.coding.coder import Coder
from mpidict.coding.problem import Coding, SolverSettings
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network
from mpidict.network.ranks import split_evenly
from mpidict.tasks.novelty.csr import (
    keep_largest,
    normalized,
    row_numbers,
    scaled,
    widened,
    with_rows,
    with_values,
)
from mpidict.tasks.novelty.learner import AtomRule, StreamLearner
from mpidict.tasks.novelty.screening import ScreenedProblem
from mpidict.tasks.novelty.seeding import GrowthRule, decayed, with_zeros, worst_explained
from mpidict.tasks.novelty.steps import Steps, StepState, chunks

_BATCH = 256  # documents


class GrowingLearner(StreamLearner):
    """The distributed method's learner.

    An atom's use is the E_j of the step w_j += η·Σ_b ν_b y_jb / E_j: its decaying sum of squared codes.
    """

    def __init__(
        self,
        loss: Loss,
        penalty: ElasticNet,
        solver: SolverSettings,
        growth: GrowthRule,
        seed: int,
        rule: AtomRule,
    ) -> None:
        super().__init__()
        self.loss, self.penalty, self.solver, self.growth, self.seed = loss, penalty, solver, growth, seed
        self.rule = rule

    def offsets(self, network: Network) -> np.ndarray:
        return split_evenly(self.n_atoms, network.n_agents)

    def rows(self, network: Network) -> slice:
        return slice(*self.offsets(network)[[network.local.start, network.local.stop]].tolist())

    def score(self, network: Network, documents: Any, state: StepState) -> Steps[np.ndarray]:
        """The dual value (66), as a share of f(x), its value with no atoms."""
        blocks, _ = self._split(network, _powered(self._reweighted(documents), self.rule.atom_power))
        scores = state.setdefault("scores", np.zeros(documents.shape[0]))
        for rows, done in state.each("batches", chunks(len(scores), _BATCH)):
            batch = _powered(documents[rows], self.rule.document_power)
            problem, coding = self._code(network, blocks, batch, self.penalty)
            parts = network.ranks.allgather(problem.costs(coding))
            costs = sum(cost for part in parts for cost in part)  # in the agents' order on any ranks
            whole = np.bincount(row_numbers(batch), self.loss.value(batch.data[:, None]), batch.shape[0])
            scores[rows] = np.clip(costs / np.where(whole > 0, whole, np.inf), 0, 1)
            yield done
        return scores

    def learn(self, network: Network, documents: Any, scores: np.ndarray, state: StepState) -> Steps[None]:
        count = documents.shape[0]
        if state.once("grown"):
            self.steps += 1
            self.atoms = self._reweighted(documents)
            if self.rule.reweighted and documents.term_weights is not None:
                self.term_weights = documents.term_weights
            random = np.random.default_rng([self.seed, self.steps])
            self._grow(network, documents[worst_explained(scores, self.growth.count(count), random)])
            self.usage, state["order"] = decayed(self.usage, count), random.permutation(count)
        blocks, usages = self._split(network, self.atoms)
        penalty = replace(self.penalty, alpha=self.rule.learning_alpha * self.penalty.alpha)
        for rows, done in state.each("batches", chunks(count, _BATCH)):
            problem, coding = self._code(network, blocks, documents[state["order"][rows]], penalty)
            for k, (codes, duals) in enumerate(
                zip(problem.codes(coding), problem.duals(coding), strict=True)
            ):
                usages[k][:, 0] += np.bincount(codes.indices, codes.data**2, len(usages[k]))
                blocks[k] = self._updated(blocks[k], codes.T.tocsr() @ duals, usages[k][:, 0])
            self._join(blocks, usages)
            yield done

    def _reweighted(self, documents: Any) -> csr_array:
        """This rank's atoms, in the terms and weights of `documents`."""
        atoms = widened(self.atoms, documents.shape[1])
        if not len(self.term_weights):
            return atoms
        factors = documents.term_weights[atoms.indices] / self.term_weights[atoms.indices]
        return normalized(with_values(atoms, (atoms.data * factors).astype(atoms.dtype)), 2)

    def _code(
        self, network: Network, blocks: list[csr_array], batch: Any, penalty: ElasticNet
    ) -> tuple[ScreenedProblem, Coding]:
        problem = ScreenedProblem(network, blocks, batch, self.loss, penalty)
        return problem, Coder(network, problem.operator, self.loss, penalty, self.solver).code(problem.batch)

    def _updated(self, atoms: Any, gradients: Any, use: np.ndarray) -> csr_array:
        """The step (51), projected on the atoms that have few enough terms."""
        used = np.flatnonzero(np.diff(gradients.indptr))
        steps = scaled(gradients[used], self.loss.eta / np.maximum(use[used], 1e-6))
        return with_rows(atoms, used, self._as_atoms(atoms[used] + steps))

    def _grow(self, network: Network, seeds: Any) -> None:
        n_agents, seeds = network.n_agents, self._as_atoms(seeds)
        blocks, usages = self._split(network, self.atoms)
        all_usage = np.zeros((self.n_atoms, 2))
        if self.n_atoms + seeds.shape[0] > self.growth.limit:
            for agent, usage in zip(network.local, usages, strict=True):
                all_usage[agent::n_agents] = usage
            all_usage = network.ranks.sum(all_usage)
        slots = self.growth.slots(all_usage, seeds.shape[0])
        for k, agent in enumerate(network.local):
            mine = np.flatnonzero(slots % n_agents == agent)
            blocks[k] = with_rows(blocks[k], slots[mine] // n_agents, seeds[mine])
            usages[k] = with_zeros(usages[k], slots[mine] // n_agents)
        self.n_atoms = max(self.n_atoms, int(slots.max(initial=-1)) + 1)
        self._join(blocks, usages)

    def _split(self, network: Network, atoms: csr_array) -> tuple[list[csr_array], list[np.ndarray]]:
        """This rank's `atoms`, and their usage, by local agent."""
        offsets = self.offsets(network)[network.local.start : network.local.stop + 1]
        parts = [slice(*ends) for ends in pairwise(offsets - offsets[0])]
        return [atoms[part] for part in parts], [self.usage[part] for part in parts]

    def _join(self, blocks: list[csr_array], usages: list[np.ndarray]) -> None:
        if blocks:
            self.atoms, self.usage = vstack(blocks, format="csr"), np.concatenate(usages)

    def _as_atoms(self, rows: Any) -> csr_array:
        return normalized(keep_largest(rows, self.rule.terms), 2)


def _powered(rows: Any, power: float) -> csr_array:
    return rows if power == 1 else normalized(with_values(rows, rows.data**power), 2)
