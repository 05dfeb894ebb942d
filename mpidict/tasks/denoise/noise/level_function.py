"""The noise level function of one channel: how the variance of its noise follows its intensity.

`python -m benchmarks.fit_noise constants` fits the constants that say what noise looks like.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from mpidict.tasks.denoise.noise.stabilizing import VarianceCurve
from mpidict.tasks.denoise.noise.weak_texture import Bands, estimate_noise_variance, weakest

_BINS, _FEWEST_IN_A_BIN = 12, 100
# A bin whose middle band has this many times the power of its fine band shows texture, and not white noise.
TEXTURED_SLOPE = 1.9
# Fine detail with a kurtosis above this comes from hot pixels or point sources.
IMPULSIVE_KURTOSIS = 6.0
# The bins that show noise must hold this share of the patches, or else they say nothing of the image.
LEAST_COVERAGE = 0.6
# Noise is taken to follow the intensity if its variance differs between bins by more than this factor.
CONSTANT_RATIO = 2.1
# The differences in a shot are free of texture, so there this factor is enough if the bins lie near a line.
_RATIO_IN_PAIRS = 1.3
# A straight line fits if the logarithms of the bins' variances depart from it by less than this, in root mean square.
LINE_MISFIT = 0.18
# By chance, a bin's variance may stand out from its neighbours' by this factor.
CHANCE_RATIO = 1.2
# A curve that is measured in the middle band is believed up to this factor either side of its median.
MIDDLE_BAND_RANGE = 2.5
# A bin with less than this share of the variance of the noisier bins lies where there is no noise.
_NOISELESS_SHARE = 1e-3
# A channel is clipped at its least or greatest value if this share of its pixels has that value.
_CLIPPED_SHARE = 0.002


class Evidence(Enum):
    """What is taken to show the level of the noise, from the most cautious choice to the boldest."""

    WHITE_PATCHES = auto()  # The fine band of those patches whose spectrum is flat.
    FINE_BAND = auto()  # The fine band whatever the rest, as for white noise on a finely textured scene.
    MIDDLE_BAND = auto()  # The middle band, as for correlated noise that has no power in the fine one.


@dataclass(frozen=True)
class Bins:
    """The noise's `variances` in bins of the intensity, with the `means` and the `counts` of their patches."""

    means: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, some: np.ndarray) -> "Bins":
        return Bins(self.means[some], self.variances[some], self.counts[some])

    def quantile(self, share: float) -> float:
        return float(np.quantile(self.variances, share, weights=np.sqrt(self.counts), method="inverted_cdf"))


@dataclass(frozen=True)
class _Line:
    """variance = `slope` × mean + `intercept`, with a `misfit` that is measured as `LINE_MISFIT` is."""

    slope: float
    intercept: float
    misfit: float


def fit_level_functions(
    patches: np.ndarray,
    bands: list[Bands],
    evidence: Evidence,
    straight: bool = False,
    in_pairs: bool = False,
) -> list[VarianceCurve]:
    """A curve for each channel of (count, channels, pixels), or none if the noise is the same at every intensity.

    `bands` are those of the channels. With `straight`, the user has said that the curves are lines. `in_pairs`,
    the bands are those of the differences in a shot.
    """
    channels = list(np.moveaxis(patches, 1, 0))
    measured = [_measure_bins(own, evidence) for own in bands]
    if evidence is not Evidence.MIDDLE_BAND:
        measured = list(map(_without_texture, measured, channels))
    if not any(
        len(bins) >= 3 and (straight or _follows_intensity(bins, evidence, in_pairs)) for bins in measured
    ):
        return []
    curves = []
    for channel, own, bins in zip(channels, bands, measured, strict=True):
        if len(bins) < 3:
            variance = estimate_noise_variance(own).variance or 1.0
            ends = [channel.min() - variance**0.5, channel.max() + variance**0.5]
            curves.append(VarianceCurve(ends, [variance] * 2))
        elif evidence is Evidence.MIDDLE_BAND:
            curves.append(_bounded_curve(bins, channel))
        else:
            curves.append(_curve_near_line(bins, channel, straight or evidence is Evidence.FINE_BAND))
    return curves


def _measure_bins(bands: Bands, evidence: Evidence) -> Bins:
    """Bins are cut both by rank and by value, so that a few bright patches get some of their own."""
    order = bands.varied[np.argsort(bands.means[bands.varied], kind="stable")]
    rows, start, last_gaussian = [], 0, np.inf
    if len(order) >= 3 * _FEWEST_IN_A_BIN:
        means = bands.means[order]
        by_value = means.searchsorted(np.linspace(means[0], means[-_FEWEST_IN_A_BIN], _BINS))
        for stop in np.union1d(by_value, np.linspace(0, len(order), _BINS + 1).astype(int)).tolist():
            if stop - start < _FEWEST_IN_A_BIN or 0 < len(order) - stop < _FEWEST_IN_A_BIN:
                continue
            among, start = order[start:stop], stop
            weak, variance = _measure_bin(bands, among, evidence)
            if not variance:
                continue
            # Hot pixels and point sources are white too, but stand far above the Gaussian noise of darker bins.
            if evidence is Evidence.MIDDLE_BAND or bands.kurtosis(weak) <= IMPULSIVE_KURTOSIS:
                last_gaussian = variance
            if variance <= 3 * last_gaussian:
                rows.append((bands.means[weak].mean(), variance, len(among)))
    if sum(count for _, _, count in rows) < LEAST_COVERAGE * len(order):
        rows = []
    return Bins(*np.array(rows, float).reshape(-1, 3).T)


def _measure_bin(bands: Bands, among: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, float]:
    """The bin's weak-texture patches, and the variance that they show, which is zero if they show no noise."""
    if evidence is Evidence.MIDDLE_BAND:
        weak = weakest(among, bands.coarse, _FEWEST_IN_A_BIN // 2)
        return weak, float(np.median(bands.middle[weak]))
    white = estimate_noise_variance(bands, among, _FEWEST_IN_A_BIN // 2)
    if evidence is Evidence.FINE_BAND:
        return white.patches, float(bands.fine[white.patches].mean())
    return white.patches, white.variance if white.slope < TEXTURED_SLOPE else 0.0


def _without_texture(bins: Bins, patches: np.ndarray) -> Bins:
    """Lower the bins that stand out: white noise rises or falls steadily with intensity, except where it is clipped."""
    # A part of the image with next to no noise is left out, unless it is just the dark end of a line.
    if len(bins) >= 3 and _fit_line(bins).misfit >= 2 * LINE_MISFIT:
        bins = bins[bins.variances > _NOISELESS_SHARE * bins.quantile(0.9)]
    unclipped = np.ones(len(bins), bool)
    for limit in (patches.min(), patches.max()):
        if np.mean(patches == limit) > _CLIPPED_SHARE:
            unclipped &= np.abs(bins.means - limit) > 2 * np.sqrt(bins.variances)
    own, variances = bins.variances[unclipped], bins.variances.copy()
    rising, falling = (
        np.minimum(own, CHANCE_RATIO * np.minimum.accumulate(own[::way])[::way]) for way in (-1, 1)
    )
    variances[unclipped] = max(
        rising, falling, key=lambda envelope: np.log(envelope) @ bins.counts[unclipped]
    )
    return Bins(bins.means, variances, bins.counts)


def _follows_intensity(bins: Bins, evidence: Evidence, in_pairs: bool) -> bool:
    if evidence is Evidence.MIDDLE_BAND:
        return True
    if in_pairs and bins.quantile(0.98) > _RATIO_IN_PAIRS * bins.quantile(0.08):
        line = _fit_line(bins)
        if line.slope > 0 and line.misfit < LINE_MISFIT:
            return True
    varies = bins.quantile(0.92) > CONSTANT_RATIO * bins.quantile(0.08)
    # Texture follows the intensity too, so where it may have entered the bins they must also lie near a line.
    return varies and (evidence is Evidence.WHITE_PATCHES or _fit_line(bins).misfit < 2 * LINE_MISFIT)


def _curve_near_line(bins: Bins, patches: np.ndarray, straight: bool) -> VarianceCurve:
    """A line if that fits or the curve must be `straight`, and else the line with the bins' departures from it."""
    low, high, line = float(patches.min()), float(patches.max()), _fit_line(bins)
    if gain := _gain_of_counts(patches):
        departures = np.abs(np.log(bins.variances / (bins.means - low) / gain))
        line = _Line(gain, -gain * low, 0.0) if np.percentile(departures, 75) < 0.4 else line
    slope, intercept, floor = line.slope, line.intercept, bins.variances.min() / 4
    if slope > 0 and (straight or line.misfit < LINE_MISFIT):
        # Counts end where their variance is zero. Read noise reaches below that, and there the line is not followed.
        floor = floor if slope * low + intercept < -(slope**2) / 2 else 0.0
        bend = (floor - intercept) / slope
        knots = (
            [min(low, bend) - slope, bend, max(high, bend) + slope] if bend > 2 * low - high else [low, high]
        )
        means = np.unique(knots)
        variances = np.where(means <= bend, floor, slope * means + intercept)
        return VarianceCurve(means.tolist(), variances.tolist(), [slope, intercept])
    means = np.unique([low, *bins.means, high])
    on_line, at_bins = (np.maximum(slope * at + intercept, floor) for at in (means, bins.means))
    smoothed = np.convolve(np.pad(np.log(bins.variances / at_bins), 1, "edge"), [0.25, 0.5, 0.25], "valid")
    departures = np.interp(means, bins.means, smoothed)
    departures[means > bins.means[-1]] = min(0, departures[-1])
    return VarianceCurve(means.tolist(), (on_line * np.exp(departures)).tolist())


def _bounded_curve(bins: Bins, patches: np.ndarray) -> VarianceCurve:
    """A smooth curve of any shape, as a camera's tone curve gives. It is bounded, since texture may have entered it."""
    median = bins.quantile(0.5)
    logs = np.log(np.clip(bins.variances / median, 1 / MIDDLE_BAND_RANGE, MIDDLE_BAND_RANGE))
    means = np.linspace(patches.min(), patches.max(), 2 * _BINS + 1)
    distances = (means[:, None] - bins.means) / (np.ptp(bins.means) / 8 or 1)
    weights = np.sqrt(bins.counts) / (1 + distances**2) ** 2
    return VarianceCurve(means.tolist(), (median * np.exp(weights @ logs / weights.sum(axis=1))).tolist())


def _fit_line(bins: Bins) -> _Line:
    """The line through the `bins`, by reweighted least squares: errors are relative, and the slope is not negative."""
    above_least, variances = bins.means - bins.means.min(), bins.variances
    span = above_least.max() or 1
    design, fitted = np.column_stack([above_least / span, np.ones(len(bins))]), variances
    for _ in range(8):
        errors = np.log(variances / fitted)
        weights = bins.counts**0.15 / fitted / np.sqrt(1 + (errors / LINE_MISFIT) ** 2)
        rise, first = np.linalg.lstsq(design * weights[:, None], variances * weights)[0]
        if rise <= 0:
            rise, first = 0.0, bins.quantile(0.5)
        fitted = np.maximum(design @ [rise, first], variances.min() / 4)
    misfit = np.sqrt(np.average(np.log(variances / fitted) ** 2, weights=np.sqrt(bins.counts)))
    return _Line(float(rise / span), float(first - rise / span * bins.means.min()), float(misfit))


def _gain_of_counts(patches: np.ndarray) -> float:
    """The step between the values, if they rise in equal steps from a lowest one that is much used; else zero."""
    above = patches.ravel() - patches.min()
    if np.mean(above == 0) < 0.05:
        return 0.0
    steps = above / (gain := above[above > 0].min())
    return float(gain) if np.abs(steps - np.rint(steps)).max() < 0.01 else 0.0
