"""The state of `relay`, which its solver and its kernels share."""

from typing import NamedTuple

import numpy as np

# A row of a wave is a sample's dual, followed by these four numbers. The last two are integers.
CHANGE = -4  # The squared change of the codes in this lap. Once the sample has retired, it is its status.
# The sample retires once the change in a lap is no more than this. It is negated in laps that keep to working sets.
STOP_THRESHOLD = -3
LAP = -2  # This is 0 until the sample has been home, and is negated when it retires.
SAMPLE = -1  # The sample's place in the batch.
TRAILER = 4

# A sample retires with one of these statuses, or with NaN if its numbers are not finite.
CONVERGED, OUT_OF_LAPS = 0.0, 1.0


class Stopping(NamedTuple):
    """A sample retires at a squared change of `relative`·‖r‖² + `floor`·‖x‖², or else after `max_laps`.

    An agent takes no step under `least` times the root of that threshold.
    """

    relative: float
    floor: float
    least: float
    max_laps: int


class RingState(NamedTuple):
    """A batch as this rank sees it.

    Attributes
    ----------
    samples, residuals, first : this rank's samples and the duals that they start from, which are the batch's rows
        from `first` onwards.
    homes : each sample's home, counted from this rank's first agent.
    duals, laps, statuses : these receive each sample's final dual, laps and status as it passes by retired.
    """

    samples: np.ndarray
    residuals: np.ndarray
    first: int
    homes: np.ndarray
    codes: np.ndarray
    duals: np.ndarray
    laps: np.ndarray
    statuses: np.ndarray


class WorkingSets(NamedTuple):
    """The atoms to which the agents of a large dictionary keep between screening laps.

    Attributes
    ----------
    atoms, sizes : the set of each local agent and sample, and its number of atoms.
    new_atoms : how many atoms a screening adds to those in use. If more than that are in use, it adds as many.
    rescreen_at, last_changes : at a sample's home, the change in a lap at which it is screened again, and the change
        in its last lap.
    """

    atoms: np.ndarray
    sizes: np.ndarray
    new_atoms: int
    rescreen_at: np.ndarray
    last_changes: np.ndarray
