"""How much of a faint thing's height the denoiser keeps, measured by planting things in a crop of the user's own data.

The crop is denoised with the things and without, under the noise model and the atoms of the whole frame. The scene and
most of the noise cancel in the difference.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from mpidict.errors import InputError
from mpidict.network.layout import Layout
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks
from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.blocks.tiling import Region, Shape
from mpidict.tasks.denoise.frame.survey import middle_region
from mpidict.tasks.denoise.frame.work import FrameJob
from mpidict.tasks.denoise.job import footprint
from mpidict.tasks.denoise.noise.channels import Rotation
from mpidict.tasks.denoise.noise.model import NoiseModel
from mpidict.tasks.denoise.noise.spectrum import Whitening
from mpidict.tasks.denoise.noise.stabilizing import Stabilization
from mpidict.tasks.denoise.opening.inputs import Inputs
from mpidict.tasks.denoise.settings import DenoiseSettings

_STRENGTHS = (3.0, 4.5, 6.0, 8.0, 11.0, 16.0, 24.0)
# A thing counts as kept if it has this share of its height.
KEPT_SHARE = 0.9
# Each size is planted at least this many times at each strength. A small crop is used several times for that.
_REPEATS = 6
# A crop is denoised at most this many times.
_MOST_ROUNDS = 32
# Widths vary by up to this share, since things that are exactly alike would help each other.
_WIDTH_SPREAD = 0.15


@dataclass(frozen=True)
class _Design:
    """The sides of the `crop` and of the `cell` that each thing has to itself, and the sizes of the things."""

    crop: Shape
    cell: Shape
    widths: tuple[float, ...]
    decays: tuple[float, ...]


# The design by whether the frame is a shot, and by its number of axes in space.
_DESIGNS = {
    (False, 2): _Design((336, 336), (24, 24), (0.8, 1.5, 3.0), (0, 0, 0)),
    (False, 3): _Design((56, 84, 84), (14, 14, 14), (0.8, 1.3, 2.0), (0, 0, 0)),
    (True, 2): _Design((96, 96, 96), (24, 16, 16), (1.0, 2.0, 2.0), (0, 0, 4)),
    (True, 3): _Design((48, 12, 48, 48), (12, 12, 12, 12), (1.0, 1.5, 1.5), (0, 0, 2)),
}


@dataclass(frozen=True, eq=False)
class Recovery:
    """The share of their height that planted things kept, as `mpidict.recovery` found it.

    A thing's strength is what a filter matched to it finds in the raw data, in standard deviations of the noise.

    Attributes
    ----------
    widths : array of (sizes,)
        The things are Gaussian spots, and these are their standard deviations in pixels.
    decays : array of (sizes,)
        In a series a thing rises within one frame, and decays over this many. With 0 it lasts for that one frame.
    strengths : array of (strengths,)
        The strengths that were tried, in rising order.
    kept : array of (sizes, strengths)
        The mean share of the height that was kept. Each rests on six things or more, and is good to about 0.1.
    """

    widths: np.ndarray
    decays: np.ndarray
    strengths: np.ndarray
    kept: np.ndarray

    @property
    def thresholds(self) -> np.ndarray:
        """For each size, the strength above which 90% of the height is kept. It is infinite if none was enough."""
        found = []
        for shares in self.kept:
            last = int(np.flatnonzero(shares < KEPT_SHARE).max(initial=-1))
            if last in (-1, len(shares) - 1):
                found.append(self.strengths[0] if last < 0 else math.inf)
            else:
                found.append(np.interp(KEPT_SHARE, shares[last : last + 2], self.strengths[last : last + 2]))
        return np.array(found)

    @property
    def threshold(self) -> float:
        """The strength above which things of every size keep 90% of their height."""
        return float(self.thresholds.max())

    def __repr__(self) -> str:
        return f"Recovery(threshold={self.threshold:.3g})"


def measure_recovery(settings: DenoiseSettings, inputs: Inputs, number: int, threads: int | None) -> Recovery:
    """The recovery in frame `number` of the `inputs`. It is measured in this process alone."""
    facts, settings = inputs.frames[number], inputs.settled(settings)
    is_shot = bool(facts.geometry.scene)
    design = _DESIGNS[is_shot, len(facts.geometry.space.axes)]
    with Network(
        Ranks(), Layout(threads=threads, seed=settings.seed), footprint(settings, inputs.atoms)
    ) as network:
        job = FrameJob(network, settings, inputs, {}, number, None)
        if not job.noise.sigma:
            raise InputError(
                f"no noise was found in {facts.name}, so nothing is removed and there is nothing to check"
            )
        while job.learning:
            job.step()
        source = inputs.load(number)
        crop = job.folded(source[middle_region(source, design.crop, is_shot)])
        cell = tuple(map(min, design.cell, crop.shape))
        cells = _cells(crop, cell)
        sizes = len(design.widths)
        wanted = _REPEATS * sizes * len(_STRENGTHS)
        if len(cells) * _MOST_ROUNDS < wanted or cell[-2:] != design.cell[-2:]:
            raise InputError(
                f"{facts.name} is too small, or has too many gaps, for things to be planted in it"
            )
        plain, sigmas = job.denoised(crop)
        planter = _Planter(
            job.noise, sigmas / (settings.strength or 1), is_shot, np.random.default_rng(settings.seed)
        )
        found, planted = np.zeros((2, sizes, len(_STRENGTHS)))
        kinds = itertools.cycle(np.ndindex(found.shape))
        for _ in range(math.ceil(wanted / len(cells))):
            assert crop.guess is not None
            values, things = crop.guess.astype(float), []
            for index, (size, level) in zip(planter.random.permutation(len(cells)), kinds, strict=False):
                shape = planter.shape(cell, design.widths[size], design.decays[size])
                added = planter.sample(cells[index], shape, _STRENGTHS[level])
                values[cells[index]] += added
                # Dim and bright places count alike.
                template = shape / np.maximum(sigmas[cells[index]].mean(axis=tuple(range(len(cell)))), 1e-30)
                planted[size, level] += np.vdot(added, template)
                things.append((size, level, cells[index], template))
            change = job.denoised(replace(crop, guess=values))[0] - plain
            for size, level, box, template in things:
                found[size, level] += np.vdot(change[box], template)
    return Recovery(np.array(design.widths), np.array(design.decays), np.array(_STRENGTHS), found / planted)


def _cells(crop: Pixels, cell: Shape) -> list[Region]:
    """Boxes with the sides of `cell`, side by side, but for those that are constant or have many gaps."""
    starts = (range(0, length - side + 1, side) for length, side in zip(crop.shape, cell, strict=False))
    boxes = [
        tuple(map(slice, corner, np.add(corner, cell).tolist())) for corner in itertools.product(*starts)
    ]
    unusable = crop.unusable()
    return [
        box
        for box in boxes
        if np.ptp(crop.values[box].astype(float)) != 0 and (unusable is None or unusable[box].mean() < 0.25)
    ]


@dataclass(frozen=True)
class _Planter:
    """Makes things for a crop whose pixels have the standard deviations `sigmas` under that model of the `noise`."""

    noise: NoiseModel
    sigmas: np.ndarray
    is_shot: bool
    random: np.random.Generator

    def shape(self, cell: Shape, width: float, decay: float) -> np.ndarray:
        """A spot of length 1 near the middle of a `cell`, with a last axis of one channel."""
        width *= 1 + self.random.uniform(-_WIDTH_SPREAD, _WIDTH_SPREAD)
        profiles = [
            np.exp(-(((np.arange(side) - (side - 1) * self.random.uniform(0.42, 0.58)) / width) ** 2) / 2)
            for side in cell[self.is_shot :]
        ]
        if self.is_shot:
            since = np.arange(cell[0]) - self.random.integers(max(1, cell[0] - round(3 * decay)))
            profiles.insert(0, np.exp(-np.abs(since) / decay) * (since >= 0) if decay else 1.0 * (since == 0))
        spot = math.prod(np.ix_(*profiles))
        return np.expand_dims(spot / np.linalg.norm(spot), -1)

    def sample(self, box: Region, shape: np.ndarray, strength: float) -> np.ndarray:
        """What a thing of that `shape` and `strength` adds to a `box`. It brings its own photon noise, if any.

        Its height in each channel is in proportion to the noise there.
        """
        sigmas = np.sqrt(np.sum(np.square(shape * self.sigmas[box]), axis=tuple(range(len(box)))))
        values = strength / self._strength_of_one_sigma(shape) * shape * sigmas
        stabilization = self.noise.find(Stabilization)
        for channel, curve in enumerate(stabilization.curves if stabilization else []):
            if curve.line and not self.noise.find(Whitening):
                values[..., channel] = curve.line[0] * self.random.poisson(
                    values[..., channel] / curve.line[0]
                )
        return values

    def _strength_of_one_sigma(self, shape: np.ndarray) -> float:
        """The strength of a `shape` times the noise's level in each channel. Under white, grey noise it is 1."""
        rotation, whitening = self.noise.find(Rotation), self.noise.find(Whitening)
        assert rotation is not None
        along_axes = np.moveaxis(shape * np.dot(rotation.matrix, self.noise.channel_sigmas), -1, 0)
        return float(np.linalg.norm(whitening.filtered(along_axes, -1) if whitening else along_axes))
