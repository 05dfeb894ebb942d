"""What the learners of a stream of documents have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mpidict.network.network import Network
from mpidict.tasks.novelty.steps import Steps, StepState


@dataclass(frozen=True)
class AtomRule:
    """How the distributed method's atoms are learned and scored against. A stored detector keeps its own rule.

    Attributes
    ----------
    terms : the most that an atom has. Dual vectors grow in proportion.
    reweighted : whether atoms follow the TF-IDF as it changes. A topic that once filled the stream had little
        weight on its own terms then, and would go on explaining its documents badly.
    learning_alpha : the factor on γ while learning, so that only the documents near an atom move it.
    atom_power, document_power : the powers of their entries while scoring. Below 1, a document is explained by
        sharing many terms with atoms, and less by a name or two.
    """

    terms: int = 128
    reweighted: bool = True
    learning_alpha: float = 2
    atom_power: float = 1 / 3
    document_power: float = 0.7


class StreamLearner(ABC):
    """A dictionary that scores documents and learns from them, collectively. Every rank passes the same documents.

    Documents are non-negative sparse rows of unit ℓ`norm` length, or empty, and may grow wider from call
    to call. A step indexes only a bounded number of them. Between steps a learner holds only arrays.

    Attributes
    ----------
    atoms : this rank's `rows` of the `n_atoms` atoms.
    usage : (those atoms, 2); fading sums of each one's use, and of the documents that came in its time.
    term_weights : those of the TF-IDF that the atoms are in, if they follow it as it changes; else empty.
    steps : calls of `learn` so far.
    """

    norm = 2

    def __init__(self) -> None:
        self.atoms = csr_array((0, 0), dtype=np.float32)
        self.usage = np.zeros((0, 2))
        self.term_weights = np.zeros(0)
        self.n_atoms = self.steps = 0

    @abstractmethod
    def offsets(self, network: Network) -> np.ndarray:
        """Agent k owns atoms `offsets[k]` to `offsets[k + 1]`."""

    @abstractmethod
    def rows(self, network: Network) -> slice:
        """The atoms that this rank holds."""

    @abstractmethod
    def score(self, network: Network, documents: Any, state: StepState) -> Steps[np.ndarray]:
        """How badly the atoms explain each document; zero for an empty one."""

    @abstractmethod
    def learn(self, network: Network, documents: Any, scores: np.ndarray, state: StepState) -> Steps[None]:
        """Add atoms and move them. `scores` are those that the documents have beforehand."""
