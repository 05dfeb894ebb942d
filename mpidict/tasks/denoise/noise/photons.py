"""Counts of a few photons a pixel."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.stabilizing import VarianceCurve
from mpidict.tasks.denoise.noise.transform import Tile, Transform

# With fewer photons than this in a typical pixel, smoothing their square root loses a part of them.
_FEW_COUNTS = 6
# Counts are kept in boxes with this side, by the number of axes.
_NEIGHBOURHOOD = {2: 49, 3: 15, 4: 9}


@dataclass(frozen=True)
class PhotonCounts(Transform):
    """Each of the `channels` has the value offset + gain × photons, and each neighbourhood keeps its photons."""

    name = "photons"
    channels: list[int]
    gains: list[float]
    offsets: list[float]

    @classmethod
    def among(cls, curves: list[VarianceCurve], sigma: float) -> "PhotonCounts | None":
        """The channels whose `curves` are those of counts, if a typical pixel with that `sigma` has only a few."""
        rows = [
            (channel, curve.line[0], -curve.line[1] / curve.line[0])
            for channel, curve in enumerate(curves)
            if curve.line and sigma**2 < _FEW_COUNTS * curve.line[0] ** 2 and min(curve.variances) == 0
        ]
        return cls(*map(list, zip(*rows, strict=True))) if rows else None

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        for channel, offset in zip(self.channels, self.offsets, strict=True):
            estimate[..., channel] = offset + _with_total(
                estimate[..., channel] - offset, noisy[..., channel] - offset
            )
        return estimate


def _with_total(estimate: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `estimate`, scaled so that each neighbourhood keeps its `counts`."""
    from scipy.ndimage import uniform_filter

    def spread(values: np.ndarray) -> np.ndarray:
        return uniform_filter(values, _NEIGHBOURHOOD[values.ndim])

    # This is one step of Richardson and Lucy's iteration, which keeps the total.
    expected = spread(estimate)
    return estimate * spread(
        np.divide(spread(counts), expected, out=np.ones_like(expected), where=expected > 1e-9)
    ).clip(0, 4)
