"""A caller's image and the arrays that go with it, as the pages that the denoiser works on."""

from functools import cached_property
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.estimators.arguments import real_array
from mpidict.tasks.denoise.blocks.frames import (
    Pages,
    axes_of_noise,
    checked_axes,
    checked_voxel,
    companion_axes,
    depth_axis,
    elongation,
)
from mpidict.tasks.denoise.blocks.pixels import Pixels, as_samples, check_sigma_map, places_of_interest
from mpidict.tasks.denoise.inputs import PageFacts, check_noise_fits
from mpidict.tasks.denoise.noise.alpha import doubt_of_alpha
from mpidict.tasks.denoise.noise.sensor import IntegerRange


class ImageArray:
    """The array that is `given`, which messages call by its `name`, and the `result` that is made of its pages."""

    def __init__(self, given: Any, name: str, axes: str | None, voxel_size: Any = None) -> None:
        self._given, self._name = given, name
        array = real_array(given, name)
        if not array.size or (
            axes is None and (array.ndim not in (2, 3) or np.atleast_3d(array).shape[2] > 4)
        ):
            raise InputError(
                f"{name} must be (height, width) or (height, width, 1 to 4 channels); got {array.shape}. "
                "For any other, name its axes, as in axes='ZYX'"
            )
        self.axes = "YXC"[: array.ndim] if axes is None else checked_axes(axes, array.shape)
        self._alpha = array[..., -1] if axes is None and array.shape[2:] in ((2,), (4,)) else None
        self._colours = np.s_[...] if self._alpha is None else np.s_[..., :-1]
        self._integers = IntegerRange.of(array.dtype)
        array = array.view(np.uint8) if array.dtype == bool else array
        if np.ma.is_masked(given):
            array = np.where(given.mask, np.nan, array.astype(np.result_type(array.dtype, np.float32)))
        self._values = array[self._colours]
        if not np.isfinite(self._values).any():
            raise InputError(f"{name} has only NaN or infinite pixels")
        self._voxel = {} if voxel_size is None else checked_voxel(voxel_size)
        self.pages = Pages(
            self.axes, self._values.shape, depth_axis(self._voxel, self.axes, self._values.shape)
        )
        self._companions: dict[str, tuple[np.ndarray, str]] = {}

    def accompany(self, mask: Any, roi: Any, sigma: Any) -> None:
        """Take the arrays that say something of each pixel. Any of them may be None."""
        for role, given in (("the mask", mask), ("the roi", roi), ("the map of sigma", sigma)):
            if given is not None:
                array = real_array(given, role)
                axes = companion_axes(role, array.shape, self.axes, self._values.shape, given is sigma)
                self._companions[role] = array, axes
        if mask is not None and self._companions["the mask"][0].all():
            raise InputError("the mask marks every pixel as missing")
        if roi is not None:
            array = self._companions["the roi"][0]
            if not np.any(places_of_interest(array[..., None], None, array.shape)):
                raise InputError("the roi is zero everywhere, so there is nothing to denoise")
        if sigma is not None:
            check_sigma_map(self._companions["the map of sigma"][0], "the map of sigma")

    @property
    def facts(self) -> PageFacts:
        """Those of each page."""
        shape, space = self.pages.shape, self.pages.space
        return PageFacts(
            self._name, shape, self._integers, bool(self._integers), space, elongation(self._voxel, space)
        )

    def doubt(self) -> str | None:
        return None if self._alpha is None else doubt_of_alpha(self._alpha, self._name)

    def page(self, number: int) -> Pixels:
        def part(array: np.ndarray, axes: str) -> np.ndarray:
            return self.pages.to_page(array[self.pages.index(number, self.pages.whole, axes)], axes)

        mask, roi, sigma = (
            part(*self._companions[role]) if role in self._companions else None
            for role in ("the mask", "the roi", "the map of sigma")
        )
        return Pixels.of(part(self._values, self.axes), mask, roi, sigma)

    def all_pages(self) -> list[Pixels]:
        return list(map(self.page, range(self.pages.count)))

    @cached_property
    def result(self) -> np.ndarray:
        like = self._given if np.ma.isMaskedArray(self._given) else np.asarray(self._given)
        return like.astype(float if like.dtype == object else like.dtype)

    def keep(self, number: int, pixels: np.ndarray) -> None:
        target = np.ma.getdata(self.result)[self._colours][self.pages.index(number, self.pages.whole)]
        np.copyto(target, as_samples(self.pages.from_page(pixels), target.dtype, target))


def pure_noise_pages(noise_from: Any, image: ImageArray, axes: str | None, voxel_size: Any) -> list[Pixels]:
    """The pages of an array of noise alone, which goes with an `image` that has these options."""
    if noise_from is None:
        return []
    noise = ImageArray(
        noise_from, "noise_from", axes and axes_of_noise(image.axes, np.ndim(noise_from)), voxel_size
    )
    check_noise_fits(noise.facts, image.facts)
    return noise.all_pages()
