"""The stages by which a page is denoised.

Thresholds are in units of the noise's standard deviation. They were settled on Train400.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpidict.coding.problem import SolverSettings
from mpidict.learning.split import StepRule
from mpidict.tasks.denoise.filters.groups import Shape
from mpidict.tasks.denoise.noise.model import NoiseModel
from mpidict.tasks.denoise.settings import (
    DEFAULT_TOL,
    PAPER_CODING,
    PAPER_LEARNING,
    PAPER_RIDGE,
    DenoiseSettings,
)

_ALPHA = 3.2
# These are values of the signal-to-noise ratio, which is a page's standard deviation over its noise's.
_HEAVY_NOISE, _MODERATE_NOISE, _FAINT_NOISE, _VERY_FAINT_NOISE = 1.4, 2.5, 4.0, 7.0
_LONGEST_SAMPLE = (
    64.0  # root mean square of a training sample; a few bright spots would else decide the atoms
)


@dataclass(frozen=True)
class Pass:
    """One sweep over a tile, which turns the noisy image and the estimate so far into a better estimate.

    Attributes
    ----------
    size, stride : of the reference patches, along each axis.
    group : similar patches filtered together, a power of 2; with 1 the estimate so far is not used.
    guide_alpha : threshold for the coding that shows which atoms matter; None for one plain coding.
    level : the noise that the pass assumes, in units.
    keep : the part of the earlier estimate that is kept.
    holes_only : pass over places with no missing pixel.
    radius : pixels beyond a cell in which its patches' matches are sought.
    grain : the part of the noisy image in what is matched: the estimate alone makes unlike patches look alike.
    noise_share : above zero for a Wiener pass, which filters the estimate with so much of the noise given back.
    scale : how many times the image is halved for this pass.
    """

    size: Shape
    stride: Shape
    group: int = 1
    guide_alpha: float | None = 2.6
    level: float = 1.0
    keep: float = 0.0
    holes_only: bool = False
    radius: int = 12
    grain: float = 0.45
    noise_share: float = 0.0
    scale: int = 0

    @property
    def work(self) -> float:
        """Roughly, for each pixel of the tile."""
        return self.group**0.8 / math.prod(self.stride) / 4**self.scale / (6 if self.noise_share else 1)


@dataclass(frozen=True)
class TrainingStage:
    """How the atoms are learned: on the Haar components of `group` similar patches, which have less noise than one."""

    batches: int
    batch_size: int
    alpha: float
    group: int
    rule: StepRule
    solver: SolverSettings
    longest: float = math.inf


@dataclass(frozen=True)
class Pipeline:
    """How one page is denoised: atoms of `size` pixels are learned, and then the `passes` are made over each tile.

    A `halo` of pixels around the tile is denoised with it and then dropped, so that no seam shows.
    """

    size: Shape
    alpha: float
    ridge: float
    solver: SolverSettings
    training: TrainingStage
    passes: tuple[Pass, ...]
    halo: Shape = (32, 32)


def default_pipeline(
    settings: DenoiseSettings,
    shape: Shape,
    noise: NoiseModel,
    masked: bool,
    elongation: float,
    patch: Shape | None,
) -> Pipeline:
    """For a page of `shape`, with voxels `elongation` times as deep as wide. Given atoms bring their `patch`."""
    size = patch or _patch_shape(settings.patch_size, shape, noise.snr, elongation)
    pipeline = learning_only(settings, math.prod(shape[:-1]), size, noise, masked)
    if not noise.unit:
        return replace(pipeline, training=replace(pipeline.training, batches=0), halo=(0,) * len(size))
    choose, best = _image_passes if len(size) == 2 else _volume_passes, settings.quality == "best"
    passes, level = choose(size, best, noise), pipeline.alpha / _ALPHA
    if masked:
        passes[:0] = filling_passes(choose(size, best, replace(noise, snr=0))[0], noise.snr, best)
    for scale in range(1, len(noise.coarse_sigmas) + 1):
        passes[:0] = [replace(stage, scale=scale) for stage in choose(size, False, noise)]
    factor = _low_noise_sigma_factor(settings, noise) if len(size) == 2 and not masked else 1.0
    for index, stage in enumerate(passes):
        if stage.noise_share or stage.group == 1:
            passes[index] = replace(stage, level=stage.level * factor * (level if stage.noise_share else 1))
    margin = (32 if len(size) == 2 else 6) * (2 if noise.coarse_sigmas else 1)
    return replace(
        pipeline,
        training=replace(pipeline.training, alpha=1.8 * max(1, noise.snr / 4), longest=_LONGEST_SAMPLE),
        passes=tuple(stage for stage in passes if stage.level > 0),
        halo=(6,) * (len(size) - 2) + (margin, margin),
    )


def _low_noise_sigma_factor(settings: DenoiseSettings, noise: NoiseModel) -> float:
    """Faint noise is taken a little lower than it is: beside it a picture's own grain counts, and is to be kept."""
    least = (0.94 if settings.quality == "best" else 0.87) * (0.95 if settings.sigma is None else 1)
    faint = float(np.interp(noise.snr, [_FAINT_NOISE - 1, _VERY_FAINT_NOISE], [1, least]))
    return 1.0 if noise.kind == "correlated" else faint


def learning_only(
    settings: DenoiseSettings, pixels: int, size: Shape, noise: NoiseModel, masked: bool
) -> Pipeline:
    """A pipeline with no passes yet."""
    alpha = _ALPHA if settings.alpha is None else settings.alpha / (noise.unit or 1)
    # A ridge shrinks every code by a fixed fraction, which must stay small beside the noise.
    ridge = 0.01 * min(1, 2 / max(noise.snr, 1)) if settings.ridge is None else settings.ridge
    patches = settings.train_patches
    if patches is None:
        patches = int(np.clip(2 * pixels, 4096, 2**17 if settings.quality == "best" else 2**15))
    batch_size = min(512, max(patches, 1))
    # A gradient needs less accuracy than an estimate does.
    solver = settings.solver.over(SolverSettings(tol=DEFAULT_TOL))
    loose, threshold = (
        replace(solver, tol=5 * solver.tol),
        1.8 * (max(1, noise.snr / 10) if masked else 1),
    )
    training = TrainingStage(patches // batch_size, batch_size, threshold, 8, StepRule(), loose)
    return Pipeline(size, alpha, ridge, solver, training, ())


def filling_passes(first: Pass, snr: float, best: bool) -> list[Pass]:
    """Holes are filled by denoising around them ever more lightly."""
    levels = np.geomspace(max(1, snr * 0.4), max(1, snr * 0.04), 16 if best else 8)
    return [replace(first, level=level, holes_only=True) for level in levels.tolist()]


def _patch_shape(side: int | None, shape: Shape, snr: float, elongation: float) -> Shape:
    if len(shape) == 3:
        return (side or (10 if snr <= _HEAVY_NOISE else 8),) * 2
    # Slices that lie far apart are less alike, so a patch has fewer of them and is wider.
    voxels, flatness = 216 if snr < _MODERATE_NOISE else 125, math.sqrt(max(1, elongation))
    depth = int(np.clip(round((side or (voxels * flatness) ** (1 / 3)) / flatness), 2, shape[0]))
    wide = side or min(8, round(math.sqrt(voxels / depth)))
    return depth, wide, wide


def _resized(size: Shape, change: int, least: int = 4) -> Shape:
    return tuple(min(side, least) if side + change < least else side + change for side in size)


def _image_passes(size: Shape, best: bool, noise: NoiseModel) -> list[Pass]:
    """Faint noise leaves many atoms to a patch and little to gain by them, so it is coded at fewer places."""

    def every(share: float, least: int = 1) -> Shape:
        return (max(least, int(share * size[0])),) * 2

    faint, very_faint = noise.snr > _FAINT_NOISE, noise.snr > _VERY_FAINT_NOISE
    smaller, smallest = _resized(size, -1), _resized(size, -2)
    first = Pass(size, every(0.5 if very_faint else 0.4 if faint else 0.25))
    wiener = Pass(smaller, every(0.5), 64, radius=24, grain=0.15, noise_share=0.3, keep=0.2)
    if not best:
        wiener = replace(wiener, stride=every(0.65 if faint else 0.8), group=32 if faint else 64, radius=12)
        return [first, replace(wiener, grain=0.05, noise_share=0.8, keep=0.35)]
    if noise.kind == "correlated":  # its model is too rough for more passes to gain anything
        grouped = Pass(size, every(0.65), 16, 0.3, radius=16)
        return [first, grouped, replace(wiener, stride=every(0.65), noise_share=0.5, keep=0.35)]
    passes = [first, replace(wiener, size=size, stride=every(0.65), grain=0.2, noise_share=1.0, keep=0.0)]
    if not very_faint:
        patch = smaller if noise.snr <= _MODERATE_NOISE else smallest
        passes.append(Pass(patch, every(0.5 if faint else 0.39, 2), 16, 0.3, radius=16))
    last = replace(wiener, size=smallest, stride=every(0.39), grain=0.1, keep=0.3)
    return [*passes, replace(wiener, grain=0.3, noise_share=0.8), wiener, last]


def _volume_passes(size: Shape, best: bool, noise: NoiseModel) -> list[Pass]:
    def every(share: float, sides: Shape) -> Shape:
        return tuple(max(1, min(side - 1, round(share * side))) for side in sides)

    smaller = _resized(size, -1)
    first = Pass(size, every(0.35 if best else 0.45, size))
    grouped = Pass(
        size,
        every(0.72, size),
        8 if noise.snr > _FAINT_NOISE and not best else 16,
        0.3,
        radius=4,
        grain=0.3,
    )
    wiener = Pass(smaller, every(0.8, smaller), 64, radius=4, grain=0.1, noise_share=0.4, keep=0.3)
    if not best:
        return [first, grouped, replace(wiener, group=32)]
    again = replace(grouped, size=smaller, stride=every(0.65, smaller), keep=0.3)
    return [first, grouped, again, replace(wiener, noise_share=0.6), replace(wiener, noise_share=0.3)]


def paper_pipeline(settings: DenoiseSettings, pixels: int, unit: float, one_atom_each: bool) -> Pipeline:
    """Algorithm 2 with the settings of section IV-B, for a unit of one grey level in 255."""
    size = (settings.patch_size or 10,) * 2
    alpha = 45.0 if settings.alpha is None else settings.alpha / unit
    ridge = PAPER_RIDGE if settings.ridge is None else settings.ridge
    published = one_atom_each and ridge == PAPER_RIDGE
    coding, learning = (
        settings.solver.over(solver if published else replace(solver, step=None))
        for solver in (PAPER_CODING, PAPER_LEARNING)
    )
    patches = min(pixels, 10**6) if settings.train_patches is None else settings.train_patches
    training = TrainingStage(patches // 4, 4, alpha, 1, StepRule(rate=5e-5), learning)
    return Pipeline(size, alpha, ridge, coding, training, (Pass(size, (2, 2), guide_alpha=None),))
