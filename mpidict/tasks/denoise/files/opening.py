"""Opening the arrays of a denoise run: the images, and the files that go with them."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import tiff
from mpidict.formats.arrays.files import (
    SUFFIXES,
    Prefer,
    holds_only_arrays,
    is_array_file,
    open_arrays,
    suffix_of,
)
from mpidict.formats.arrays.pictures import page_from_array
from mpidict.formats.arrays.pictures.sources import NAME as PICTURE
from mpidict.formats.arrays.pictures.sources import as_mask, page_source
from mpidict.formats.arrays.source import ArraySource, Box, Location
from mpidict.formats.arrays.tiff_output import OME_SUFFIXES
from mpidict.tasks.denoise.arrays import aligned, described
from mpidict.tasks.denoise.files.framing import Framing
from mpidict.tasks.denoise.files.listing import DenoiseFiles, Item

_PICTURE_AXES = (None, "YX", "YXC")
# Two grids count as the same if no voxel lies farther than this share of a voxel from its twin.
_GRID_TOLERANCE = 0.05


def demo_image() -> np.ndarray:
    """scikit-image's cameraman (CC0), at 128×128."""
    from skimage.data import camera

    return np.rint(camera()[20:404, 60:444].reshape(128, 3, 128, 3).mean(axis=(1, 3))).astype(np.uint8)


def open_images(item: Item, files: DenoiseFiles, framing: Framing, flat: bool) -> list[ArraySource]:
    """The images of an `item`. In a run that serves only `flat` frames, a TIFF stack stays pages if it can."""
    axes, location, name = files.axes, item.source, str(item.source or "the demo")
    if location is None:
        sources = [page_source(page_from_array(demo_image()))]
    else:
        sources = framing.reread(_open(location, _preference(item, axes, flat), axes), location)
    if sources[0].format != PICTURE:
        return [described(source, axes, files.voxel_size, name) for source in sources]
    if not _fits_pictures(sources, axes):
        raise InputError(f"{name} is a picture, so its axes are YXC, or YX if it is grey")
    return [described(source, None, files.voxel_size, name) for source in sources]


def _preference(item: Item, axes: str | None, flat: bool) -> Prefer:
    suffix = suffix_of(item.output.path).lower()
    if axes not in _PICTURE_AXES or (
        holds_only_arrays(item.output.path) and not (flat and suffix in OME_SUFFIXES)
    ):
        return Prefer.ARRAYS
    return Prefer.PICTURES if flat or suffix not in SUFFIXES else Prefer.AS_DECLARED


def _open(location: Location, prefer: Prefer, axes: str | None) -> list[ArraySource]:
    """A TIFF or `.npy` file is an array, whatever is preferred, if it is no picture with the `axes` that were named."""
    if axes is None or prefer is Prefer.ARRAYS or not is_array_file(location.path, Prefer.ARRAYS):
        return open_arrays(location, prefer, axes)
    try:
        sources = open_arrays(location, prefer, axes)
        if sources[0].format != PICTURE or _fits_pictures(sources, axes):
            return sources
    except InputError:
        pass
    return open_arrays(location, Prefer.ARRAYS, axes)


def _fits_pictures(sources: list[ArraySource], axes: str | None) -> bool:
    return axes is None or (len(sources) == 1 and axes in ("YXC", sources[0].axes))


def open_beside(
    location: Location,
    images: list[ArraySource],
    role: str,
    axes: str | None,
    is_whole: bool = False,
    is_mask: bool = False,
) -> list[ArraySource]:
    """An array for each of the `images`, aligned with it. Unless it `is_whole`, a single one may serve them all."""
    prefer = Prefer.PICTURES if images[0].format == PICTURE else Prefer.ARRAYS
    others = _open(location, prefer, axes) if axes else open_arrays(location, prefer)
    if is_mask and (others[0].format, others[0].axes) == (tiff.NAME, "YXC"):
        others = open_arrays(location, Prefer.PICTURES)
    if len(others) != len(images) and (is_whole or len(others) > 1):
        raise InputError(f"{role} has {len(others)} pages or images, and the input has {len(images)}")
    found = []
    for other, image in zip(others * (len(images) // len(others)), images, strict=True):
        other = as_mask(other) if is_mask and other.format == PICTURE else _on_the_grid_of(image, other, role)
        # Axes that the user has named hold for every array that has a choice.
        other = replace(other, axes_declared=False) if axes and not other.in_memory else other
        found.append(aligned(other, image, role, is_whole, with_channels=not is_mask))
    return found


def _on_the_grid_of(image: ArraySource, other: ArraySource, role: str) -> ArraySource:
    """If both say where their voxels lie, the `other` with its axes swapped and mirrored to be the image's."""
    if image.affine is None or other.affine is None or min(len(image.shape), len(other.shape)) < 3:
        return other
    # This takes the other's indices to the image's. Only the last three axes are in space, with X the very last.
    mapping, shape = np.linalg.pinv(image.affine) @ other.affine, np.array(other.shape[:-4:-1])
    whole = np.rint(mapping[:3, :3])
    order, is_mirrored = np.abs(whole).argmax(axis=1), whole.sum(axis=1) < 0
    errors = np.abs(mapping[:3, :3] - whole) @ shape + np.abs(
        mapping[:3, 3] - is_mirrored * (shape[order] - 1)
    )
    if sorted(order) != [0, 1, 2] or np.abs(whole).sum() != 3 or errors.max() > _GRID_TOLERANCE:
        warnings.warn(
            f"{role} lies elsewhere in space than the image, by their headers; it is used voxel by voxel",
            stacklevel=1,
        )
        return other
    count = len(other.shape)
    permutation = [*range(count - 3), *(count - 1 - order[::-1]).tolist()]
    mirrored = tuple((count - 1 - np.flatnonzero(is_mirrored)).tolist())
    return replace(
        other,
        shape=tuple(other.shape[axis] for axis in permutation),
        read=partial(_read_turned, other, permutation, mirrored),
    )


def _read_turned(
    source: ArraySource, permutation: list[int], mirrored: tuple[int, ...], box: Box
) -> np.ndarray:
    own = list(box)
    for axis, (theirs, part) in enumerate(zip(permutation, box, strict=True)):
        length = source.shape[theirs]
        own[theirs] = slice(length - part.stop, length - part.start) if axis in mirrored else part
    return np.flip(source.read(tuple(own)).transpose(permutation), mirrored)
