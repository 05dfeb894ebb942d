"""Finding the things that the raw data show, and how much of each the estimate has lost.

A thing's strength is what its matched filter finds in the raw data above their background, in standard deviations of
the noise. The three searches differ in what they take for that background.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.heights.scoring import Scoring
from mpidict.tasks.denoise.heights.shapes import gaussian

# Peaks are looked at from this strength on.
_FLOOR = 3.8
# The median of a still scene is taken over about this many of its frames.
_MEDIAN_FRAMES = 15
# The flicker of a place is the median of this many steps from one frame to the next.
_STEPS = 13
# Steps up to this size are harmless. The median of those of noise alone is about 1.
_HARMLESS_STEP = 1.1
# The median over time follows about this share of a change in the mean.
_MEAN_IN_MEDIAN = 0.5
# A place is active if the variance of its scores over time exceeds that of noise by this many standard deviations.
_LEAST_ACTIVITY = 3.7
# The square of Gaussian noise exceeds that of `kernels.SPIKE` in this share of the frames.
_EXCESSES_A_FRAME = 0.043
# It does so by this much on average.
_MEAN_EXCESS = 1.85
# Where there are n footprints of a kind, the activity counts less by this times log n.
_ACTIVITY_PRICE = 0.25
# A background in space is a median of five pixels along each axis. They lie this far apart in a still scene.
_STILL_SPACING = 12
# Elsewhere they lie this far apart for small shapes, and for the others.
_SMALL_SPACING, _LARGE_SPACING = 3, 8
# The slopes of an image are its blur of this width, in pixels.
_SLOPE_WIDTH = 4.0
# A thing is isolated if its clutter is under the first of these shares of its strength, and not at all over the second.
_LITTLE_CLUTTER, _MUCH_CLUTTER = 0.18, 0.28
# This share of the clutter counts as further noise.
_CLUTTER_AS_NOISE = 0.8
# Of several templates for an isolated thing, those of this strength or more count as equally certain.
_CERTAIN = 10.0
# Then the one that has lost most is taken. A unit of loss counts as this many of strength.
_WEIGHT_OF_LOSS = 2.0


@dataclass(frozen=True)
class Things:
    """What was found, in the order of its rank. Each attribute has an entry for each thing.

    Attributes
    ----------
    peaks : rows of footprint, decay, first frame and place.
    heights : what the matched filter finds in the raw data above the background. A dip's is negative.
    losses : what it finds in the residual.
    evidence : the logarithm of how much more likely the data are with the thing than with noise alone.
    """

    peaks: np.ndarray
    heights: np.ndarray
    losses: np.ndarray
    evidence: np.ndarray


class Search(ABC):
    """A search in one channel, whose `estimate` is a block of (frames, …) in units of the noise."""

    def __init__(self, scoring: Scoring, estimate: np.ndarray) -> None:
        self.scoring, self.bank, self._estimate = scoring, scoring.bank, estimate

    @abstractmethod
    def things(self) -> Things: ...

    def _peaks(self, for_small: np.ndarray, for_large: np.ndarray) -> np.ndarray:
        """The local maxima over place and time of the best score in each family, in one of these two arrays."""
        from mpidict.tasks.denoise.heights.kernels import correlate, match, take_peaks

        bank, decays = self.bank, len(self.bank.rates)
        excesses, labels, *spares = np.zeros((4, *for_small.shape), np.float32)
        floors = self.scoring.least_strengths(_FLOOR) ** 2
        room, peaks, number = np.empty((1 + excesses.size // 16, 4), np.int64), [], 0
        starts, powers = bank.vectors[:, 0].copy(), np.empty((decays, bank.vectors.size), np.float32)
        for family in bank.families:
            blurred = for_small if family.is_small else for_large
            for taps, step in zip(family.taps, bank.steps, strict=True):
                if len(taps) > 1:
                    correlate(blurred, taps, step, spares[0])
                    blurred, spares = spares[0], spares[::-1]
            for footprint in family.footprints:
                points, floor, label = footprint.points @ bank.steps, floors[number], number * decays
                match(
                    blurred,
                    points,
                    footprint.scale,
                    bank.rates,
                    floor,
                    starts,
                    label,
                    excesses,
                    labels,
                    powers,
                )
                self._note_powers(number, powers)
                number += 1
            peaks.append(room[: take_peaks(excesses, labels, bank.inside, bank.steps, decays, room)].copy())
        return np.concatenate(peaks)

    def _note_powers(self, footprint: int, powers: np.ndarray) -> None:  # noqa: B027
        """Called with the sums over time of a footprint's squared scores, as `kernels.match` leaves them."""

    def _pursued(
        self, peaks: np.ndarray, heights: np.ndarray, trust: np.ndarray, ranks: np.ndarray, filters: tuple
    ) -> Things:
        """Matching pursuit among the `peaks`, from the highest of the `ranks` down, so that no thing is taken twice.

        The `heights` are what the `filters` have found. A share `trust` of each counts as its strength.
        """
        from mpidict.tasks.denoise.heights.kernels import pursue

        scoring, bank = self.scoring, self.bank
        order = np.flatnonzero(scoring.evidence(trust * heights, peaks) > _FLOOR**2 / 2)
        order = order[np.argsort(-ranks[order], kind="stable")]
        peaks, heights, trust, unexplained = peaks[order], heights[order], trust[order], heights[order]
        floors = _FLOOR * scoring.deviations[peaks[:, 0]] / trust
        pursue(
            peaks, unexplained, floors, filters, bank.pixels, bank.courses, np.zeros_like(scoring.residual)
        )
        peaks, heights, strengths = (one[unexplained != 0] for one in (peaks, heights, trust * unexplained))
        return Things(
            peaks, heights, bank.scores(scoring.residual, peaks), scoring.evidence(strengths, peaks)
        )

    def _contrast(self, estimate: np.ndarray, spacing: int) -> np.ndarray:
        """The raw data less a median of the `estimate`, which keeps edges and lacks all under 2 × `spacing` across."""
        from mpidict.tasks.denoise.heights.kernels import median_of_five

        background = estimate
        for step, reach in zip(self.bank.steps, self.bank.reach, strict=True):
            background, source = background.copy(), background
            median_of_five(source, min(spacing, reach) * step, background)
        contrast = np.subtract(estimate, background, out=background)
        contrast *= self.bank.inside
        contrast += self.scoring.residual
        return contrast


class ResidualSearch(Search):
    """The background is the estimate. This finds what the filters have mostly removed, however busy the scene is."""

    def things(self) -> Things:
        residual = self.scoring.residual
        peaks = self._peaks(residual, residual)
        heights = self.bank.scores(residual, peaks)
        ranks = self.scoring.evidence(heights, peaks)
        return self._pursued(peaks, heights, np.ones(len(peaks)), ranks, self.bank.pixels)


class ChangeSearch(Search):
    """In a still scene the background is the median over time, with any change that is far wider than a cell.

    `contrast` is the raw data less that background.
    """

    def __init__(self, scoring: Scoring, estimate: np.ndarray) -> None:
        super().__init__(scoring, estimate)
        changes = estimate - np.median(estimate[:: 1 + len(estimate) // _MEDIAN_FRAMES], axis=0)
        self.contrast = self._contrast(self.bank.flattened(changes, mirror=True), _STILL_SPACING)
        later = np.linspace(1, len(estimate) - 1, _STEPS).astype(int) % len(estimate)
        self._steps = self.bank.flattened(estimate[later] - estimate[later - 1])
        # For brief courses and for slow ones, how active each place is, and with which template.
        self._activity = np.zeros((2, self.bank.vectors.size), np.float32)
        self._labels = np.zeros(self._activity.shape, np.int16)

    def things(self) -> Things:
        bank, peaks = self.bank, self._peaks(self.contrast, self.contrast)
        heights = bank.scores(self.contrast, peaks)
        # The median holds a part of a slow course, and as much of its noise.
        in_mean = bank.onsets.sum(axis=-1)[peaks[:, 1], peaks[:, 2]] ** 2 / bank.frames
        trust = 1 / np.sqrt(1 - _MEAN_IN_MEDIAN * in_mean) / np.maximum(self._flicker(peaks), 1)
        return self._pursued(
            peaks, heights, trust, self.scoring.evidence(trust * heights, peaks), bank.pixels
        )

    def _flicker(self, peaks: np.ndarray) -> np.ndarray:
        """How much the estimate at the `peaks` changes from frame to frame, as a multiple of what is harmless.

        Where it changes all the time, as in diffusion MRI, a change is no event, and the filters follow it well.
        """
        steps = np.repeat(peaks[None] * [1, 0, 0, 1], len(self._steps), axis=0)
        steps[..., 2] = np.arange(len(steps))[:, None]
        sizes = np.abs(self.bank.scores(self._steps, steps.reshape(-1, 4))).reshape(steps.shape[:2])
        return np.sort(sizes, axis=0)[len(sizes) // 2] / _HARMLESS_STEP / self.scoring.deviations[peaks[:, 0]]

    def active_places(self) -> np.ndarray:
        """Peaks, in frame 0, at which a template's scores vary more than noise does. Call it after `things`."""
        from mpidict.tasks.denoise.heights.kernels import take_peaks

        bank, places, found = self.bank, self.bank.vectors.ravel(), []
        excesses, labels = np.zeros((2, 1, len(bank.inside)), np.float32)
        for activity, own in zip(self._activity, self._labels, strict=True):
            excesses[0, places], labels[0, places] = np.maximum(activity - _LEAST_ACTIVITY, 0), own
            ranks, peaks = -excesses[0], np.empty((len(places), 4), np.int64)
            peaks = peaks[: take_peaks(excesses, labels, bank.inside, bank.steps, len(bank.rates), peaks)]
            found.append(peaks[np.argsort(ranks[peaks[:, 3]], kind="stable")])
        peaks = np.concatenate(found)
        return peaks[self._flicker(peaks) < 1]

    def _note_powers(self, footprint: int, powers: np.ndarray) -> None:
        powers /= np.float32(self.scoring.deviations[footprint] ** 2)
        rates, price = self.bank.rates, _ACTIVITY_PRICE * np.log(self.bank.choices[footprint])
        for decay, most in enumerate(powers.max(axis=1)):
            if _activity(most, rates[decay], self.bank.frames) - price < _LEAST_ACTIVITY:
                continue
            scores = _activity(powers[decay], rates[decay], self.bank.frames) - price
            activity, labels = self._activity[min(decay, 1)], self._labels[min(decay, 1)]
            labels[scores > activity] = footprint * len(rates) + decay
            np.maximum(activity, scores, out=activity)


def _activity(powers: np.ndarray, rate: float, frames: int) -> np.ndarray:
    """By how many standard deviations the `powers` of `kernels.match` exceed those of noise, for a decay's `rate`."""
    if not rate:
        # Noise gives a Poisson number of excesses that are nearly exponential, and the root of their sum is Gaussian.
        return np.sqrt(2 * powers / _MEAN_EXCESS) - (2 * _EXCESSES_A_FRAME * frames) ** 0.5
    # The cube root of a mean square is nearly Gaussian (Wilson and Hilferty). The scores of a slow decay are correlated
    # over time, and the last factor allows for their longer upper tail.
    variance = 2 / 9 / frames * (1 + rate**2) / (1 - rate**2) * (1 + rate**4)
    return (np.cbrt(powers / frames) - 1 + variance) / variance**0.5


class IsolationSearch(Search):
    """The background is a smooth trend through a thing's surroundings, and the clutter is what that trend leaves.

    A thing counts only as far as it stands out of its clutter, as in a radar's detector with a constant rate of false
    alarms. So a piece of an edge or of a texture is no thing: the filters know those better than one template does.
    """

    def things(self) -> Things:
        from mpidict.tasks.denoise.heights.kernels import correlate, measure_clutter

        bank = self.bank
        estimate = slopes = bank.flattened(self._estimate, mirror=True)
        # On a slope, a median would lose a thing.
        for step, reach in zip(bank.steps, bank.reach, strict=True):
            slopes, source, taps = slopes.copy(), slopes, gaussian(_SLOPE_WIDTH, reach)
            correlate(source, taps / taps.sum(), step, slopes)
        detail = np.subtract(estimate, slopes, out=slopes)
        peaks = self._peaks(self._contrast(detail, _SMALL_SPACING), self._contrast(detail, _LARGE_SPACING))

        clutter = np.empty(len(peaks))
        measure_clutter(estimate, peaks, bank.surroundings, bank.courses, clutter)
        clutter *= bank.sums[peaks[:, 0]]
        losses, kept = bank.scores(self.scoring.residual, peaks), bank.scores(estimate, peaks, bank.raised)
        heights = losses + kept
        sizes = np.maximum(np.abs(heights), 1e-6)
        isolation = np.interp(clutter / sizes, [_LITTLE_CLUTTER, _MUCH_CLUTTER], [1, 0])
        strengths = np.sign(heights) * (losses + isolation * kept) / np.hypot(1, _CLUTTER_AS_NOISE * clutter)
        trust = (isolation > 0) * np.clip(strengths / sizes, 0, 1)
        certainty = np.sqrt(np.clip(2 * self.scoring.evidence(trust * heights, peaks), 0, _CERTAIN**2))
        ranks = certainty + _WEIGHT_OF_LOSS * np.sign(heights) * losses
        return self._pursued(peaks, heights, trust, ranks, bank.raised)
