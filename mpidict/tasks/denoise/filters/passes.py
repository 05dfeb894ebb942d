"""The passes over a tile, as a table for each quality and kind of frame.

Those for images were tuned on Train400. docs/benchmarks.md says what is known of the others.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpidict.tasks.denoise.blocks.frames import Geometry
from mpidict.tasks.denoise.blocks.tiling import Shape

# Above these signal-to-noise ratios the noise counts as light, faint and very faint. The ratio is the standard
# deviation of the scene over that of the noise.
LIGHT_NOISE, FAINT_NOISE, VERY_FAINT_NOISE = 2.5, 4.0, 7.0
_LEAST_PATCH_SIDE = 4
# A cell has so many reference patches along each side, by its number of axes. That makes about 64 groups, 1024 single
# patches, or 16 blocks of courses.
_GROUPS_A_SIDE, _PATCHES_A_SIDE, _BLOCKS_A_SIDE = {2: 8, 3: 4, 4: 3}, {2: 32, 3: 10, 4: 6}, {2: 4, 3: 3}


@dataclass(frozen=True)
class Pass:
    """One sweep over a tile, which turns the noisy image and the estimate so far into a better estimate.

    Attributes
    ----------
    size, stride : those of the reference patches, along each axis.
    group : how many similar patches are filtered together, a power of 2. With 1 the estimate so far is not used.
    guide_alpha : the threshold of a first coding that shows which atoms matter, or None for one plain coding.
    level : the standard deviation of the noise that the pass assumes, in units.
    keep : the share of the earlier estimate that is kept in the new one.
    holes_only : whether to pass over the places that have no missing pixel.
    radius : how many pixels beyond a cell its patches' matches are sought.
    noisy_weight_in_matching : the share of the noisy image in what is matched. The estimate alone would make unlike
        patches look alike.
    noise_share : above zero for a Wiener pass, which filters the estimate with so much of the noise given back.
    scale : how many times the image is halved for this pass.
    time_radius : in a moving scene, how many times before and after a cell the matches are sought.
    method : "patches", or in a still scene one of those that `series_passes` describes.
    finds_events : whether brief events are sought in what this pass removes, and set aside.
    events_only : whether to pass over the places that have no such event.
    """

    size: Shape = ()
    stride: Shape = ()
    group: int = 1
    guide_alpha: float | None = 2.6
    level: float = 1.0
    keep: float = 0.0
    holes_only: bool = False
    radius: int = 12
    noisy_weight_in_matching: float = 0.45
    noise_share: float = 0.0
    scale: int = 0
    time_radius: int = 0
    method: str = "patches"
    finds_events: bool = False
    events_only: bool = False

    @property
    def cell_side(self) -> int:
        if self.method != "patches":
            return _BLOCKS_A_SIDE[len(self.size)]
        return (_GROUPS_A_SIDE if self.group > 1 else _PATCHES_A_SIDE)[len(self.size)]

    @property
    def work(self) -> float:
        """The rough cost of the pass for each pixel of the tile, by which progress is shown."""
        if self.events_only:
            return 0.0
        if self.method != "patches":
            return 1 / 4**self.scale
        return self.group**0.8 / math.prod(self.stride) / 4**self.scale / (6 if self.noise_share else 1)


class _Row(NamedTuple):
    """A pass that is made if the signal-to-noise ratio is `above` one limit and `up_to` another.

    Its patches are smaller than the atoms by `shrink` pixels along each axis, and its `stride` is a share of a side.
    """

    kind: Pass
    stride: float
    shrink: int = 0
    above: float = -math.inf
    up_to: float = math.inf
    least_stride: int = 1


def _grouped(group: int = 16, **options: Any) -> Pass:
    return Pass(group=group, guide_alpha=0.3, **options)


def _wiener(noise_share: float, keep: float, matching: float, radius: int, group: int = 64) -> Pass:
    return Pass(
        group=group, noise_share=noise_share, keep=keep, noisy_weight_in_matching=matching, radius=radius
    )


# Faint noise leaves many atoms to a patch and little to gain by them, so it is coded at fewer places.
_FIRST_ESTIMATE = (
    _Row(Pass(), stride=0.25, up_to=FAINT_NOISE),
    _Row(Pass(), stride=0.4, above=FAINT_NOISE, up_to=VERY_FAINT_NOISE),
    _Row(Pass(), stride=0.5, above=VERY_FAINT_NOISE),
)
_FAST_IMAGE = (
    *_FIRST_ESTIMATE,
    _Row(
        _wiener(noise_share=0.8, keep=0.35, matching=0.05, radius=12), stride=0.8, shrink=1, up_to=FAINT_NOISE
    ),
    _Row(
        _wiener(noise_share=0.8, keep=0.35, matching=0.05, radius=12, group=32),
        stride=0.65,
        shrink=1,
        above=FAINT_NOISE,
    ),
)
_BEST_IMAGE = (
    *_FIRST_ESTIMATE,
    _Row(_wiener(noise_share=1.0, keep=0.0, matching=0.2, radius=24), stride=0.65),
    _Row(_grouped(radius=16), stride=0.39, least_stride=2, shrink=1, up_to=LIGHT_NOISE),
    _Row(_grouped(radius=16), stride=0.39, least_stride=2, shrink=2, above=LIGHT_NOISE, up_to=FAINT_NOISE),
    _Row(
        _grouped(radius=16), stride=0.5, least_stride=2, shrink=2, above=FAINT_NOISE, up_to=VERY_FAINT_NOISE
    ),
    _Row(_wiener(noise_share=0.8, keep=0.2, matching=0.3, radius=24), stride=0.5, shrink=1),
    _Row(_wiener(noise_share=0.3, keep=0.2, matching=0.15, radius=24), stride=0.5, shrink=1),
    _Row(_wiener(noise_share=0.3, keep=0.3, matching=0.1, radius=24), stride=0.39, shrink=2),
)
# The model of correlated noise is too rough for more passes than these to gain anything.
_BEST_CORRELATED_IMAGE = (
    *_FIRST_ESTIMATE,
    _Row(_grouped(radius=16), stride=0.65),
    _Row(_wiener(noise_share=0.5, keep=0.35, matching=0.15, radius=24), stride=0.65, shrink=1),
)
_FAST_VOLUME = (
    _Row(Pass(), stride=0.45),
    _Row(_grouped(radius=4, noisy_weight_in_matching=0.3), stride=0.72, up_to=FAINT_NOISE),
    _Row(_grouped(8, radius=4, noisy_weight_in_matching=0.3), stride=0.72, above=FAINT_NOISE),
    _Row(_wiener(noise_share=0.4, keep=0.3, matching=0.1, radius=4, group=32), stride=0.8, shrink=1),
)
_BEST_VOLUME = (
    _Row(Pass(), stride=0.35),
    _Row(_grouped(radius=4, noisy_weight_in_matching=0.3), stride=0.72),
    _Row(_grouped(radius=4, noisy_weight_in_matching=0.3, keep=0.3), stride=0.65, shrink=1),
    _Row(_wiener(noise_share=0.6, keep=0.3, matching=0.1, radius=4), stride=0.8, shrink=1),
    _Row(_wiener(noise_share=0.3, keep=0.3, matching=0.1, radius=4), stride=0.8, shrink=1),
)


def passes_for(geometry: Geometry, atom: Shape, best: bool, snr: float, correlated: bool) -> list[Pass]:
    """The passes at one scale, for atoms of the shape `atom`."""
    if geometry.across:
        table: tuple[_Row, ...] = _BEST_VOLUME if best else _FAST_VOLUME
    else:
        table = _FAST_IMAGE if not best else _BEST_CORRELATED_IMAGE if correlated else _BEST_IMAGE
    passes = []
    for row in (row for row in table if row.above < snr <= row.up_to):
        size = tuple(max(side - row.shrink, min(side, _LEAST_PATCH_SIDE)) for side in atom)
        if geometry.across:
            stride = tuple(max(1, min(side - 1, round(row.stride * side))) for side in size)
        else:
            stride = tuple(max(row.least_stride, int(row.stride * side)) for side in atom)
        passes.append(replace(row.kind, size=size, stride=stride))
    return passes
