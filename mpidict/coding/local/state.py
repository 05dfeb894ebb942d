"""The arrays and numbers that the local solver hands to its kernels."""

from typing import NamedTuple

import numpy as np

# A visit takes at most so many samples.
TILE = 128
# These are the rows of a block's `scales`. The first has 1/√(‖w‖² + ridge) for each atom, and the second has its
# reciprocal. The third has one number, the least value of 1/(‖w‖² + ridge) in the block.
SCALE, LENGTH, LEAST_INVERSE_DIAGONAL = range(3)


class Blocks(NamedTuple):
    """The `atoms` of each local agent, the same packed into `panels` for quick products, and their `scales`."""

    atoms: np.ndarray
    panels: np.ndarray
    scales: np.ndarray


class Terms(NamedTuple):
    """The elastic net, and when coordinate descent stops.

    Attributes
    ----------
    tol, forcing : it stops at a step of `tol` times the largest code, or of `forcing` times the first step.
    patience : Newton steps begin after so many greedy steps on atoms that were in use already.
    relaxation : codes that keep their sign move this many times as far as descent took them.
    """

    alpha: float
    ridge: float
    positive: bool
    tol: float
    forcing: float
    patience: int
    relaxation: float


class LocalProblem(NamedTuple):
    """The `codes` to improve, and the `weights` on their alpha, which are shaped alike or are one row for all."""

    codes: np.ndarray
    weights: np.ndarray
    terms: Terms


class Tile(NamedTuple):
    """The samples of a visit.

    Attributes
    ----------
    rows, samples : each sample's row of the residuals, and its row of the codes and the weights.
    least : the smallest step that is worth taking for each sample.
    changes : receives the squared change of each sample's codes, as if the atoms had unit length.
    gradients : each sample's residual times the atoms.
    """

    rows: np.ndarray
    samples: np.ndarray
    least: np.ndarray
    changes: np.ndarray
    gradients: np.ndarray


class Workspace(NamedTuple):
    """The arrays on which coordinate descent works for one sample.

    Attributes
    ----------
    work : three rows with an entry for each atom, from which its best step follows.
    inverse, scratch, active_set : for Newton steps, the inverse Gram matrix of the active atoms, rows with an entry for
        each of those, and their numbers.
    touched, marks : the numbers of the atoms that have moved, and for each atom whether it has moved or is active.
    """

    work: np.ndarray
    inverse: np.ndarray
    scratch: np.ndarray
    active_set: np.ndarray
    touched: np.ndarray
    marks: np.ndarray


class Buffers(NamedTuple):
    """What one thread needs for its visits. The `single` tile holds the one sample of a working set."""

    tile: Tile
    single: Tile
    workspace: Workspace
