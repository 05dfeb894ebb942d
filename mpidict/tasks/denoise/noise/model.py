"""The model of a frame's noise, and the way from its pixels to values whose noise is white and of unit variance."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mpidict.tasks.denoise.noise.clipping import Limit, declipped
from mpidict.tasks.denoise.noise.level_map import LevelMap, interpolation_weights
from mpidict.tasks.denoise.noise.stabilizing import Stabilizer, VarianceCurve

# With fewer photons than this in a typical pixel, smoothing their square root loses a part of them.
_FEW_COUNTS = 6


@dataclass(frozen=True)
class NoiseModel:
    """How a frame is normalized, in five steps that each may do nothing.

    Each channel is stabilized by its curve. Its detail is divided by the level at each place. Its `offset` is taken
    off. The channels are turned by `forward`. And the spectrum of each axis is divided by that of the noise.

    Attributes
    ----------
    kind : as a `NoiseEstimate` has it.
    sigma : the noise's typical standard deviation, in the frame's units.
    unit : the value in the frame's units that becomes 1. For white noise it is `sigma`, unless that is too small a
        scale on which to fill holes.
    snr : the standard deviation of the scene, in units.
    forward : a matrix of (channels, channels), with the strongest axis in its first row.
    signal_axes : how many axes are denoised. The others hold only noise.
    removed_share : the share of the way to the estimate that the pixels outside holes move.
    limits : the values at which each channel is clipped.
    coarse_sigmas : for each halving of the frame, the noise along each axis, in units.
    amplitude_spectrum : the cosine spectrum of correlated noise along each axis, on a regular grid of frequencies.
    whitened : whether that spectrum is divided out.
    level_map : how the level changes with place, if that was estimated.
    given_level : the value of the user's own map of sigma that stands for the typical level, if there is such a map.
    channel_sigmas : the noise's standard deviation in each channel, once it is stabilized and at the typical level.
    floor_scale : for magnitude MRI, the share of those that is the true σ, by which the noise floor is removed.
    """

    kind: str
    sigma: float
    unit: float
    snr: float
    offset: list[float]
    forward: list[list[float]]
    signal_axes: int
    removed_share: float = 1.0
    curves: list[VarianceCurve] = field(default_factory=list)
    limits: list[list[Limit]] = field(default_factory=list)
    coarse_sigmas: list[list[float]] = field(default_factory=list)
    amplitude_spectrum: list = field(default_factory=list)
    whitened: bool = True
    level_map: LevelMap | None = None
    given_level: float | None = None
    channel_sigmas: list[float] = field(default_factory=list)
    floor_scale: float = 0.0

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return replace(
            cls(**stored),
            curves=[VarianceCurve(**curve) for curve in stored["curves"]],
            limits=[[Limit(**limit) for limit in channel] for channel in stored["limits"]],
            level_map=LevelMap(**stored["level_map"]) if stored["level_map"] else None,
        )

    @cached_property
    def _stabilizers(self) -> list[Stabilizer]:
        return list(map(Stabilizer, self.curves))

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.forward), np.linalg.inv(self.forward)

    def stabilized(self, pixels: np.ndarray) -> np.ndarray:
        """A copy of `pixels` in float64, in which the noise no longer follows the intensity. Channels come last."""
        values = pixels.astype(float, order="C")
        for channel, stabilizer in enumerate(self._stabilizers):
            values[..., channel] = stabilizer.forward(pixels[..., channel])
        return values

    def turned(self, stabilized: np.ndarray) -> np.ndarray:
        """The values along the axes, in units. The array that is passed in is used up."""
        stabilized -= self.offset
        return _times(stabilized, self._matrices[0])

    def turned_back(self, means: np.ndarray) -> np.ndarray:
        values = _times(means, self._matrices[1])
        values += self.offset
        return values

    def expected_pixels(self, stabilized: np.ndarray) -> np.ndarray:
        """Turn means of `stabilized` values into pixels, in place, without the bias that curves and clipping give."""
        for channel, stabilizer in enumerate(self._stabilizers):
            stabilized[..., channel] = stabilizer.unbiased_inverse(stabilized[..., channel])
        for channel, limits in enumerate(self.limits):
            if limits:
                stabilized[..., channel] = declipped(stabilized[..., channel], limits)
        return stabilized

    def filtered(self, values: np.ndarray, power: int) -> np.ndarray:
        """`values`, which have the axes first, with their spectrum multiplied by that `power` of the noise's."""
        if not (self.amplitude_spectrum and self.whitened):
            return values
        from scipy.fft import dctn, idctn

        logs = np.log(np.array(self.amplitude_spectrum, np.float32))
        axes = tuple(range(1 - logs.ndim, 0))
        for axis in axes:
            nodes, length = logs.shape[axis], values.shape[axis]
            weights = interpolation_weights(np.arange(length) * nodes / length, nodes).astype(np.float32)
            logs = np.moveaxis(np.moveaxis(logs, axis, -1) @ weights.T, -1, axis)
        gains = np.exp(power * logs).reshape(len(logs), *(1,) * (values.ndim - logs.ndim), *logs.shape[1:])
        return idctn(dctn(values, axes=axes) * gains, axes=axes, overwrite_x=True)

    def few_counts(self) -> list[tuple[int, float]]:
        """The channels whose typical pixel has a few photons at most, each with its value for no photons."""
        lines = ((channel, curve.line) for channel, curve in enumerate(self.curves) if curve.line)
        return [
            (channel, -intercept / slope)
            for channel, (slope, intercept) in lines
            if self.sigma**2 < _FEW_COUNTS * slope**2 and min(self.curves[channel].variances) == 0
        ]

    def describe(self) -> str:
        if self.kind == "none":
            return "none"
        parts = [f"{'correlated' if self.kind == 'correlated' else 'white'}, sigma {self.sigma:.3g}"]
        if self.floor_scale:
            parts = [f"Rician{', correlated' * (self.kind == 'correlated')}, sigma {self.sigma:.3g}"]
        curve = self.curves[0] if self.curves else None
        if curve and curve.line and self.kind != "correlated":
            which = f" in channel 1 of {len(self.curves)}" * (len(self.curves) > 1)
            parts = [f"Poisson-Gaussian, variance {curve.line[0]:.3g} x mean {curve.line[1] + 0:+.3g}{which}"]
        elif curve:
            parts.append("following intensity")
        if self.level_map:
            parts.append(f"changing {np.exp(np.ptp(self.level_map.log_factors)):.2g}-fold with place")
        if self.given_level:
            parts.append("following the given map")
        if limits := sorted({limit.value for channel in self.limits for limit in channel}):
            parts.append(
                "clipped at " + " and ".join(f"{value:g}" for value in dict.fromkeys((limits[0], limits[-1])))
            )
        return ", ".join(parts)


def _times(pixels: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each pixel's channels times `matrix`, as one product rather than one for each row."""
    if len(matrix) == 1:
        return pixels * matrix[0]
    return (pixels.reshape(-1, len(matrix)) @ matrix.T).reshape(pixels.shape)
