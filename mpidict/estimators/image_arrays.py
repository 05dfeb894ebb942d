"""A caller's image and the arrays that go with it, as sources like those of files."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.estimators.arguments import real_array
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.source import ArraySource
from mpidict.tasks.denoise.blocks.frames import axes_of_noise
from mpidict.tasks.denoise.blocks.pixels import FrameSource
from mpidict.tasks.denoise.opening.arrays import Companions, NoisyArray, aligned, described, kind_of
from mpidict.tasks.denoise.opening.inputs import FrameFacts, check_noise_fits
from mpidict.tasks.denoise.results.rounding import Rounding

_ROLES = {"mask": "the mask", "roi": "the roi", "sigma": "the map of sigma"}


def noisy_array(given: Any, name: str, axes: str | None, voxel_size: Any, **companions: Any) -> NoisyArray:
    """The array that is `given`, which messages call by its `name`. Any of the `companions` may be None."""
    array = (
        np.asarray(given)
        if isinstance(given, np.ndarray) and given.dtype.kind == "c"
        else real_array(given, name)
    )
    if not array.size or (axes is None and (array.ndim not in (2, 3) or np.atleast_3d(array).shape[2] > 4)):
        raise InputError(
            f"{name} must be (height, width) or (height, width, 1 to 4 channels); got {array.shape}. "
            "For any other, name its axes, as in axes='ZYX'"
        )
    has_alpha = array.dtype.kind != "c" and array.shape[2:] in ((2,), (4,))
    source = described(
        ArraySource.of_array(array, "YXC"[: array.ndim] if axes is None else None, has_alpha=has_alpha),
        axes,
        voxel_size,
        name,
    )
    if np.ma.is_masked(given):
        array = np.where(given.mask, np.nan, array.astype(np.result_type(array.dtype, np.float32)))
        source = replace(source, encoding=Encoding(array.dtype), read=array.__getitem__)
    if not np.isfinite(array[..., :-1] if source.has_alpha else array).any():
        raise InputError(f"{name} has only NaN or infinite pixels")
    colours = replace(source, shape=(*source.shape[:-1], source.shape[-1] - source.has_alpha))
    beside = {
        key: aligned(
            ArraySource.of_array(real_array(one, _ROLES[key]), None),
            colours,
            _ROLES[key],
            with_channels=key == "sigma",
        )
        for key, one in companions.items()
        if one is not None
    }
    (checked := Companions(**beside)).check_values(_ROLES)
    return kind_of(source)(name, source, checked)


def facts_of(image: NoisyArray, given: Any) -> list[FrameFacts]:
    """The facts of each frame. A masked array of whole numbers is read as floats, but its result is not."""
    integers = Encoding(np.asarray(given).dtype).integers
    return [replace(image.facts(number), integers=integers) for number in range(image.frames.count)]


def empty_result(given: Any, rounding: Rounding) -> np.ndarray:
    """A copy of the array that is `given`, in the type of its result. Its frames are then replaced."""
    like = given if np.ma.isMaskedArray(given) else np.asarray(given)
    if rounding.needs_floats:
        return like.astype(np.result_type(like.dtype, np.float32))
    return like.astype(float if like.dtype == object else like.dtype)


def put_frame(
    result: np.ndarray, image: NoisyArray, number: int, values: np.ndarray, rounding: Rounding
) -> None:
    frames, target = image.frames, np.ma.getdata(result)
    encoding = Encoding(target.dtype.newbyteorder("="))
    values = rounding.with_totals(values) if encoding.integers else values
    samples = encoding.encode(
        image.as_values(values), frames.read(target.__getitem__, number, frames.whole(number))
    )
    box = tuple(slice(0, length) for length in frames.shape)
    frames.put(target[box], box, number, samples.__getitem__)


def pure_noise_frames(
    noise_from: Any, image: NoisyArray, axes: str | None, voxel_size: Any
) -> list[FrameSource]:
    """The frames of an array of noise alone, which goes with an `image` that has these options."""
    if noise_from is None:
        return []
    noise = noisy_array(
        noise_from,
        "noise_from",
        axes and axes_of_noise(image.source.letters, np.ndim(noise_from)),
        voxel_size,
    )
    check_noise_fits(noise.facts(0), image.facts(0))
    return noise.all_frames()
