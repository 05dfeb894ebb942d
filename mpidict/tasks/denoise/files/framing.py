"""How a run cuts its inputs into frames. A stored run's tiles fit only the frames that it made."""

from collections.abc import Callable
from typing import NamedTuple

from mpidict.formats.arrays.source import ArraySource, Location
from mpidict.tasks.denoise.arrays import NoisyArray
from mpidict.tasks.denoise.blocks.frames import Shots


class Framing(NamedTuple):
    """The defaults are those of a new run. `mpidict.compat.denoise_runs` gives the framing of a stored one.

    Attributes
    ----------
    shots : the shots of each series, or None if they are still to be found.
    reread : turns the arrays at a location, as they are read today, into the arrays that the run read.
    array_type : cuts an array into frames.
    """

    shots: Shots | None = None
    reread: Callable[[list[ArraySource], Location], list[ArraySource]] = lambda sources, _: sources
    array_type: type[NoisyArray] = NoisyArray
