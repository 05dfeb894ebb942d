"""Clipped noise: finding where a channel is cut off, and removing the bias that this gives its means (after Foi)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpidict.tasks.denoise.noise.transform import Tile, Transform

# A limit is believed only if this many patches show it.
_FEWEST = 20
# Nothing is clipped further than this many standard deviations from a limit.
_REACH = 4.0


@dataclass(frozen=True)
class Limit:
    """Noise of `sigma` is cut off at `value`. `inward` is 1 at black and −1 at white.

    `weight` is the part of Gaussian noise's bias that shows. A tone curve skews noise, and so undoes some of it.
    """

    value: float
    inward: int
    sigma: float
    weight: float


@dataclass(frozen=True)
class Clipping(Transform):
    """Corrects the means near the `limits` of each channel."""

    name = "clipping"
    limits: list[list[Limit]]

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> Self:
        return cls([[Limit(**limit) for limit in channel] for channel in fields["limits"]])

    @property
    def values(self) -> list[float]:
        return sorted({limit.value for channel in self.limits for limit in channel})

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        for channel, limits in enumerate(self.limits):
            if limits:
                estimate[..., channel] = declipped(estimate[..., channel], limits)
        return estimate

    def describe(self, phrases: list[str]) -> list[str]:
        ends = dict.fromkeys((self.values[0], self.values[-1]))
        return [*phrases, "clipped at " + " and ".join(f"{value:g}" for value in ends)]


def _clipped_mean(distances: np.ndarray) -> np.ndarray:
    """E max(0, distance + unit Gaussian noise)."""
    return distances * _below(distances) + np.exp(-(distances**2) / 2) / math.sqrt(2 * math.pi)


def _below(values: np.ndarray) -> np.ndarray:
    return np.array([0.5 * math.erfc(-value / math.sqrt(2)) for value in values.tolist()])


def find_limits(patches: np.ndarray, most_sigma: float, gain: float | None) -> list[Limit]:
    """The limits of one channel, from those of its (count, pixels) `patches` that lie partly at an extreme value.

    The share that is clipped says how many standard deviations a patch lies from the limit, and its mean then gives
    their size. Noise that merely ends at zero, as counts do, is told apart by the gap to the next value. That gap is
    wide beside the noise, or is the `gain` of a photon.
    """
    limits, distances = [], np.linspace(-1, 2, 61)
    for inward, value in ((1, patches.min()), (-1, patches.max())):
        at_limit = patches == value
        shares = at_limit.mean(axis=1)
        partly = (shares > 0.1) & (shares < 0.7)
        if partly.sum() < _FEWEST:
            continue
        above, shares, at_limit = inward * (patches[partly] - value), shares[partly], at_limit[partly]
        # Clipped pixels are scattered. Along the edge of a blank border they lie side by side.
        changes = (at_limit[:, 1:] != at_limit[:, :-1]).mean(axis=1)
        scattered = changes > 1.3 * shares * (1 - shares)
        if scattered.sum() < _FEWEST:
            continue
        expected = np.interp(1 - shares, _below(distances), _clipped_mean(distances))
        sigma = min(float(np.median((above.mean(axis=1) / expected)[scattered])), most_sigma)
        halfway = above[scattered & (shares < 0.4)]
        gap = above[above > 0].min()
        are_counts = inward > 0 and gain is not None and math.isclose(gap, gain, rel_tol=0.01)
        if sigma > 2.5 * gap and len(halfway) and not are_counts:
            # Neither clipping nor a tone curve moves a median.
            means = halfway.mean(axis=1)
            bias = np.mean(means - declipped(means, [Limit(0, 1, sigma, 1)]))
            shown = float(np.mean(means - np.median(halfway, axis=1)) / max(bias, 1e-3 * sigma))
            limits.append(Limit(float(value), inward, sigma, float(np.clip((shown - 0.1) / 0.6, 0, 1))))
    return limits


def declipped(means: np.ndarray, limits: list[Limit]) -> np.ndarray:
    """The values, within the limits, whose clipped noisy pixels have these `means`."""
    distances = np.linspace(0, _REACH, 81)
    clipped = _clipped_mean(distances)
    corrected = means.copy()
    for limit in limits:
        away = limit.inward * (means - limit.value) / limit.sigma
        corrected -= (
            limit.inward * limit.weight * limit.sigma * np.interp(away, clipped, clipped - distances, right=0)
        )
    for limit in limits:
        (np.maximum if limit.inward > 0 else np.minimum)(corrected, limit.value, out=corrected)
    return corrected
