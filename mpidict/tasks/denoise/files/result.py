"""An image's result: how its finished tiles are stored, put together again, and scored."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mpidict.formats.arrays.source import ArraySource, Box
from mpidict.network.ranks import Ranks
from mpidict.tasks.denoise.arrays import NoisyArray
from mpidict.tasks.denoise.blocks.pixels import nominal_peak
from mpidict.tasks.denoise.blocks.tiling import Region, Tiling, extent, tile_side
from mpidict.tasks.denoise.files.output import TiledArray
from mpidict.tasks.denoise.scoring import squared_errors


class StoredTiles(NamedTuple):
    """The finished tiles of some frames.

    `read` takes the numbers of a frame and a tile, and `sides` has each frame's.
    """

    read: Callable[[int, int], np.ndarray]
    sides: Sequence[int]

    def after(self, first: int) -> "StoredTiles":
        """Those from frame `first` on, numbered from zero."""
        return StoredTiles(lambda frame, tile: self.read(first + frame, tile), self.sides[first:])


class Result:
    """The result of denoising an `image`, in its own encoding or else as floats of `dtype`.

    The tiles of an image on disk are stored in that encoding, whatever the output's format is, and so take no more room
    than the input. Those of a picture are stored as floats.

    Attributes
    ----------
    like : a source that describes the result, but whose samples are still the input's.
    """

    def __init__(self, image: NoisyArray, dtype: str | None) -> None:
        self._image, encoding = image, image.source.encoding
        self.like = replace(image.source, encoding=encoding.as_floats(np.dtype(dtype)) if dtype else encoding)

    def to_store(self, frame: int, tile: int, values: np.ndarray) -> np.ndarray:
        shape = self._image.frames.shape
        return (
            values
            if self.like.in_memory
            else self._encoded(frame, Tiling(shape, tile_side(shape))[tile], values)
        )

    def _encoded(self, frame: int, region: Region, values: np.ndarray) -> np.ndarray:
        """Missing samples keep their own marks, and integers too wide for a float stay if they have not changed."""
        source, frames, encoding = self._image.source, self._image.frames, self.like.encoding
        is_wide = encoding.dtype.kind in "iu" and encoding.dtype.itemsize == 8
        if not is_wide and not (encoding.has_marks and np.isnan(values).any()):
            return encoding.encode(values)
        original = frames.to_frame(source.read(frames.index(frame, region)))
        samples = encoding.encode(values, original.view(source.encoding.number_type))
        return np.where(source.encoding.decode(original) == values, original, samples) if is_wide else samples

    def denoised(self, tiles: StoredTiles) -> TiledArray:
        if not self.like.in_memory:
            return self.joined(self.like, tiles)
        tiling = Tiling(self._image.frames.shape, tiles.sides[0])
        return self.joined(
            self.like,
            tiles._replace(read=lambda frame, n: self._encoded(frame, tiling[n], tiles.read(frame, n))),
        )

    def joined(self, like: ArraySource, tiles: StoredTiles) -> TiledArray:
        """An array `like` this one, any box of which is put together from the `tiles`."""
        frames = self._image.frames
        tiling = Tiling(frames.shape, tiles.sides[0])

        def read(box: Box) -> np.ndarray:
            block = np.empty(extent(box), like.encoding.dtype)
            for frame, region, place in frames.within(box):
                block[place] = frames.from_frame(tiling.assemble(partial(tiles.read, frame), region))
            return block

        return TiledArray(
            replace(like, read=read, chunk=None), dict(zip(frames.geometry.axes, tiling.offsets, strict=True))
        )

    def scores(
        self, noisy: ArraySource, denoised: ArraySource, clean: ArraySource, ranks: Ranks
    ) -> list[dict[str, float]]:
        """Collective. The PSNR of each frame before and after."""
        image, frames = self._image, self._image.frames
        tiling, sums, greatest = (
            Tiling(frames.shape, tile_side(frames.shape)),
            np.zeros((frames.count, 3)),
            np.zeros(1),
        )

        def add_own() -> None:
            for number in range(frames.count * len(tiling))[ranks.share(frames.count * len(tiling))]:
                frame, tile = divmod(number, len(tiling))
                truth, before, after = (
                    image.read(one, frame, tiling[tile]) for one in (clean, noisy, denoised)
                )
                sums[frame] += squared_errors(truth, before, after)
                greatest[0] = np.max(truth[np.isfinite(truth)].astype(float), initial=greatest[0])

        ranks.raise_collectively(add_own)
        peak, totals = _peak(clean, float(ranks.max(greatest)[0])), ranks.sum(sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = 10 * np.log10(peak**2 * totals[:, 2:] / totals[:, :2])
        return [{"psnr_input": before, "psnr_output": after} for before, after in ratios.tolist()]


def _peak(clean: ArraySource, greatest: float) -> float:
    """The value of white in a picture. In any other array but one of bytes, the `greatest` value stands for it."""
    if not clean.in_memory:
        return 255.0 if clean.encoding.dtype == np.uint8 else greatest
    # Wide integer types say nothing of the range in use.
    white = clean.encoding.greatest
    return white if white and white < 2**16 else nominal_peak(clean.values(clean.whole))
