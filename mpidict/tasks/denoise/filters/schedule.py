"""How a frame is denoised: which atoms are learned, and which passes are made with them.

Thresholds are in units of the noise's standard deviation. Those for images were tuned on Train400, and the factors
for faint noise with Set12 in view.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpidict.coding.problem import SolverSettings
from mpidict.learning.split import StepRule
from mpidict.tasks.denoise.blocks.frames import STILL, Geometry
from mpidict.tasks.denoise.blocks.tiling import Shape
from mpidict.tasks.denoise.filters import series_passes
from mpidict.tasks.denoise.filters.passes import FAINT_NOISE, LIGHT_NOISE, VERY_FAINT_NOISE, Pass, passes_for
from mpidict.tasks.denoise.noise.model import NoiseModel
from mpidict.tasks.denoise.settings import (
    DEFAULT_TOL,
    PAPER_CODING,
    PAPER_LEARNING,
    PAPER_RIDGE,
    DenoiseSettings,
)

# These are the thresholds for coding the frame and for learning from it.
_ALPHA, _TRAINING_ALPHA = 3.2, 1.8
# Up to this signal-to-noise ratio, the noise is heavy enough to call for larger patches.
_HEAVY_NOISE = 1.4
# A training sample is scaled down to this root mean square, since a few bright spots would else decide the atoms.
_LONGEST_SAMPLE = 64.0
# For courses these are the threshold for learning, the root mean square of the longest sample, and the most samples.
_COURSE_ALPHA, _LONGEST_COURSE, _MOST_COURSES = 2.5, 4.0, 2**15
# A tile's halo is so many pixels wide in an image, and in a volume. Coarser scales need twice as much in the plane.
_IMAGE_HALO, _VOLUME_HALO = 32, 6
# Very faint noise is taken at this share of its level, and at the further share if that level was estimated.
_FAINT_SHARES, _ESTIMATED_SHARE = {"best": 0.94, "fast": 0.87}, 0.95
_MOST_TRAINING_PATCHES = {"best": 2**17, "fast": 2**15}
# A training batch has from the first to the second number of samples. It grows once there are enough batches, since
# more of them would learn no better and replicas wait for each other after each.
_LEAST_BATCH, _LARGEST_BATCH, _ENOUGH_BATCHES = 512, 2048, 64


@dataclass(frozen=True)
class TrainingStage:
    """How the atoms are learned: on the Haar components of `group` similar patches, which have less noise than one.

    In a still scene they are learned on the courses of the cosine coefficients of each `block` of places instead.
    """

    batches: int
    batch_size: int
    alpha: float
    group: int
    rule: StepRule
    solver: SolverSettings
    longest: float = math.inf
    block: Shape = ()


@dataclass(frozen=True)
class Schedule:
    """How one frame is denoised: atoms of `size` pixels are learned, and then the `passes` are made over each tile.

    A `halo` of pixels around the tile is denoised with it and then dropped, so that no seam shows.
    """

    size: Shape
    alpha: float
    ridge: float
    solver: SolverSettings
    training: TrainingStage
    passes: tuple[Pass, ...]
    halo: Shape = (32, 32)


def default_schedule(
    settings: DenoiseSettings,
    geometry: Geometry,
    noise: NoiseModel,
    masked: bool,
    patch: Shape | None,
) -> Schedule:
    """The schedule for a frame that has this `noise`.

    Atoms that are given bring the shape of their `patch`.
    """
    size = patch or _patch_shape(settings.patch_size, geometry, noise.snr)
    if geometry.scene == STILL and settings.train_patches is None:
        settings = replace(settings, train_patches=min(_MOST_COURSES, 2 * math.prod(geometry.lengths)))
    schedule = _learning_only(settings, math.prod(geometry.lengths), size, noise, masked)
    if not noise.unit:
        return replace(schedule, training=replace(schedule.training, batches=0), halo=geometry.along(0, 0))
    best, correlated = settings.quality == "best", noise.kind == "correlated"

    def table(best: bool, snr: float = noise.snr) -> list[Pass]:
        if geometry.scene:
            return series_passes.passes_for(geometry, size, best)
        return passes_for(geometry, size, best, snr, correlated)

    passes = table(best)
    if geometry.scene:
        passes[:1] = replace(passes[0], finds_events=True), replace(passes[0], events_only=True)
    if masked:
        passes[:0] = _filling_passes(table(best, snr=0)[0], noise.snr, best)
    # The passes of `best` remove white noise better at low frequencies than those on a coarser copy do.
    scales = len(noise.coarse_sigmas) if correlated or not (best or geometry.scene) else 0
    for scale in range(1, scales + 1):
        passes[:0] = [replace(stage, scale=scale) for stage in table(best=False)]
    factor = 1.0 if geometry.across or masked or correlated else _low_noise_sigma_factor(settings, noise.snr)
    for index, stage in enumerate(passes):
        if stage.noise_share or stage.group == 1:
            # A Wiener pass has no threshold, so it follows the user's alpha through the level that it assumes.
            passes[index] = replace(
                stage, level=stage.level * factor * (schedule.alpha / _ALPHA if stage.noise_share else 1)
            )
    halo = (_VOLUME_HALO if geometry.across else _IMAGE_HALO) * (2 if scales else 1)
    training = replace(
        schedule.training, alpha=_TRAINING_ALPHA * max(1, noise.snr / FAINT_NOISE), longest=_LONGEST_SAMPLE
    )
    if geometry.scene == STILL:
        training = replace(training, alpha=_COURSE_ALPHA, longest=_LONGEST_COURSE, block=passes[0].size)
    return replace(
        schedule,
        training=training,
        passes=tuple(stage for stage in passes if stage.level > 0),
        halo=series_passes.halo(geometry, bool(scales))
        if geometry.scene
        else geometry.along(in_plane=halo, across=_VOLUME_HALO),
    )


def _low_noise_sigma_factor(settings: DenoiseSettings, snr: float) -> float:
    """Faint noise is taken a little lower than it is, so that a picture's own grain, which is as faint, is kept."""
    least = _FAINT_SHARES[settings.quality] * (_ESTIMATED_SHARE if settings.sigma is None else 1)
    return float(np.interp(snr, [FAINT_NOISE - 1, VERY_FAINT_NOISE], [1, least]))


def _learning_only(
    settings: DenoiseSettings, pixels: int, size: Shape, noise: NoiseModel, masked: bool
) -> Schedule:
    """A schedule with no passes yet."""
    alpha = _ALPHA if settings.alpha is None else settings.alpha / (noise.unit or 1)
    # A ridge shrinks every code by a fixed fraction, which must stay small beside the noise.
    ridge = 0.01 * min(1, 2 / max(noise.snr, 1)) if settings.ridge is None else settings.ridge
    patches = settings.train_patches
    if patches is None:
        patches = int(np.clip(2 * pixels, 4096, _MOST_TRAINING_PATCHES[settings.quality]))
    batch_size = int(np.clip(patches // _ENOUGH_BATCHES, _LEAST_BATCH, _LARGEST_BATCH))
    batch_size = min(batch_size, max(patches, 1))
    solver = settings.solver.over(SolverSettings(tol=DEFAULT_TOL))
    training = TrainingStage(
        batches=patches // batch_size,
        batch_size=batch_size,
        alpha=_TRAINING_ALPHA * (max(1, noise.snr / 10) if masked else 1),
        group=8,
        rule=StepRule(),
        # A gradient needs less accuracy than an estimate does.
        solver=replace(solver, tol=5 * solver.tol),
    )
    return Schedule(size, alpha, ridge, solver, training, passes=())


def _filling_passes(first: Pass, snr: float, best: bool) -> list[Pass]:
    """Holes are filled by denoising around them ever more lightly."""
    levels = np.geomspace(max(1, snr * 0.4), max(1, snr * 0.04), 16 if best else 8)
    return [replace(first, level=level, holes_only=True) for level in levels.tolist()]


def _patch_shape(side: int | None, geometry: Geometry, snr: float) -> Shape:
    """`side` is the width that the user has asked for, if any."""
    if geometry.scene:
        return series_passes.atom_shape(side, geometry)
    if not geometry.across:
        return geometry.along(in_plane=side or (10 if snr <= _HEAVY_NOISE else 8), across=1)
    # Slices that lie far apart are less alike, so a patch has fewer of them and is wider.
    voxels, flatness = 216 if snr < LIGHT_NOISE else 125, math.sqrt(max(1, geometry.elongation))
    depth = int(np.clip(round((side or (voxels * flatness) ** (1 / 3)) / flatness), 2, geometry.lengths[0]))
    return geometry.along(in_plane=side or min(8, round(math.sqrt(voxels / depth))), across=depth)


def paper_schedule(settings: DenoiseSettings, pixels: int, unit: float, one_atom_each: bool) -> Schedule:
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
    training = TrainingStage(
        batches=patches // 4, batch_size=4, alpha=alpha, group=1, rule=StepRule(rate=5e-5), solver=learning
    )
    return Schedule(
        size, alpha, ridge, coding, training, passes=(Pass(size, stride=(2, 2), guide_alpha=None),)
    )
