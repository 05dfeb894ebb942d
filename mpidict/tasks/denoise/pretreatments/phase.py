"""The smooth phase of complex MRI, which may be new in each slice and volume, and so hides how alike those are."""

from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.transform import Tile, Transform
from mpidict.tasks.denoise.opening.inputs import FrameFacts

# The phase is that of a Gaussian blur with this standard deviation within each slice, in pixels.
_BLUR = 2.0
# It is taken off if that leaves at most this share of the squared differences between neighbouring slices or times.
_MOST_LEFT = 0.9


@dataclass(frozen=True)
class Phase(Transform):
    """Turns each complex value by the phase of its neighbours, so that the signal lies in the real part.

    A value has no part in its own turn. So its noise stays Gaussian, and no floor arises where there is no signal.
    """

    name = "phase"

    @classmethod
    def found(cls, values: np.ndarray, facts: FrameFacts) -> list[Transform]:
        if not (facts.is_complex and facts.geometry.across):
            return []
        before, after = (
            sum(np.square(np.diff(one, axis=axis)).sum() for axis in range(values.ndim - 3))
            for one in (values.astype(float), _turned(values, _phases(values).conj()))
        )
        return [cls()] if after < _MOST_LEFT * before else []

    def forward(self, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        return _turned(noisy, _phases(noisy).conj())

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        return _turned(estimate, _phases(noisy))

    def describe(self, phrases: list[str]) -> list[str]:
        return [*phrases, "with the phase taken off"]


def _phases(parts: np.ndarray) -> np.ndarray:
    """A complex number of unit length for each pair of a real and an imaginary part."""
    from scipy.ndimage import gaussian_filter

    values = _complex(parts)
    around = gaussian_filter(values, _BLUR, mode="constant", axes=(-3, -2)) - values / (2 * np.pi * _BLUR**2)
    return np.exp(1j * np.angle(around))


def _complex(parts: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(parts, float).view(complex)


def _turned(parts: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return (_complex(parts) * phases).view(float)
