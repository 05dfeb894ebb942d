"""How much evidence for a thing a matched filter's score is, given the noise that the residual shows."""

import numpy as np

from mpidict.tasks.denoise.heights.bank import Bank

# Where there are n footprints of a kind, the square of a score must be higher by this times log n.
_PRICE_OF_CHOICE = 0.6
# The noise of a matched filter is measured at this many places.
_NOISE_SAMPLES = 512
# That measurement may be too high by this factor.
_NOISE_DOUBT = 1.12
# The median absolute value of Gaussian noise is this share of its standard deviation.
_MEDIAN_OVER_DEVIATION = 0.6745


class Scoring:
    """The noise of one channel, whose `residual` is flattened and should have unit variance.

    `skews` has the skewness of the noise at each place, or is None if the noise is Gaussian.

    Attributes
    ----------
    deviations : the noise of each footprint's filter. It is over 1 where the residual shows that, as it does for wide
        footprints if the noise is correlated.
    """

    def __init__(self, bank: Bank, residual: np.ndarray, skews: np.ndarray | None) -> None:
        self.bank, self.residual = bank, residual
        self._skews = None if skews is None else bank.flattened(skews[None])[0]
        self._prices = _PRICE_OF_CHOICE * np.log(bank.choices)
        random, peaks, medians = np.random.default_rng(0), np.zeros((_NOISE_SAMPLES, 4), np.int64), []
        peaks[:, 2] = random.integers(bank.frames, size=_NOISE_SAMPLES)
        peaks[:, 3] = random.choice(np.flatnonzero(bank.inside), _NOISE_SAMPLES)
        blobs = [index for index in np.argsort(bank.areas) if len(bank.footprints[index].points) == 1]
        for blob in blobs:
            peaks[:, 0] = blob
            medians.append(np.median(np.abs(bank.scores(residual, peaks))))
        measured = np.interp(np.log(bank.areas), np.log(bank.areas[blobs]), medians) / _MEDIAN_OVER_DEVIATION
        self.deviations = np.maximum(measured / _NOISE_DOUBT, 1)

    def least_strengths(self, strength: float) -> np.ndarray:
        """For each footprint, the score that is as much evidence as that `strength` is for a blob in white noise."""
        return np.sqrt(strength**2 + self._prices) * self.deviations

    def evidence(self, scores: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """The logarithm of the likelihood ratio of a thing to noise alone, at each of the `peaks`."""
        footprints, decays, _, places = peaks.T
        scores = self.as_gaussian(
            scores / self.deviations[footprints], places, self.bank.cubes[footprints, decays]
        )
        return (scores**2 - self._prices[footprints]) / 2

    def as_gaussian(
        self, scores: np.ndarray, places: np.ndarray | int, cubes: np.ndarray | float
    ) -> np.ndarray:
        """The scores that would be as rare under Gaussian noise. `cubes` are as in `Bank.cubes`.

        A sum of a few photons has a far longer upper tail. It is taken for a Poisson count of the same skewness, whose
        signed root of the deviance is nearly Gaussian.
        """
        if self._skews is None:
            return scores
        skews = np.maximum(self._skews[places] * cubes, 1e-3).astype(float)
        ratios = np.maximum(1 + scores * skews, 1e-9)
        return np.sign(scores) * np.sqrt(np.maximum(2 * (ratios * np.log(ratios) - ratios + 1), 0)) / skews
