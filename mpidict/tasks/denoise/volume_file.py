"""An array in a file, of which any rank reads the blocks it needs, and which all ranks write together."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.formats.arrays import Target, Volume, choose_writer
from mpidict.formats.arrays.source import Box
from mpidict.network.ranks import Ranks
from mpidict.tasks.denoise.blocks.frames import checked_voxel, elongation, rearranged
from mpidict.tasks.denoise.blocks.pixels import as_samples
from mpidict.tasks.denoise.blocks.tiling import Tiling, extent, tile_side
from mpidict.tasks.denoise.files.listing import DenoiseFiles, Item
from mpidict.tasks.denoise.files.output import array_bytes, copied, write_slices, write_volume
from mpidict.tasks.denoise.inputs import PageFacts
from mpidict.tasks.denoise.noise.sensor import IntegerRange
from mpidict.tasks.denoise.preview import Preview
from mpidict.tasks.denoise.scoring import add_noise
from mpidict.tasks.denoise.volume_page import (
    Companions,
    VolumePage,
    open_beside,
    open_location,
    pages_of,
    with_axes,
)

_MAP_TYPE = np.dtype(np.float32)


class VolumeFile:
    """The pages of an `item`. Making one reads only headers, and refuses whatever would fail later."""

    def __init__(self, item: Item, files: DenoiseFiles, depth_by_voxels: bool) -> None:
        assert item.source
        self._item, self._files = item, files
        volume = with_axes(open_location(item.source, files.axes), files.axes, item.source)
        self._volume = volume = (
            replace(volume, voxel=checked_voxel(files.voxel_size)) if files.voxel_size else volume
        )
        self._noisy, self._dtype = volume, np.dtype(files.dtype) if files.dtype else None
        self._pages = pages_of(volume, depth_by_voxels)
        self._companions = Companions.open(volume, item, files.axes)
        self._clean = item.reference and open_beside(volume, item.reference, "the reference", files.axes)
        output = item.output
        self._target: Target | None = (
            None if output.slices else choose_writer(volume, self._dtype, output.path, output.name)
        )
        self._sigma_target = item.sigma_output and choose_writer(
            self._sigma_volume(volume.read), _MAP_TYPE, item.sigma_output.path, item.sigma_output.name
        )

    def check(self, advise: bool) -> list[PageFacts]:
        volume, pages = self._volume, self._pages
        self._companions.check_values(self._item)
        for doubt in volume.doubts * advise:
            warnings.warn(doubt, stacklevel=1)
        is_raw_frame = pages.shape[-1] == 1 and pages.space.endswith("YX")
        facts = PageFacts(
            name=str(self._item.source),
            shape=pages.shape,
            integers=IntegerRange.of(volume.dtype, volume.scaling),
            rounded=not self._dtype,
            space=pages.space,
            elongation=elongation(volume.voxel, pages.space),
            mosaic_period=volume.mosaic_period if is_raw_frame else 1,
        )
        return [facts] * pages.count

    def needs(self) -> tuple[int, int, int]:
        """Bytes of disk: for copies that are quick to read, for finished tiles, and for the output."""
        volume, target = self._volume, self._target
        staged = sum(
            array_bytes(one)
            for one in (volume, self._clean, *self._companions.present.values())
            if one and one.chunk
        )
        staged += array_bytes(volume, self._noisy_type) * bool(self._files.add_noise)
        output = (
            array_bytes(volume, target.dtype) + target.extra_bytes
            if target
            else array_bytes(volume, self._dtype)
        )
        streamed = not target or self._item.output.path.suffix.lower() == ".gz"
        sigma = array_bytes(volume, _MAP_TYPE) * bool(self._sigma_target)
        return staged + output * streamed, array_bytes(volume, self._dtype) + sigma, output + sigma

    @property
    def _noisy_type(self) -> np.dtype:
        return np.result_type(self._volume.dtype, np.float32)

    def stage(self, folder: Path, world: Ranks, seed: int) -> None:
        """Collective. Copy into `folder` what cannot be read a block at a time, and add any noise."""

        def quick(volume: Volume, name: str) -> Volume:
            return copied(volume, folder / name, world) if volume.chunk else volume

        self._volume = self._noisy = volume = quick(self._volume, "input")
        self._companions = self._companions.each(quick)
        self._clean = self._clean and quick(self._clean, "reference")
        if sigma := self._files.add_noise:

            def with_noise(box: Box) -> np.ndarray:
                corner = [part.start for part in box]
                own_seed = [seed, *corner] if any(corner) else seed
                return add_noise(volume.values(box), sigma, own_seed, self._files.nodata).astype(
                    self._noisy_type
                )

            noisy = replace(volume, read=with_noise, dtype=self._noisy_type, scaling=(1.0, 0.0), no_data=None)
            self._noisy, self._clean = copied(noisy, folder / "noisy", world), self._clean or volume

    def load(self, index: int) -> VolumePage:
        return VolumePage(self._noisy, self._pages, index, self._companions)

    def _stored_as(self) -> Volume:
        """Finished tiles hold the input's kind of samples, or else plain floats, whatever the output's type."""
        if self._dtype is None:
            return self._volume
        no_data = self._volume.no_data if self._volume.scaling == (1, 0) else None
        return replace(self._volume, dtype=self._dtype, scaling=(1.0, 0.0), no_data=no_data)

    def to_store(self, page: int, tile: int, values: np.ndarray) -> np.ndarray:
        stored, pages, original = self._stored_as(), self._pages, values
        if stored.no_data is not None and np.isnan(values).any():
            original = pages.to_page(
                self._volume.read(pages.index(page, Tiling(pages.shape, tile_side(pages.shape))[tile]))
            )
        slope, intercept = stored.scaling
        values = values if stored.scaling == (1, 0) else (values.astype(float) - intercept) / slope
        return as_samples(values, stored.dtype, original, stored.no_data)

    def write(
        self, tiling: Tiling, tile: Callable[[int, int], np.ndarray], scratch: Path, world: Ranks, shown: bool
    ) -> tuple[list[dict[str, Any]], Preview | None]:
        """Collective. Returns each page's scores, and if it is to be `shown` here a preview of the last."""
        pages, axes = self._pages, self._volume.axes or ""

        result = replace(
            self._stored_as(), read=self._reader(tiling, tile, self._stored_as().dtype), chunk=None
        )
        clean = self._clean
        sums, peak = np.zeros((3, pages.count)), np.zeros(1)

        def score(box: Box, values: np.ndarray) -> None:
            assert clean and clean.axes
            own = dict(zip(axes, box, strict=True))
            truth = rearranged(
                clean.values(tuple(own.get(axis, slice(0, 1)) for axis in clean.axes)), clean.axes, axes
            )
            noisy = self._noisy.values(box)
            for page, _, place in pages.within(box):
                known = np.isfinite(truth[place]) & np.isfinite(values[place])
                true = truth[place][known].astype(float)
                errors = [np.square(np.nan_to_num(one[place][known]) - true).sum() for one in (noisy, values)]
                sums[:, page] += [*errors, true.size]
                peak[0] = true.max(initial=peak[0])

        cuts, output = dict(zip(pages.space, tiling.offsets, strict=True)), self._item.output
        if self._target:
            write_volume(result, cuts, self._target, output.path, scratch, world, score if clean else None)
        else:
            assert self._item.source
            write_slices(
                result,
                cuts,
                self._item.source.slices,
                output.slices,
                scratch,
                world,
                score if clean else None,
            )
        scores: list[dict[str, Any]] = [{} for _ in range(pages.count)]
        if clean:
            white, totals = 255.0 if clean.dtype == np.uint8 else float(world.max(peak)[0]), world.sum(sums)
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = 10 * np.log10(white**2 * totals[2] / totals[:2])
            scores = [{"psnr_input": before, "psnr_output": after} for before, after in ratios.T.tolist()]

        def preview() -> Preview | None:
            noisy, denoised = (
                VolumePage(one, pages, pages.count - 1).values for one in (self._noisy, result)
            )
            reference = VolumePage(clean, pages, pages.count - 1).values if clean else None
            return (
                Preview.of(
                    pages.shape,
                    noisy,
                    denoised,
                    reference,
                    False,
                    pages.space,
                    elongation(result.voxel, pages.space),
                )
                if shown
                else None
            )

        return scores, world.raise_collectively(preview)

    def write_sigma(
        self, tiling: Tiling, tile: Callable[[int, int], np.ndarray], scratch: Path, world: Ranks
    ) -> None:
        """Collective. Write the map of the noise's standard deviation, if that was asked for."""
        if self._sigma_target and self._item.sigma_output:
            sigmas = self._sigma_volume(self._reader(tiling, tile, _MAP_TYPE))
            cuts = dict(zip(self._pages.space, tiling.offsets, strict=True))
            write_volume(sigmas, cuts, self._sigma_target, self._item.sigma_output.path, scratch, world, None)

    def _sigma_volume(self, read: Callable[[Box], np.ndarray]) -> Volume:
        return replace(self._volume, read=read, dtype=_MAP_TYPE, scaling=(1.0, 0.0), no_data=None, chunk=None)

    def _reader(
        self, tiling: Tiling, tile: Callable[[int, int], np.ndarray], dtype: np.dtype
    ) -> Callable[[Box], np.ndarray]:
        """A function that puts any box of the whole array together, from each `tile` by its page and its index."""

        def read(box: Box) -> np.ndarray:
            block = np.empty(extent(box), dtype)
            for page, region, place in self._pages.within(box):
                block[place] = self._pages.from_page(tiling.assemble(partial(tile, page), region))
            return block

        return read
