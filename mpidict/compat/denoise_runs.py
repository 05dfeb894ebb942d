"""How earlier releases read the inputs of `denoise`, so that the tiles of their finished runs can be put together."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpidict.formats.arrays import fits, mrc, nifti, tiff
from mpidict.formats.arrays.files import Prefer, is_array_file, open_arrays
from mpidict.formats.arrays.source import ArraySource, Location
from mpidict.tasks.denoise.arrays import NoisyArray
from mpidict.tasks.denoise.blocks.frames import Frames, Geometry, Shot
from mpidict.tasks.denoise.files.framing import Framing


def framing_of(stored: dict[str, Any], is_finished: bool) -> Framing:
    """The framing of the run with these `stored` values. An unfinished run reads its inputs as a new one does."""
    shots = stored["shots"] and {
        key: tuple(Shot(*shot) for shot in own) for key, own in stored["shots"].items()
    }
    if is_finished and stored["method"] == 0:
        return Framing(shots, _as_pictures)
    if is_finished and stored["method"] == 1:
        return Framing(shots, _as_method_1_read, _DeepAlongZ)
    return Framing(shots)


def _as_pictures(sources: list[ArraySource], location: Location) -> list[ArraySource]:
    """Release 0.1 took every page of a file for a flat picture."""
    is_stack = is_array_file(location.path, Prefer.AS_DECLARED)
    return open_arrays(location, Prefer.PICTURES) if is_stack else sources


def _as_method_1_read(sources: list[ArraySource], location: Location) -> list[ArraySource]:
    """The arrays with the axes, spacing and units that commit 9d86bd5 gave them."""
    source = sources[0]
    if source.format == tiff.NAME:
        if len(sources) > 1 or not source.header.in_one_file:
            return open_arrays(location, Prefer.PICTURES)
        encoding = replace(source.encoding, slope=1.0, intercept=0.0)
        return [replace(source, encoding=encoding, header=replace(source.header, was_scaled=False))]
    if source.format == nifti.NAME:
        source = replace(source, axes=source.letters.replace("C", "u"))
    elif source.format == mrc.NAME and location.path.suffix.lower() not in mrc.STACK_SUFFIXES:
        source = replace(source, axes="TZYX"[-len(source.shape) :])
    elif source.format == fits.NAME:
        source = replace(source, axes=fits.default_axes(source.shape), spacing={})
    if source.encoding.other_sign:
        warning = (
            f"this stored result took the samples of {location} for signed; --overwrite computes it again"
        )
        source = replace(source, warnings=(*source.warnings, warning))
    return [source, *sources[1:]]


class _DeepAlongZ(NoisyArray):
    """Commit 9d86bd5 took Z for the depth of a volume, whatever the shape of its voxels."""

    @cached_property
    def frames(self) -> Frames:
        letters, shape = self.source.letters, self.source.shape
        return Frames(letters, shape, Geometry.of(letters, shape, {}), self.shots)
