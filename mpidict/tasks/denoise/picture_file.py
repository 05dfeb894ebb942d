"""A file of pictures, which one rank reads whole, and writes whole."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import SUFFIXES
from mpidict.formats.arrays.pictures import (
    Page,
    check_output,
    page_from_array,
    read_mask,
    read_pages,
    with_alpha_as_data,
    with_pixels,
    write_pages,
)
from mpidict.formats.arrays.source import without_no_data
from mpidict.formats.parts import refuse_name
from mpidict.tasks.denoise.blocks.pixels import Pixels, as_samples, check_sigma_map, nominal_peak
from mpidict.tasks.denoise.files.listing import DenoiseFiles, Item, Location
from mpidict.tasks.denoise.inputs import PageFacts
from mpidict.tasks.denoise.noise.alpha import doubt_of_alpha
from mpidict.tasks.denoise.noise.sensor import IntegerRange
from mpidict.tasks.denoise.preview import Preview
from mpidict.tasks.denoise.scoring import add_noise, psnr

_MANY_PAGES = 8
_FLOAT_PICTURES = (".tif", ".tiff", ".npy")


def demo_image() -> np.ndarray:
    """scikit-image's cameraman (CC0), at 128×128."""
    from skimage.data import camera

    return np.rint(camera()[20:404, 60:444].reshape(128, 3, 128, 3).mean(axis=(1, 3))).astype(np.uint8)


def read_pictures(source: Location) -> list[Page]:
    refuse_name(source.path, source.name, "image")
    return read_pages(source.path, allow_nan=True)


def known_values(page: Page) -> np.ndarray:
    """NaN where the file declares that there is no data."""
    return without_no_data(page.pixels, page.storage.tiff.no_data)


class PictureFile:
    """The pages of an `item`. Noise that is added to page n comes from `seed` + n."""

    def __init__(self, item: Item, files: DenoiseFiles, seed: int = 0) -> None:
        self._item, self._files, self._seed = item, files, seed
        self._name = str(item.source or "demo")

    @cached_property
    def _stored(self) -> list[Page]:
        return read_pictures(self._item.source) if self._item.source else [page_from_array(demo_image())]

    def _as_data(self, pages: list[Page]) -> list[Page]:
        return list(map(with_alpha_as_data, pages)) if self._files.axes else pages

    @cached_property
    def _pages(self) -> list[Page]:
        return self._as_data(self._stored)

    def fits_axes(self) -> bool:
        channels = self._pages[0].pixels.shape[2]
        axes = self._files.axes
        return axes is None or (len(self._pages) == 1 and (axes == "YXC" or (axes == "YX" and channels == 1)))

    def check(self, advise: bool) -> list[PageFacts]:
        """Refuse now whatever would fail later."""
        output, floats = self._item.output, self._files.dtype
        refuse_name(output.path, output.name, "image")
        check_output(output.path, self._stored)
        self._clean()
        blank = [~np.isfinite(known_values(page)) for page in self._pages]
        if all(part.all() for part in blank):
            raise InputError(f"{self._name} has only NaN, infinite or no-data pixels")
        holes = list(map(self._holes, self._pages))
        kept = any(
            (part if filled is None else part[~filled]).any() and page.peak is None
            for part, filled, page in zip(blank, holes, self._pages, strict=True)
        )
        if (kept or floats) and output.path.suffix.lower() not in SUFFIXES:
            lost = (
                "floating-point samples"
                if floats
                else f"the NaN or no-data pixels of {self._name}, unless --mask fills them"
            )
            raise InputError(f"cannot write {output}: it cannot hold {lost}; use .tif or .npy")
        for index in range(len(self._pages)):
            self._roi(index), self._sigma_map(index)
        self._check_sigma_output()
        if advise:
            self._advise()
        ranges = [
            None if page.bits == 1 or page.peak is None else _integer_range(page) for page in self._pages
        ]
        return [
            PageFacts(self._name, page.pixels.shape, integers, rounded=not floats)
            for page, integers in zip(self._pages, ranges, strict=True)
        ]

    def _check_sigma_output(self) -> None:
        if (output := self._item.sigma_output) is None:
            return
        refuse_name(output.path, output.name, "image")
        if output.path.suffix.lower() not in _FLOAT_PICTURES:
            raise InputError(
                f"cannot write {output}: the map of sigma of a picture goes into a .tif or .npy file"
            )
        check_output(output.path, [_map_page(np.zeros((1, 1, page.pixels.shape[2]))) for page in self._pages])

    def _advise(self) -> None:
        first = self._pages[0]
        if first.alpha is not None and (doubt := doubt_of_alpha(first.alpha, self._name)):
            warnings.warn(doubt, stacklevel=1)
        if first.storage.tiff.ome and self._item.output.path.suffix.lower() in SUFFIXES:
            warnings.warn(
                f"{self._name} is denoised a page at a time, and its OME metadata is not kept", stacklevel=1
            )
        elif len(self._pages) >= _MANY_PAGES and len({page.pixels.shape for page in self._pages}) == 1:
            logging.getLogger(__name__).info(
                f"the pages of {self._name} are denoised one by one; if they are slices of a volume, pass --axes ZYX"
            )

    def load(self, index: int) -> Pixels:
        holes, roi = self._holes(self._pages[index]), self._roi(index)
        mask, roi = (None if plane is None else plane[..., None] for plane in (holes, roi))
        return Pixels.of(self._noisy(index), mask, roi, self._sigma_map(index))

    def _noisy(self, index: int) -> np.ndarray:
        pixels, sigma = known_values(self._pages[index]), self._files.add_noise
        return add_noise(pixels, sigma, self._seed + index, self._files.nodata) if sigma else pixels

    def _holes(self, page: Page) -> np.ndarray | None:
        if (mask := self._item.mask) is None:
            return None
        holes = read_mask(mask.path, page.pixels.shape[:2])
        if holes.all():
            raise InputError(f"{mask} marks every pixel as missing: known pixels should be black")
        return holes

    def _roi(self, index: int) -> np.ndarray | None:
        if (roi := self._item.roi) is None:
            return None
        inside = read_mask(roi.path, self._pages[index].pixels.shape[:2], "the region of interest")
        if not inside.any():
            raise InputError(
                f"the region of interest {roi} is zero everywhere, so there is nothing to denoise"
            )
        return inside

    @cached_property
    def _sigma_maps(self) -> list[np.ndarray]:
        location = self._item.sigma_map
        return [known_values(page) for page in self._as_data(read_pictures(location))] if location else []

    def _sigma_map(self, index: int) -> np.ndarray | None:
        if not (maps := self._sigma_maps):
            return None
        name, shape = f"the map of sigma {self._item.sigma_map}", self._pages[index].pixels.shape
        if len(maps) not in (1, len(self._pages)):
            raise InputError(f"{name} has {len(maps)} pages, and the image {len(self._pages)}")
        sigma = maps[index % len(maps)]
        if sigma.shape not in (shape, (*shape[:2], 1)):
            raise InputError(
                f"{name} has the height, width and channels {sigma.shape}, and the image {shape}"
            )
        check_sigma_map(sigma, name)
        return sigma

    def _clean(self) -> list[Page] | None:
        if (reference := self._item.reference) is None:
            return self._pages if self._files.add_noise else None
        clean = self._as_data(read_pictures(reference))
        theirs, ours = ([page.pixels.shape for page in some] for some in (clean, self._pages))
        if theirs != ours:
            raise InputError(
                f"the reference {reference} has pages of shape {theirs[:3]}, but the image has {ours[:3]}"
            )
        return clean

    def write(
        self, denoised: Callable[[int], np.ndarray], shown: bool
    ) -> tuple[list[dict[str, Any]], Preview | None]:
        """Returns each page's scores, and if it is to be `shown` a preview of the last."""
        clean, scores, outputs, preview = self._clean(), list[dict[str, Any]](), [], None
        for index, (page, stored) in enumerate(zip(self._pages, self._stored, strict=True)):
            image, dtype = denoised(index), np.dtype(self._files.dtype or page.pixels.dtype)
            if dtype.kind != "f":
                np.clip(image, np.iinfo(dtype).min, page.peak, out=image)
            samples = as_samples(image, dtype, page.pixels, page.storage.tiff.no_data)
            outputs.append(with_pixels(stored, samples))
            del image
            result, truth = (
                known_values(with_pixels(page, samples)),
                known_values(clean[index]) if clean else None,
            )
            noisy = self._noisy(index)
            scores.append({})
            if clean and truth is not None:
                # Wide integer types say nothing of the range in use.
                peak = peak if (peak := clean[index].peak) and peak < 2**16 else nominal_peak(truth)
                scores[-1] = {
                    "psnr_input": psnr(noisy, truth, peak),
                    "psnr_output": psnr(result, truth, peak),
                }
            if shown and index == len(self._pages) - 1:
                reference = None if truth is None else truth.__getitem__
                preview = Preview.of(
                    noisy.shape, noisy.__getitem__, result.__getitem__, reference, page.peak == 255
                )
        # A change of type is judged by the input's own range, since the result may overshoot it.
        like = outputs if self._files.dtype or self._files.axes else self._stored
        write_pages(self._item.output.path, [page.pixels for page in outputs], like)
        return scores, preview

    def write_sigma(self, sigmas: Callable[[int], np.ndarray]) -> None:
        """Write the map of each page, if that was asked for."""
        if output := self._item.sigma_output:
            maps = [_map_page(sigmas(index)) for index in range(len(self._pages))]
            write_pages(output.path, [page.pixels for page in maps], maps)


def _integer_range(page: Page) -> IntegerRange:
    assert page.peak is not None
    return IntegerRange(np.iinfo(page.pixels.dtype).min, page.peak)


def _map_page(sigmas: np.ndarray) -> Page:
    """All of its channels are data, however many there are."""
    return replace(page_from_array(sigmas[..., 0].astype(np.float32)), pixels=sigmas.astype(np.float32))
