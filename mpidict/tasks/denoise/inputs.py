"""What a denoising job is given: its pages, and what the user knows about them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpidict.errors import InputError
from mpidict.tasks.denoise.blocks.pixels import Source
from mpidict.tasks.denoise.blocks.tiling import TileMapping
from mpidict.tasks.denoise.filters.groups import Shape
from mpidict.tasks.denoise.noise.estimate import NoiseEstimate
from mpidict.tasks.denoise.noise.sensor import IntegerRange
from mpidict.tasks.denoise.settings import PATCH_SIZES


@dataclass(frozen=True)
class GivenAtoms:
    """A dictionary to use as it is, of which each rank reads its own rows. `patch` is their shape, if it is known."""

    shape: tuple[int, ...]
    read: Callable[[slice], np.ndarray]
    patch: Shape | None = None

    def patch_for(self, page: Shape) -> Shape:
        dimensions, features = len(page) - 1, self.shape[1]
        patch = self.patch or (round(features ** (1 / dimensions)),) * dimensions
        if len(patch) != dimensions or math.prod(patch) != features or patch[-1] not in PATCH_SIZES:
            raise InputError(
                f"the dictionary's atoms have {'×'.join(map(str, self.patch or [features]))} entries, not those of a "
                f"{'square' if dimensions == 2 else 'cubic'} patch of 4 to 32 pixels"
            )
        if dimensions == 3 and patch[0] > page[0]:
            raise InputError(
                f"the dictionary's atoms are {patch[0]} slices deep, and the volume only {page[0]}"
            )
        return patch


@dataclass(frozen=True)
class PageFacts:
    """What is known of a page before it is read.

    Attributes
    ----------
    integers : the range of the input's values, if it stores whole numbers.
    rounded : whether the output stores whole numbers too.
    space : the letters of the page's axes, without that of the channels.
    elongation : a voxel's length along the first axis, over its width.
    mosaic_period : after how many pixels the sensor's colour filters repeat, which is 1 if it declares none.
    """

    name: str
    shape: Shape
    integers: IntegerRange | None = None
    rounded: bool = False
    space: str = "YX"
    elongation: float = 1.0
    mosaic_period: int = 1


@dataclass(frozen=True)
class Inputs:
    """The `pages`, and how a rank gets one by its number.

    Attributes
    ----------
    train : gives any other pages to learn from.
    atoms : a dictionary to use instead of learning one.
    noise : an estimate of the noise to use instead of making one.
    pure_noise : gives pages that hold only noise, from which to measure it.
    sigma_store : where the tiles of a map of the noise's standard deviation go, if one is wanted.
    """

    pages: Sequence[PageFacts]
    load: Callable[[int], Source]
    train: Callable[[], Sequence[Source]] = list
    atoms: GivenAtoms | None = None
    noise: NoiseEstimate | None = None
    pure_noise: Callable[[], Sequence[Source]] = list
    sigma_store: TileMapping | None = None


def check_noise_fits(noise: PageFacts, image: PageFacts) -> None:
    """Refuse a page of pure `noise` that cannot stand for the noise of the `image`."""
    if noise.shape[-1] != image.shape[-1]:
        raise InputError(
            f"{noise.name} has {noise.shape[-1]} channel(s), and {image.name} has {image.shape[-1]}"
        )
    if not (image.space.endswith(noise.space) or noise.space.endswith(image.space)):
        raise InputError(
            f"{noise.name} has slices along {noise.space[-2:]}, and {image.name} along {image.space[-2:]}; "
            "give a volume of noise with the image's voxels"
        )
