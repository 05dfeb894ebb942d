"""How a run cuts its inputs into frames. A stored run's tiles fit only the frames that it made."""

from collections.abc import Callable
from typing import NamedTuple

from mpidict.formats.arrays.source import ArraySource, Location
from mpidict.tasks.denoise.blocks.frames import Shots
from mpidict.tasks.denoise.opening.arrays import NoisyArray


class Framing(NamedTuple):
    """The defaults are those of a new run. `mpidict.compat.denoise_runs` gives the framing of a stored one.

    Attributes
    ----------
    shots : the shots of each series, or None if they are still to be found.
    reread : turns an image, as it is read today, into the image that the run read.
    recut : turns an array, as it is cut into frames today, into one with the frames that the run made.
    rounds_plainly : whether the run rounded its result to the nearest whole numbers, whatever that lost.
    """

    shots: Shots | None = None
    reread: Callable[[ArraySource, Location], ArraySource] = lambda source, _: source
    recut: Callable[[NoisyArray], NoisyArray] = lambda array: array
    rounds_plainly: bool = False
