"""The kinds of noise that the option `noise` names. A new kind is a subclass of `NoiseKind` and a row of `KINDS`."""

from mpidict.tasks.denoise.noise import advice
from mpidict.tasks.denoise.noise.counts import counted_noise
from mpidict.tasks.denoise.noise.estimation import NoiseKind
from mpidict.tasks.denoise.noise.levels import LevelModel, poisson_levels
from mpidict.tasks.denoise.noise.rician import Rician, shows_floor
from mpidict.tasks.denoise.noise.sample import Sample
from mpidict.tasks.denoise.noise.selection import (
    Doubt,
    Selection,
    select_correlated_noise,
    select_noise,
    white_estimate,
)


class Unknown(NoiseKind):
    """Several models are tried, and the strongest that removes only noise is kept."""

    takes_reference = True

    def select(self, sample: Sample) -> Selection:
        if counted := counted_noise(sample):
            return Selection(counted)
        selection = select_noise(sample.patches, sample.blocks, sample.shape, sample.peak)
        return Selection(selection.estimate, Doubt.FLOOR) if shows_floor(sample.patches) else selection


class White(NoiseKind):
    """One level holds for the whole frame."""

    takes_sigma = True

    def select(self, sample: Sample) -> Selection:
        doubt = Doubt.MOSTLY_QUIETER if advice.is_mostly_quieter(sample.patches) else None
        return Selection(white_estimate(sample.patches, LevelModel()), doubt)


class Poisson(NoiseKind):
    """The variance rises in a straight line with the intensity."""

    def select(self, sample: Sample) -> Selection:
        return Selection(
            counted_noise(sample) or white_estimate(sample.patches, poisson_levels(sample.patches))
        )


class Correlated(NoiseKind):
    """Neighbouring pixels are known to share their noise."""

    def select(self, sample: Sample) -> Selection:
        estimate = select_correlated_noise(sample.patches, sample.blocks, sample.shape, sample.peak)
        return Selection(estimate, Doubt.TOO_SMALL if estimate.amplitudes is None else None)


KINDS: dict[str, NoiseKind] = {
    "auto": Unknown(),
    "white": White(),
    "poisson": Poisson(),
    "correlated": Correlated(),
    "rician": Rician(),
}
