"""Arrays with named axes, in files that are read and written a block at a time."""

from mpidict.formats.arrays.files import (
    SUFFIXES,
    choose_writer,
    is_volume_file,
    open_volume,
    suffix_of,
)
from mpidict.formats.arrays.raw import RawArray
from mpidict.formats.arrays.source import Target, Volume

__all__ = [
    "SUFFIXES",
    "RawArray",
    "Target",
    "Volume",
    "choose_writer",
    "is_volume_file",
    "open_volume",
    "suffix_of",
]
