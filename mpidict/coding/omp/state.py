"""The settings and the state of a pursuit, which its solver and its kernels share."""

from typing import NamedTuple

import numpy as np

from mpidict.coding.local.solver import GRAM_LIMIT

# A message is a residual followed by these two numbers. ATOM is an integer: the atom's place among all agents' padded
# blocks. An agent whose working set has gone stale sends the complement of that, and all agents then find new sets.
GAIN, ATOM = -2, -1
TRAILER = 2

# These are the states of a sample.
STALE = 0  # It needs new working sets.
READY = 1  # It waits for this rank's proposal of an atom.
PROPOSED = 2  # It waits for the proposals of the other ranks.
AGREED = 3  # The best proposal is known, and its step is yet to be taken.
DONE = 4  # It has all its atoms.


class Effort(NamedTuple):
    """How exactly the best atom is sought.

    Attributes
    ----------
    gram_limit : a lone agent with up to so many atoms works on their Gram matrix, which is exact.
    working_set : any other large block offers only so many atoms, those that were most correlated with the residual.
    stale_at : a working set is found anew once its correlations have changed by this share of their squares, since
        those of the other atoms will have changed as much.
    """

    gram_limit: int
    working_set: int
    stale_at: float


# These were settled on image patches and token embeddings. Codes that are kept come within 1% of the exact pursuit's
# error. A learner needs less accuracy, and would have to make a new Gram matrix at every step.
CODING = Effort(gram_limit=GRAM_LIMIT, working_set=128, stale_at=0.3)
LEARNING = Effort(gram_limit=1024, working_set=64, stale_at=0.45)


class PursuitSettings(NamedTuple):
    """A code has at most `n_nonzero` atoms."""

    n_nonzero: int
    effort: Effort = CODING


class PursuitState(NamedTuple):
    """The pursuit of some samples. Each array has a row for each sample.

    Attributes
    ----------
    messages, numbers : what this rank last proposed or heard; and the same memory, seen as integers.
    observed : one at the entries that are there and zero at the missing ones. It is empty if none is missing.
    bases, counts : q_1 … q_t followed by the residual r; and the number t of steps taken.
    chosen : the places of the atoms that were chosen, numbered as in a message.
    candidates : the places of the working set's atoms among this rank's blocks.
    remaining, projected : the candidates' denominators of the gain; and how many of the q have been taken off those.
    listed, correlations : the step at which the candidates were found; and their products with r at that step.
    energies : ‖x‖².
    status : one of the states above.
    """

    messages: np.ndarray
    numbers: np.ndarray
    observed: np.ndarray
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
