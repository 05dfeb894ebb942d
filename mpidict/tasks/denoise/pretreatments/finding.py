"""Which pretreatments a frame needs. A new one is a `Transform` with a method `found`, and an entry below."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.noise.model import NoiseModel
from mpidict.tasks.denoise.noise.normalized import NormalizedImage
from mpidict.tasks.denoise.noise.transform import Transform
from mpidict.tasks.denoise.opening.inputs import FrameFacts
from mpidict.tasks.denoise.pretreatments.noisy_pixels import NoisyPixels
from mpidict.tasks.denoise.pretreatments.phase import Phase
from mpidict.tasks.denoise.pretreatments.stripes import Stripes

# They are looked for in the middle of a region, in a box with at most these last sides.
_MOST_SIDES = (128, 4, 56, 56)


def find_pretreatments(regions: Sequence[Pixels], facts: FrameFacts, knows_level: bool) -> list[Transform]:
    """Those that the middle one of some `regions` of a frame calls for. A user who `knows_level` has the last word."""
    region, found = regions[len(regions) // 2], list[Transform]()
    lengths = np.array(region.shape[:-1])
    sides = np.minimum(lengths, [*_MOST_SIDES[: len(lengths) - 2], *_MOST_SIDES[-2:]])
    corner = (lengths - sides) // 2
    middle = region[tuple(map(slice, corner.tolist(), (corner + sides).tolist()))]
    for kind in (Phase, Stripes) if knows_level else (Phase, Stripes, NoisyPixels):
        values = pretreated(middle, found).guess
        assert values is not None
        found += kind.found(values, facts)
    return found


def pretreated(region: Pixels, transforms: list[Transform]) -> Pixels:
    """The `region` with its guess after the `transforms`."""
    return replace(region, guess=NormalizedImage(region, NoiseModel(transforms, 0.0, 0.0)).read())
