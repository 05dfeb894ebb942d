"""The families of noise models that are tried on an image, and how far up each of them the check lets one go."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpidict.tasks.denoise.noise.channels import principal_axes
from mpidict.tasks.denoise.noise.level_function import Evidence
from mpidict.tasks.denoise.noise.levels import LevelModel
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.residual_check import Statistics, fitted_committee, residual_statistics
from mpidict.tasks.denoise.noise.spectrum import BlockSpectra
from mpidict.tasks.denoise.noise.trials import Ladder, Trial

# White noise is removed where the check finds at least this share of noise in what its trial removes.
WHITE_THRESHOLD = 0.3
# Where the check finds less than this share of noise, the noise is taken to be weaker than its bound in proportion.
FULL_SHARE = 0.8
# The check was fitted with these numbers for how much texture each kind of evidence may take for noise.
_BOLDNESS = {Evidence.WHITE_PATCHES: 0.0, Evidence.FINE_BAND: 1.0, Evidence.MIDDLE_BAND: 2.0}


@dataclass(frozen=True)
class Verdict:
    """The strongest model that passes the check. Its `plateau` is zero if none does.

    Attributes
    ----------
    powers : the noise's power at each frequency.
    energy : what its trial removes from a pixel, in the square of the image's units.
    noise_share : the share of that which the check takes for noise.
    gain : by how much the noise in what is removed exceeds the share that the thresholds ask for, as an energy.
    """

    powers: np.ndarray
    plateau: float = 0.0
    energy: float = 0.0
    noise_share: float = 1.0
    gain: float = 0.0


@dataclass(frozen=True)
class CheckedLadder:
    """For each trial of a `ladder`, the `energies` that it removes beyond the one before, and their `noise_shares`."""

    ladder: Ladder
    energies: np.ndarray
    noise_shares: np.ndarray

    @property
    def greatest_noise_share(self) -> float:
        """The greatest share of noise in all that any one trial removes."""
        removed = np.maximum(np.cumsum(self.energies), 1e-30)
        return float(np.max(np.cumsum(self.energies * self.noise_shares) / removed))

    def _gains(self, threshold: float) -> np.ndarray:
        """What each trial gains in all, if correlated noise pays to remove where its share is above the `threshold`."""
        ladder = self.ladder
        is_white = (ladder.plateaus <= ladder.white) & (not ladder.camera)
        thresholds = np.where(is_white, WHITE_THRESHOLD, threshold)
        return np.cumsum(self.energies * np.maximum(self.noise_shares - thresholds, -1))

    def highest_plateau(self, threshold: float) -> float:
        """The plateau of the trial that gains the most. Unlike a `verdict`, it is not lowered by the check's doubt."""
        return float(self.ladder.plateaus[self._gains(threshold).argmax()])

    def verdict(self, threshold: float) -> Verdict:
        """Correlated noise is removed where its share is above the `threshold`."""
        ladder, gains = self.ladder, self._gains(threshold)
        last = int(gains.argmax())
        if gains[last] <= 0:
            return Verdict(np.zeros_like(ladder.bound))
        plateaus, energies, shares = (
            one[: last + 1] for one in (ladder.plateaus, self.energies, self.noise_shares)
        )
        factors = np.clip(shares / FULL_SHARE, 0, 1)
        spectra = np.minimum(ladder.bound, plateaus[:, None]) * factors[:, None]
        energy = float(energies.sum())
        return Verdict(
            powers=spectra.max(axis=0),
            plateau=float((plateaus * factors).max()),
            energy=energy,
            noise_share=float(energies @ shares) / energy,
            gain=float(gains[last]),
        )


class Candidate:
    """One family of models: the noise's level varies as `levels` says, which rests on this kind of `evidence`.

    The `blocks` are stabilized, and turned to the principal `axes` of their channels. `peak` is the value of white. It
    is given for the family of a `camera`, whose own smoothing leaves only faint noise.
    """

    def __init__(
        self, blocks: Patches, levels: LevelModel, evidence: Evidence, peak: float | None = None
    ) -> None:
        self.blocks, self.levels, self.evidence, self.peak = blocks, levels, evidence, peak
        self.camera = peak is not None
        stabilized = levels.stabilized(blocks)
        self.axes = principal_axes(levels.stabilized(blocks.scene[::4]))[0]
        self._turned, self._variances = self.axes @ stabilized, levels.variances(blocks)
        self._ladders: dict[int, Ladder] = {}

    def ladder(self, axis: int) -> Ladder:
        if axis not in self._ladders:
            self._ladders[axis] = Ladder(BlockSpectra(self._turned[:, axis], self.blocks.size), self.camera)
        return self._ladders[axis]

    def block_weights(self, axis: int) -> np.ndarray:
        """The factors that turn each block's sum over its frequencies into a part of the mean over all pixels."""
        spectra = self.ladder(axis).spectra
        return self._variances @ self.axes[axis] ** 2 * spectra.unit**2 / spectra.powers.size

    def trials(self, axis: int) -> Iterator[tuple[Trial, Statistics]]:
        ladder, context = self.ladder(axis), self._context(axis)
        for trial in ladder.trials():
            statistics = residual_statistics(ladder, trial) | context
            if self.peak:
                statistics["plateau_over_peak"] = math.log2(
                    trial.plateau * (ladder.spectra.unit / self.peak) ** 2
                )
            yield trial, statistics

    def check(self, axis: int) -> CheckedLadder:
        ladder, weights, committee = (
            self.ladder(axis),
            self.block_weights(axis),
            fitted_committee(self.camera),
        )
        rows = [
            (weights @ np.vecdot(trial.removed, ladder.spectra.powers), committee.noise_share(statistics))
            for trial, statistics in self.trials(axis)
        ]
        return CheckedLadder(ladder, *np.transpose(rows))

    @cached_property
    def first_axis(self) -> CheckedLadder:
        return self.check(0)

    def _context(self, axis: int) -> Statistics:
        """A bold model of the levels makes texture look even too, so the check is told how bold it is."""
        low, high = np.percentile(self._variances.mean(axis=1), [5, 95])
        context = {
            "boldness": _BOLDNESS[self.evidence],
            "range_of_levels": math.log2(max(high, 1e-30) / max(low, 1e-3 * high, 1e-30)),
            "is_later_axis": float(axis > 0),
        }
        if not self.camera:
            return context

        def power(of_axis: int, inner: float, outer: float) -> float:
            ladder = self.ladder(of_axis)
            return math.log2(ladder.power_between(inner, outer)) + 2 * math.log2(ladder.spectra.unit)

        # Demosaicing and compression leave little fine noise, and broad blotches of colour.
        return context | {
            "fall_of_brightness": power(0, 0.4, 0.6) - power(0, 0.95, 2),
            "last_fall_of_brightness": power(0, 0.7, 0.95) - power(0, 0.95, 2),
            "fall_of_colour": power(1, 0, 0.25) - power(1, 0.5, 2),
            "weaker_colour": power(2, 0, 0.5) - power(1, 0, 0.5),
            "greyness_of_first_axis": abs(self.axes[0].sum()),
            "rise_of_brightness": power(0, 0, 0.25) - power(0, 0.25, 0.5),
            "broad_colour": (power(1, 0, 0.25) + power(2, 0, 0.25)) / 2 - power(0, 0.25, 0.5),
            "fine_colour": (power(1, 0.5, 2) + power(2, 0.5, 2)) / 2 - power(0, 0.5, 2),
        }
